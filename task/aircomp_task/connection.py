"""One HTTP request: its certificates, its deadline, and its errors."""

import http.client
import ssl
import threading
import urllib.error
import urllib.request
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import contextmanager
from http import HTTPStatus

import certifi

_CHUNK_BYTES = 1 << 16


class NetworkError(Exception):
    """A request failed. ``final`` means that a retry cannot help. ``status`` is the HTTP error status, if any."""

    def __init__(self, reason: object, final: bool = False, status: int | None = None) -> None:
        super().__init__(" ".join(str(reason).split()))
        self.final = final
        self.status = status


def request(url: str, headers: Mapping[str, str], seconds: float) -> http.client.HTTPResponse:
    """Return the response if its headers arrive within ``seconds``. Each later `read` has the same timeout.

    A socket's timeout restarts for each of a host's addresses and for each redirect, and does not cover the DNS lookup.
    So a thread makes the request, and is abandoned if it is late.
    """
    answer: Future[http.client.HTTPResponse] = Future()

    def ask() -> None:
        try:
            asked = urllib.request.Request(url, headers=dict(headers))
            answer.set_result(urllib.request.urlopen(asked, timeout=seconds, context=_certificates()))
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=ask, daemon=True).start()
    if not wait([answer], seconds).done:
        raise NetworkError(f"no answer in {seconds:g} s{_proxy_note(url)}")
    with _network(_proxy_note(url)):
        return answer.result()


def read(response: http.client.HTTPResponse) -> bytes:
    """Return the next bytes of the response's body, or empty bytes at its end."""
    with _network():
        return response.read1(_CHUNK_BYTES)


def _certificates() -> ssl.SSLContext:
    """Return an SSL context with the system's certificates, or certifi's if Python finds none, as on a new Mac."""
    context = ssl.create_default_context()
    if not context.cert_store_stats()["x509"]:
        context.load_verify_locations(certifi.where())
    return context


def _proxy_note(url: str) -> str:
    asked = urllib.request.Request(url)
    has_proxy = asked.type in urllib.request.getproxies() and not urllib.request.proxy_bypass(asked.host)
    return f", through the proxy that {asked.type}_proxy names" if has_proxy else ""


@contextmanager
def _network(note: str = "") -> Iterator[None]:
    """Convert network failures to `NetworkError`, to tell them from disk errors, since both are OSErrors."""
    try:
        yield
    except urllib.error.HTTPError as error:
        error.close()
        passing = error.code >= 500 or error.code in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
        raise NetworkError(f"{error}{note}", final=not passing, status=error.code) from error
    except (OSError, http.client.HTTPException, ValueError, OverflowError) as error:  # the last two: a bad address
        reason = error.reason if isinstance(error, urllib.error.URLError) else error
        raise NetworkError(f"{reason}{note}", final=isinstance(reason, ValueError | OverflowError)) from error
