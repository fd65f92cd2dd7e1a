"""Downloads one file from one source. It retries, and resumes with HTTP ranges (RFC 9110, section 14)."""

import http.client
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path

from filelock import FileLock

from .connection import NetworkError, read, request
from .errors import DataError
from .progress import Display

PAUSES_SECONDS = (1.0, 2.0, 4.0, 8.0)  # before each retry; the sequence restarts after an attempt makes progress
SAMPLE_SECONDS = 10.0  # how long `try_briefly` waits for bytes, and how long it measures before judging the speed
BRIEF_SECONDS = 40.0  # how long `try_briefly` may take in all
LARGEST_BYTES = 400_000_000  # twice the largest data set
_TIMEOUT_SECONDS = 30


class TooSlowError(NetworkError):
    """The source is too slow for `try_briefly` to finish within `BRIEF_SECONDS`."""

    def __init__(self, bytes_per_second: float) -> None:
        super().__init__(f"only {bytes_per_second / 1e3:,.0f} kB/s")
        self.bytes_per_second = bytes_per_second


class Partial:
    """A partly downloaded file. A second file beside it records the ETag or date of the server's version."""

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
    """Lock ``folder`` so that one process at a time fills it. A disk error becomes a one-line `DataError`."""
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")):
            yield
    except OSError as error:
        raise DataError(
            f"{title} is not in {folder} and cannot be put there ({error.strerror}); "
            "set AIRCOMP_DATA or data-dir to a folder that holds it or is writable"
        ) from error


def download(url: str, partial: Partial, display: Display) -> None:
    """Retry until the file is complete, or until several attempts in a row have made no progress."""
    furthest, pauses = partial.size, iter(PAUSES_SECONDS)
    while True:
        try:
            _try(url, partial, display, _TIMEOUT_SECONDS)
            return
        except NetworkError as error:
            if partial.size > furthest:
                furthest, pauses = partial.size, iter(PAUSES_SECONDS)
            if error.final or (pause := next(pauses, None)) is None:
                raise
            display.note(f"{error}; trying again in {pause:g} s")
            time.sleep(pause)


def try_briefly(url: str, partial: Partial, display: Display) -> None:
    """Make one attempt, and stop as soon as its speed shows that it cannot finish within `BRIEF_SECONDS`."""
    started = time.monotonic()

    def check_speed(received: int, missing: int) -> None:
        seconds = time.monotonic() - started
        if seconds >= SAMPLE_SECONDS and missing and seconds * (1 + missing / received) > BRIEF_SECONDS:
            raise TooSlowError(received / seconds)

    _try(url, partial, display, SAMPLE_SECONDS, check_speed)


def _try(
    url: str, partial: Partial, display: Display, timeout: float, watch: Callable[[int, int], None] | None = None
) -> None:
    """Request the missing bytes, and store them. ``watch`` gets the numbers of bytes received and still missing."""
    headers = {"Range": f"bytes={partial.size}-"} if partial.size else {}
    if headers and partial.version:
        headers["If-Range"] = partial.version
    try:
        response = request(url, headers, timeout)
    except NetworkError as error:
        if not headers or error.status != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            raise
        partial.resumed = True  # nothing is missing, or the file has shrunk: the checksum will show which
        return
    with response:
        total = _place(response, partial)
        with partial.path.open("ab") as file:
            start = file.tell()
            display.show(start, total)
            while max(total or 0, file.tell()) <= LARGEST_BYTES and (chunk := read(response)):
                file.write(chunk)
                file.flush()
                display.show(done := file.tell(), total)
                if watch:
                    watch(done - start, 1 if total is None else total - done)
    if max(total or 0, partial.size) > LARGEST_BYTES:
        partial.discard()
        raise NetworkError("the file is far too large to be the right one", final=True)
    if total is not None and partial.size < total:
        raise NetworkError(f"cut off {total - partial.size:,} bytes before the end")


def _place(response: http.client.HTTPResponse, partial: Partial) -> int | None:
    """Make ``partial`` end where the response begins. Return the whole file's size, if the server gives it."""
    tag = response.headers.get("ETag", "")
    version = tag if tag.startswith('"') else response.headers.get("Last-Modified", "")  # If-Range takes no weak tag
    if response.status != HTTPStatus.PARTIAL_CONTENT:  # the server ignores ranges, or its file has changed
        partial.begin(version)
        return response.length
    span = re.fullmatch(r"bytes (\d+)-\d+/(\d+|\*)", response.headers.get("Content-Range", ""))
    if not span or int(span[1]) != partial.size or version not in ("", partial.version):
        partial.discard()
        raise NetworkError("the server's file has changed")
    partial.resumed = partial.resumed or partial.size > 0
    return None if span[2] == "*" else int(span[2])
