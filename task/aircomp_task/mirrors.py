"""Downloads one file from whichever of several sources delivers it quickly and intact."""

import glob
import hashlib
import os
import re
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from .connection import NetworkError
from .download import Partial, TooSlowError, download, try_briefly
from .errors import DataError
from .progress import Bar, Display, Lines, Progress

Unpack = Callable[[Path, str], object]
"""Unpacks a complete file, given its path and its origin in words. It raises `DataError` if the content is wrong."""


@dataclass
class _Source:
    url: str
    partial: Partial
    failure: NetworkError | DataError | None = None

    @property
    def host(self) -> str:
        return urlsplit(self.url).netloc


def named_mirrors(mirror: str) -> list[str]:
    """Return the addresses in ``mirror`` or, if it is empty, in ``AIRCOMP_MIRROR``. Spaces or commas separate them."""
    addresses = (mirror or os.environ.get("AIRCOMP_MIRROR", "")).replace(",", " ").split()
    for address in addresses:
        if not (address.isascii() and re.fullmatch(r"https?://([\w.-]+|\[[\da-fA-F:]+])(:\d{1,5})?(/.*)?", address)):
            raise DataError(
                "data-mirror or AIRCOMP_MIRROR must be an http or https address without a user name, "
                f"not {address.rpartition('@')[2]!r}; for local files, set data-dir"
            )
    return addresses


def fetch(urls: Sequence[str], folder: Path, unpack: Unpack, title: str, progress: Progress | None) -> str:
    """Download from one of ``urls`` into ``folder``, pass the file to ``unpack``, and delete it. Return the URL used.

    Each source first gets one short attempt. If none finishes in that time, the fastest gets as long as it needs.
    Sources may pack the same content differently, so each has a separate ``.part`` file, from which a later call
    resumes. Call this function within `installing`.
    """
    name = urlsplit(urls[0]).path.rpartition("/")[2]
    tags = ["", *(f".{hashlib.sha256(url.encode()).hexdigest()[:8]}" for url in urls[1:])]
    sources = [_Source(url, Partial(folder / f"{name}{tag}.part")) for url, tag in zip(urls, tags, strict=True)]
    with closing(Bar(title) if progress is None else Lines(title, progress)) as display:
        winner = _first_to_deliver(sources, try_briefly, unpack, display) if len(sources) > 1 else None
        winner = winner or _first_to_deliver(_worth_waiting_for(sources), download, unpack, display)
    if winner is None:
        raise _failure(sources, folder, title)
    for leftover in folder.glob(f"{glob.escape(name)}*.part"):
        Partial(leftover).discard()
    return winner.url


def _first_to_deliver(
    sources: Sequence[_Source], transfer: Callable[[str, Partial, Display], None], unpack: Unpack, display: Display
) -> _Source | None:
    for source in sources:
        if source.failure:
            display.note(f"going back to {source.host}")
        try:
            _deliver(source, transfer, unpack, display)
            return source
        except (NetworkError, DataError) as error:
            source.failure = error
            display.note(f"{source.host}: {error}")
    return None


def _deliver(
    source: _Source, transfer: Callable[[str, Partial, Display], None], unpack: Unpack, display: Display
) -> None:
    for is_first_pass in (True, False):
        transfer(source.url, source.partial, display)
        try:
            unpack(source.partial.path, f"the download of {source.url}")
            return
        except DataError:
            pieced = source.partial.resumed  # a resumed file may mix two versions that the server labels alike
            source.partial.discard()
            if not (is_first_pass and pieced):
                raise


def _worth_waiting_for(sources: Sequence[_Source]) -> list[_Source]:
    """Return the usable sources that have sent bytes, fastest first, or else the first one that may still respond."""
    hopeful = [each for each in sources if not isinstance(each.failure, DataError) and not _is_final(each.failure)]
    sending = [each for each in hopeful if each.partial.size]
    return sorted(sending, key=_speed, reverse=True) or hopeful[:1]


def _is_final(failure: object) -> bool:
    return isinstance(failure, NetworkError) and failure.final


def _speed(source: _Source) -> float:
    """Return a source's bytes per second if it was too slow, and infinity if it failed in another way."""
    return source.failure.bytes_per_second if isinstance(source.failure, TooSlowError) else float("inf")


def _failure(sources: Sequence[_Source], folder: Path, title: str) -> DataError:
    if len(sources) == 1 and isinstance(sources[0].failure, DataError):
        return sources[0].failure
    causes = "; ".join(f"{each.failure}, at {each.host}" for each in sources)
    kept = max(each.partial.size for each in sources)
    again = f"try again to resume from {kept:,} bytes, " if kept else ""
    return DataError(
        f"cannot download {title} ({causes}); {again}name another source with data-mirror or AIRCOMP_MIRROR, fetch "
        f"{sources[0].url} on another machine and put it in {folder}, or run the quickstart scenario, which needs no "
        "download"
    )
