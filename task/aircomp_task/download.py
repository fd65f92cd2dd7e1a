"""The downloader of every data set. It retries, and resumes with HTTP ranges (RFC 9110, section 14)."""

import http.client
import re
import ssl
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from http import HTTPStatus
from pathlib import Path

from filelock import FileLock

from .errors import DataError
from .progress import Bar, Lines, Progress

PAUSES_SECONDS = (1.0, 2.0, 4.0, 8.0)  # before each new try; one that gets further starts the row anew
_TIMEOUT_SECONDS = 30
_CHUNK_BYTES = 1 << 16


class _NetworkError(Exception):
    """A try failed. It is ``final`` if another cannot help."""

    def __init__(self, reason: object, final: bool = False) -> None:
        super().__init__(" ".join(str(reason).split()))
        self.final = final


class _Partial:
    """The bytes that have arrived and, beside them, which version of the server's file they are from."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.resumed = False
        self._version_file = path.with_name(f"{path.name}.version")

    @property
    def size(self) -> int:
        return self.path.stat().st_size if self.path.exists() else 0

    @property
    def version(self) -> str:
        return self._version_file.read_text("latin-1") if self._version_file.exists() else ""

    def begin(self, version: str) -> None:
        self.discard()
        self._version_file.write_text(version, "latin-1")

    def discard(self) -> None:
        self.resumed = False
        self.path.unlink(missing_ok=True)
        self._version_file.unlink(missing_ok=True)


@contextmanager
def installing(title: str, folder: Path) -> Iterator[None]:
    """Let one process at a time fill ``folder``, and say so in one line if the disk does not allow it."""
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")):
            yield
    except OSError as error:
        raise DataError(
            f"{title} is not in {folder} and cannot be put there ({error.strerror}); "
            "set AIRCOMP_DATA or data-dir to a folder that holds it or can take it"
        ) from error


def download(url: str, folder: Path, unpack: Callable[[Path], object], title: str, progress: Progress | None) -> None:
    """Fetch ``url`` into a ``.part`` file in ``folder``, hand that to ``unpack``, and delete it.

    ``unpack`` raises `DataError` if the content is wrong. The file of a download that broke off is kept,
    and a later call goes on from it. Call this within `installing`.
    """
    partial = _Partial(folder / f"{url.rpartition('/')[2]}.part")
    for first_pass in (True, False):
        try:
            with closing(Bar(title) if progress is None else Lines(title, progress)) as display:
                _complete(url, partial, display)
        except _NetworkError as error:
            again = f"try again to go on from {partial.size:,} bytes, " if partial.size else ""
            raise DataError(
                f"cannot download {title} ({error}); {again}fetch {url} on another machine "
                f"and put it in {folder}, or run the quickstart scenario, which needs no download"
            ) from error
        try:
            unpack(partial.path)
            break
        except DataError:
            pieced = partial.resumed  # perhaps from two versions that the server does not tell apart
            partial.discard()
            if not (first_pass and pieced):
                raise
    partial.discard()


def _complete(url: str, partial: _Partial, display: Bar | Lines) -> None:
    """Try until the file is whole, or several tries in a row have got no further."""
    furthest, pauses = partial.size, iter(PAUSES_SECONDS)
    while True:
        try:
            _try(url, partial, display)
            return
        except _NetworkError as error:
            if partial.size > furthest:
                furthest, pauses = partial.size, iter(PAUSES_SECONDS)
            if error.final or (pause := next(pauses, None)) is None:
                raise
            display.note(f"{error}; trying again in {pause:g} s")
            time.sleep(pause)


def _try(url: str, partial: _Partial, display: Bar | Lines) -> None:
    """Ask for what is missing, and store what comes."""
    headers = {"Range": f"bytes={partial.size}-"} if partial.size else {}
    if headers and partial.version:
        headers["If-Range"] = partial.version
    with _network():
        try:
            response = urllib.request.urlopen(urllib.request.Request(url, headers=headers), timeout=_TIMEOUT_SECONDS)
        except urllib.error.HTTPError as error:
            if not headers or error.code != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                raise
            error.close()
            partial.resumed = True  # nothing is missing, or the file has shrunk: the content will tell
            return
    with response:
        total = _place(response, partial)
        with partial.path.open("ab") as file:
            display.show(file.tell(), total)
            while chunk := _read(response):
                file.write(chunk)
                file.flush()
                display.show(file.tell(), total)
    if total is not None and partial.size < total:
        raise _NetworkError(f"cut off {total - partial.size:,} bytes before the end")


def _place(response: http.client.HTTPResponse, partial: _Partial) -> int | None:
    """Make ``partial`` end where the response begins. Return the whole file's size, if the server gives it."""
    tag = response.headers.get("ETag", "")
    version = tag if tag.startswith('"') else response.headers.get("Last-Modified", "")  # If-Range takes no weak tag
    if response.status != HTTPStatus.PARTIAL_CONTENT:  # the server knows no ranges, or its file has changed
        partial.begin(version)
        return response.length
    span = re.fullmatch(r"bytes (\d+)-\d+/(\d+|\*)", response.headers.get("Content-Range", ""))
    if not span or int(span[1]) != partial.size or version not in ("", partial.version):
        partial.discard()
        raise _NetworkError("the server's file has changed")
    partial.resumed = partial.resumed or partial.size > 0
    return None if span[2] == "*" else int(span[2])


def _read(response: http.client.HTTPResponse) -> bytes:
    with _network():
        return response.read1(_CHUNK_BYTES)


@contextmanager
def _network() -> Iterator[None]:
    """Tell the network's errors from the disk's, which are OSErrors too."""
    try:
        yield
    except urllib.error.HTTPError as error:
        error.close()
        passing = error.code >= 500 or error.code in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
        raise _NetworkError(error, final=not passing) from error
    except (OSError, http.client.HTTPException) as error:
        reason = getattr(error, "reason", error)
        raise _NetworkError(reason, final=isinstance(reason, ssl.SSLCertVerificationError)) from error
