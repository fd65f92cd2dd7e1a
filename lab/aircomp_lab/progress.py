"""Progress of long work, on the standard error stream: a live line on a terminal, and a rare line in a log."""

import sys
import threading
import time
from typing import Any, Self

from numba.core import event
from tqdm import tqdm

_REDRAW_SECONDS = 1.0
_FIRST_LOG_SECONDS, _NEXT_LOG_SECONDS = 20.0, 60.0
_COMPILING = "compiling the link, which later runs reuse"


class ProgressLine:
    """A context that shows its ``title``, its time so far and, given a ``total``, the share that is done.

    A thread keeps the clock running, so work that reports nothing still shows that it is alive.
    ``note`` ends the line. If it is None and there is a total, the line ends with the time left at the pace so far.
    """

    def __init__(self, title: str, total: float | None = None, note: str | None = None) -> None:
        self.done, self.note = 0.0, note
        self._title, self._total = title, total
        self._compiler, self._ended = _Compiler(), threading.Event()

    def __enter__(self) -> Self:
        self._started = time.monotonic()
        self._line = tqdm(desc=self._text(), bar_format="{desc}", leave=False, disable=None, dynamic_ncols=True)
        event.register("numba:compile", self._compiler)
        self._clock = threading.Thread(target=self._log if self._line.disable else self._redraw, daemon=True)
        self._clock.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._clock.join()
        event.unregister("numba:compile", self._compiler)
        self._line.close()

    def advance(self, amount: float) -> None:
        """Count ``amount`` more of the total as done."""
        self.done += amount

    def print(self, line: str, file: Any = None) -> None:
        """Print a result, by default on the standard output, without tearing the live line."""
        tqdm.write(line, file)
        (file or sys.stdout).flush()

    def _redraw(self) -> None:
        while not self._ended.wait(_REDRAW_SECONDS):
            self._line.set_description_str(self._text())

    def _log(self) -> None:
        seconds = _FIRST_LOG_SECONDS
        while not self._ended.wait(seconds):
            sys.stderr.write(f"{self._text()}\n")
            seconds = _NEXT_LOG_SECONDS

    def _text(self) -> str:
        elapsed, note = time.monotonic() - self._started, self.note
        share = min(self.done / self._total, 1) if self._total else None
        if self._compiler.depth > 0:
            note = _COMPILING
        elif note is None and share:
            note = f"{tqdm.format_interval(elapsed / share - elapsed)} left"
        words = [share is not None and f"{share:.0%}", f"{tqdm.format_interval(elapsed)} so far", note]
        return f"{self._title}: {', '.join(word for word in words if word)}"


class _Compiler(event.Listener):
    """Counts the compilations that are under way. numba announces none for a kernel that it finds in its cache."""

    depth = 0

    def on_start(self, _: Any) -> None:
        self.depth += 1

    def on_end(self, _: Any) -> None:
        self.depth = max(self.depth - 1, 0)
