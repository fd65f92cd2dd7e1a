"""Shows a download's progress: as lines of text for a log, or as a bar for a terminal."""

import math
import time
from collections.abc import Callable

from tqdm import tqdm

Progress = Callable[[str], object]

_SECONDS_BETWEEN_LINES = 5.0


class Lines:
    """Calls ``progress`` with a line of text at the start of a download, every few seconds, and at the end."""

    def __init__(self, title: str, progress: Progress) -> None:
        self._title = title
        self._progress = progress
        self._shown_at = -math.inf

    def show(self, done: int, total: int | None) -> None:
        if done == total or time.monotonic() - self._shown_at >= _SECONDS_BETWEEN_LINES:
            self._shown_at = time.monotonic()
            whole = f" of {total / 1e6:.1f} MB ({100 * done // total}%)" if total else " MB"
            self.note(f"{done / 1e6:.1f}{whole}")

    def note(self, text: str) -> None:
        self._progress(f"downloading {self._title}: {text}")

    def close(self) -> None:
        """Do nothing: unlike a bar, lines need no closing."""


class Bar:
    """A tqdm bar on the standard error stream."""

    def __init__(self, title: str) -> None:
        self._bar = tqdm(desc=f"Downloading {title}", unit="B", unit_scale=True)

    def show(self, done: int, total: int | None) -> None:
        if done < self._bar.n:  # the download has restarted, or moved to another source
            self._bar.reset()
        self._bar.total = total
        self._bar.update(done - self._bar.n)

    def note(self, text: str) -> None:
        self._bar.set_postfix_str(text)

    def close(self) -> None:
        self._bar.set_postfix_str("", refresh=False)
        self._bar.close()


Display = Bar | Lines
