"""The time that is left: the work of the configurations ahead, at the speed measured so far."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_TRUST_SECONDS = 60  # the first estimate weighs as much as this long on the clock


class Forecast:
    """``costs`` are seconds of one core by configuration, and ``shares`` the part of each that is done.

    ``jobs`` configurations run at once, each on so many ``threads``.

    >>> forecast = Forecast({"short": 10, "long": 100}, {"short": 0, "long": 0}, jobs=2, threads=1)
    >>> forecast.seconds_left(elapsed=0)
    100.0
    """

    def __init__(self, costs: Mapping[Any, float], shares: Mapping[Any, float], jobs: int, threads: float) -> None:
        self._places, self._jobs = {point: place for place, point in enumerate(costs)}, jobs
        self._whole = np.array(list(costs.values())) / threads
        self._ahead = self._whole * [1 - shares[point] for point in costs]
        self._total = float(self._ahead.sum())

    def advance(self, point: Any, share: float) -> None:
        """Note the share of this configuration that is done."""
        self._ahead[self._places[point]] = self._whole[self._places[point]] * (1 - share)

    def share_done(self) -> float:
        """The share of all the work that is done."""
        return max(1 - float(self._ahead.sum()) / self._total, 0) if self._total else 1.0

    def seconds_left(self, elapsed: float) -> float:
        """The time left, which is at least that of the longest configuration."""
        pace = (elapsed + _TRUST_SECONDS) / (self.share_done() * self._total / self._jobs + _TRUST_SECONDS)
        return pace * float(max(self._ahead.sum() / self._jobs, self._ahead.max(initial=0)))


def duration(seconds: float) -> str:
    """A time, no more exactly than a guess deserves.

    >>> duration(42.2), duration(600), duration(9000)
    ('42 s', '10 min', '2.5 h')
    """
    if seconds < 100:
        return f"{max(seconds, 0):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
