import contextlib
import hashlib
import http.server
import threading

import pytest
import torch

from aircomp_task import cifar10, download, mnist


@pytest.fixture(autouse=True)
def one_thread():
    """On a busy machine, torch's threads wait for each other far longer than these small models compute."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        site, wanted = self.server, self.headers["Range"]
        site.requests.append(wanted)
        fault = site.faults.pop(0) if site.faults else None
        body = site.files.get(self.path.rpartition("/")[2])
        if body is None or isinstance(fault, http.HTTPStatus):
            return self.send_error(fault or 404)
        tag = f'"{hashlib.sha1(body).hexdigest()}"'
        changed = "if-range" in site.knows and self.headers["If-Range"] not in (None, tag)
        start = int(wanted[len("bytes=") : -1]) if wanted and "range" in site.knows and not changed else 0
        if start >= len(body):
            return self.send_error(416)
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(body) - start))
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(body) - 1}/{len(body)}")
        if "etag" in site.knows:
            self.send_header("ETag", tag)
        self.end_headers()
        self.wfile.write(body[start:][:fault])

    def log_message(self, *arguments):
        """Tests read the standard error stream."""


@pytest.fixture
def new_site(monkeypatch, tmp_path):
    """Starts web servers on loopback. The home is empty, and no data set has a mirror.

    A server serves ``files``, and notes each request's range in ``requests``. Each of ``faults``
    spoils one answer: it is a status, or the number of bytes after which the connection drops.
    """
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for name in ("XDG_CACHE_HOME", "AIRCOMP_MIRROR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(download, "PAUSES_SECONDS", (0, 0, 0, 0))
    monkeypatch.setattr(cifar10, "MIRRORS", ())
    monkeypatch.setattr(mnist.MNIST, "mirrors", ())
    monkeypatch.setattr(mnist.FASHION_MNIST, "mirrors", ())

    def start(tls=None):
        server = servers.enter_context(http.server.HTTPServer(("127.0.0.1", 0), Handler))
        server.files, server.faults, server.requests, server.knows = {}, [], [], {"range", "if-range", "etag"}
        server.url = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}/"
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        servers.callback(server.shutdown)
        return server

    with contextlib.ExitStack() as servers:
        yield start


@pytest.fixture
def site(new_site, monkeypatch):
    """A server that stands in for the data sets' own sites."""
    server = new_site()
    monkeypatch.setattr(cifar10, "URL", server.url + cifar10.ARCHIVE)
    monkeypatch.setattr(mnist.MNIST, "url", server.url)
    monkeypatch.setattr(mnist.FASHION_MNIST, "url", server.url)
    return server
