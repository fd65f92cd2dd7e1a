"""The full-state joint decoder (section IV-A): Viterbi's search over all 4,096 states of two devices."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..arrays import Bits
from .base import PathDecoder
from .distances import Distances
from .viterbi import cheapest_paths

_CAP_IN_RESIDUES = 64
"""The first cap on a branch's cost, in mean distances to the nearest point: at most 64 noise powers."""


@dataclass(frozen=True, kw_only=True)
class FSJD(PathDecoder):
    """The most likely codewords of one or two devices, up to the rounding of 16-bit metrics.

    A branch is rounded to a 2,500th of a cap that follows the frame's own residue: a 40th of the noise power
    or finer, where the frame fits its channels. ``noise_power`` is checked but has no effect.
    """

    name = "fsjd"
    max_devices = 2

    def _search(self, distances: Distances) -> tuple[Bits, Counter[str]]:
        residues = distances.table.min(axis=1).mean(axis=-1).astype(np.float64)
        inputs = cheapest_paths(distances.table, distances.parts, _CAP_IN_RESIDUES * residues)
        return inputs, Counter({self.name: len(inputs)})
