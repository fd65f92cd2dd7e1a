"""The choice among sources, with servers on loopback. A clock that the received bytes drive stands in for time."""

import datetime
import ipaddress
import socket
import ssl
from http import HTTPStatus
from types import SimpleNamespace

import certifi
import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from aircomp_task import DataError, download
from aircomp_task.mirrors import fetch

CONTENT = np.random.default_rng(0).bytes(20_000)


@pytest.fixture
def clock(monkeypatch):
    """A read takes 100 bytes, and moves the clock on by what ``speeds`` says for its address."""
    clock = SimpleNamespace(now=0.0, speeds={}, sleep=lambda seconds: None)
    clock.monotonic = lambda: clock.now

    def read(response):
        chunk = response.read(100)
        clock.now += len(chunk) / clock.speeds.get(response.url, np.inf)
        return chunk

    monkeypatch.setattr(download, "time", clock)
    monkeypatch.setattr(download, "read", read)
    return clock


@pytest.fixture
def source(new_site, clock):
    def start(seconds=1, content=CONTENT, faults=(), tls=None):
        site = new_site(tls)
        site.files["file"], site.faults, site.address = content, list(faults), site.url + "file"
        clock.speeds[site.address] = len(content) / seconds
        return site

    return start


def fetched(folder, *sources, lines=None):
    """The address that gave the true content."""

    def unpack(path, origin):
        if path.read_bytes() != CONTENT:
            raise DataError(f"{origin} is wrong")

    urls = [getattr(each, "address", each) for each in sources]
    used = fetch(urls, folder, unpack, "the file", ([] if lines is None else lines).append)
    assert not list(folder.glob("file*"))
    return used


@pytest.mark.parametrize(
    ("first", "cause"),
    [
        ({"seconds": 2400}, "kB/s"),
        ({"seconds": 41}, "kB/s"),
        ({"seconds": 39, "content": CONTENT[::-1]}, "is wrong"),
        ({"content": b"<html>Please log in</html>"}, "is wrong"),
        ({"content": CONTENT * 3}, "too large"),
        ({"faults": [HTTPStatus.SERVICE_UNAVAILABLE]}, "503"),
        ({"faults": [HTTPStatus.FORBIDDEN]}, "403"),
        ({"faults": [5000]}, "cut off"),
    ],
)
def test_a_bad_first_source_costs_under_a_minute(tmp_path, source, clock, monkeypatch, first, cause):
    monkeypatch.setattr(download, "LARGEST_BYTES", 2 * len(CONTENT))
    bad, good, lines = source(**first), source(), []
    assert fetched(tmp_path, bad, good, lines=lines) == good.address
    assert clock.now < 60
    assert bad.requests == good.requests == [None]
    assert any(f"{bad.server_port}: " in line and cause in line for line in lines)


@pytest.mark.parametrize("listens", [False, True], ids=["refuses", "never answers"])
def test_a_first_source_that_is_down_is_left(tmp_path, source, monkeypatch, listens):
    monkeypatch.setattr(download, "SAMPLE_SECONDS", 0.5)
    good = source()
    with socket.socket() as down:
        down.bind(("127.0.0.1", 0))
        if listens:
            down.listen()
        # On a busy machine the good source may miss its short try too. So it is listed many times.
        urls = [f"http://127.0.0.1:{down.getsockname()[1]}/file", *[good] * 20]
        assert fetched(tmp_path, *urls) == good.address


def test_a_first_source_that_is_quick_enough_is_the_only_one_asked(tmp_path, source):
    first, second = source(seconds=39), source()
    assert fetched(tmp_path, first, second) == first.address
    assert not second.requests


def test_if_all_are_slow_the_fastest_goes_on_from_where_it_was(tmp_path, source, clock):
    slow, fastest, down = source(seconds=1000), source(seconds=128), source(faults=[HTTPStatus.NOT_FOUND])
    assert fetched(tmp_path, slow, fastest, down) == fastest.address
    assert fastest.requests == [None, "bytes=1600-"]
    assert clock.now == pytest.approx(10 + 128)


def test_a_slow_true_source_is_better_than_a_faster_wrong_one(tmp_path, source):
    true = source(seconds=1000)
    assert fetched(tmp_path, true, source(seconds=100, content=CONTENT[::-1])) == true.address


def test_if_all_fail_one_line_names_each_cause(tmp_path, source):
    sources = source(faults=[HTTPStatus.BAD_GATEWAY] * 9), source(content=b"other")
    with pytest.raises(DataError, match=r"^cannot download the file \(.*502.*; .* is wrong.*data-mirror.*$"):
        fetched(tmp_path, *sources)


def test_a_proxy_that_fails_is_named(tmp_path, source, monkeypatch):
    site, proxy = source(), source(faults=[HTTPStatus.PROXY_AUTHENTICATION_REQUIRED])
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv("http_proxy", proxy.url)
    with pytest.raises(DataError, match=r"407.*through the proxy that http_proxy names"):
        fetched(tmp_path, site)


def certificate(path):
    """Writes a self-signed one for loopback, with its key."""
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string(f"CN={path.stem}")
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), 1, *(datetime.datetime(y, 1, 1) for y in (2020, 2120))
    )
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    signed = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(signed.public_bytes(pem) + secret)
    return str(path)


def test_certifi_stands_in_only_where_python_has_no_certificates(tmp_path, source, monkeypatch):
    own, tls = certificate(tmp_path / "own.pem"), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(own)
    site = source(tls=tls)
    monkeypatch.setattr(certifi, "where", lambda: own)
    monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path / "none"))
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "none"))
    assert fetched(tmp_path, site) == site.address
    monkeypatch.setenv("SSL_CERT_FILE", certificate(tmp_path / "other.pem"))
    with pytest.raises(DataError, match="certificate verify failed"):
        fetched(tmp_path, site)
