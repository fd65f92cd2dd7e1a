"""Choose the faster joint decoder for each frame, from the signal alone."""

from collections import Counter
from dataclasses import dataclass

from ..support.arrays import Bits
from .distances import Distances
from .fsjd import FSJD
from .rsjd import RSJD

_BREAK_EVEN = 64
"""The mean number of survivors at which an RSJD step costs what a two-device FSJD step does."""


@dataclass(frozen=True)
class AutoDecoder(RSJD):
    """Start with RSJD, and hand a frame to FSJD once it keeps so many paths alive that FSJD is faster.

    One device always goes to FSJD, whose 64 states cost less than any list. More than two never do.
    """

    name = "auto"
    uses_antennas = True

    def _search(self, distances: Distances) -> tuple[Bits, Counter[str]]:
        if distances.devices > FSJD.max_devices:
            return super()._search(distances)
        if distances.devices == 1:
            return FSJD()._search(distances)
        inputs, finished = self._search_within(distances, _BREAK_EVEN)
        tally = Counter({RSJD.name: int(finished.sum())})
        if not finished.all():
            inputs[~finished], rest = FSJD()._search(distances[~finished])
            tally += rest
        return inputs, tally
