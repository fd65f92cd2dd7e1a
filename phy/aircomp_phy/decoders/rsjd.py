"""The reduced-state joint decoder (section IV-B): a Viterbi search that keeps only the best few paths.

A joint state holds the last six inputs of all M devices, M bits a step, the newest highest. Shifts and XORs on
it run every device's encoder at once. Survivors stay sorted by state, so paths about to merge are neighbours.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numba
import numpy as np

from ..coding.convolutional import MEMORY, TAP_MASKS
from ..settings import LinkSettings, has_ideal_radios
from ..support.arrays import Bits, Flags, Reals
from ..support.kernel_cache import kernel
from .base import PathDecoder
from .distances import Distances

_FAR = 1e200
"""Stands in for infinity, which fast floating-point code may not meet."""
_MOST_LINKS = 1 << 29
_BISECTIONS = 40
_HEAD_START = 64
"""Steps' worth of survivors that a frame may spend in advance, before a limit on their mean applies."""
_JOLT = 30.0
"""A step's cost, in noise powers, that Gaussian noise gives the true path once in about 10^11 steps."""
_WIDENINGS = 3
_NOISY_DB = 20.0
"""Up to this ``snr-db``, noise outweighs what ideal radios add to it."""
_FIRST_TAPS, _SECOND_TAPS = TAP_MASKS


@dataclass(frozen=True)
class RSJD(PathDecoder):
    """Keep at most ``states`` paths, and none more than ``margin`` noise powers behind the best.

    ``margin=math.inf``, or a noise power of 0, gives the paper's decoder.

    A strong signal has a narrow margin, and what disturbs it is seldom Gaussian: one point can throw the true path
    out. The best path then pays more than the margin for a single step. With ``widens``, such a frame is searched
    again, with a margin of twice that cost.

    >>> from aircomp_phy import encode
    >>> bits = np.array([[[1, 0, 1, 1]], [[1, 1, 0, 1]]])
    >>> x = 2.0 * encode(bits) - 1
    >>> h = np.ones_like(x) * np.array([1, 1j])[:, None, None]
    >>> RSJD(states=512).decode((h * x).sum(axis=0), h, noise_power=0.1)
    array([[2, 1, 1, 2]], dtype=int8)
    """

    states: int = LinkSettings.states
    margin: float = LinkSettings.margin
    widens: bool = field(default=True, kw_only=True, repr=False)

    name = "rsjd"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_settings("states", "margin")

    @classmethod
    def of_settings(cls, settings: LinkSettings) -> dict[str, Any]:
        return super().of_settings(settings) | {"widens": settings.snr_db > _NOISY_DB or not has_ideal_radios(settings)}

    def _search(self, distances: Distances) -> tuple[Bits, Counter[str]]:
        inputs, _ = self._search_within(distances, mean_survivors=self.states)
        return inputs, Counter({RSJD.name: len(inputs)})

    def _search_within(self, distances: Distances, mean_survivors: int) -> tuple[Bits, Flags]:
        """Search, but give up on a frame that needs more survivors than this on average. Flags the finished."""
        states, steps = min(self.states, 1 << MEMORY * distances.devices), distances.steps
        if states * steps > _MOST_LINKS:
            raise ValueError(f"states={states} on frames of {steps} steps would need over 2 GiB for each thread")
        margins = np.full(len(distances), _FAR)
        if self.margin < math.sqrt(_FAR):
            np.multiply(self.margin, distances.noise_power, out=margins, where=distances.noise_power > 0)
        search = _compile(distances.devices)
        inputs, finished, jolts = search(distances.table, distances.parts, states, margins, mean_survivors)
        for _ in range(_WIDENINGS * self.widens):
            again = finished & (jolts > np.maximum(margins, _JOLT * distances.noise_power))
            if not again.any():
                break
            margins[again] = 2 * jolts[again]
            inputs[again], finished[again], jolts[again] = search(
                distances.table[again], distances.parts, states, margins[again], mean_survivors
            )
        return inputs, finished


@functools.cache
def _compile(devices: int) -> Callable[[Reals, int, int, Reals, int], tuple[Bits, Flags, Reals]]:
    """The search with the number of devices as a constant, which unrolls the loops over their inputs."""
    fan = 1 << devices
    mask = fan - 1
    newest = (MEMORY - 1) * devices

    def search(table: Reals, parts: int, states: int, margins: Reals, mean_survivors: int) -> tuple[Bits, Flags, Reals]:
        frames, steps = len(table), table.shape[2] // parts
        inputs, finished = np.zeros((frames, steps), np.uint8), np.zeros(frames, np.bool_)
        jolts = np.zeros(frames)  # the most that one step added to the best path's cost
        state, metric = np.empty(states + 1, np.int32), np.empty(states + 1)
        # Survivors that differ only in their oldest inputs share a stem, and compete for the same next states.
        stem = np.empty(states, np.uint32)
        cost, parent = np.empty(states * fan), np.empty(states * fan, np.uint32)
        # For each step's survivors in turn: the parent's place among those of the step before, and the input.
        links, first_link = np.empty(steps * states + 1, np.uint32), np.empty(steps, np.uint64)

        for frame in range(frames):
            live, used = 1, 0
            state[0], metric[0] = 0, 0
            for t in range(steps):
                stems, last_stem, best = 0, -1, _FAR
                choices = fan if t < steps - MEMORY else 1
                for i in range(live):
                    past = state[i]
                    first = second = 0
                    for delay in range(1, MEMORY + 1):
                        group = past >> (MEMORY - delay) * devices
                        first ^= group * (_FIRST_TAPS >> delay & 1)
                        second ^= group * (_SECOND_TAPS >> delay & 1)
                    fresh = past >> devices != last_stem
                    last_stem = past >> devices
                    stems += fresh
                    stem[_at(stems - 1)] = last_stem
                    so_far = metric[i]
                    for u in range(fan):
                        low, high = (first ^ u) & mask, (second ^ u) & mask
                        if parts == 2:
                            total = so_far + (table[frame, low, 2 * t] + table[frame, high, 2 * t + 1])
                        else:
                            total = so_far + table[frame, low | high << devices, t]
                        place = _at((stems - 1) * fan + u)
                        if u >= choices:
                            total = 4 * _FAR
                        if fresh or total < cost[place]:
                            cost[place], parent[place] = total, i
                        best = min(best, total)

                jolts[frame] = max(jolts[frame], best)
                limit = tie_limit = best + margins[frame]
                ties = 0
                if stems * choices > states:
                    limit, tie_limit, ties = _admit(cost[: stems * fan], best, limit, states)

                first_link[t], live = used, 0
                for u in range(fan):
                    for j in range(stems):
                        place = _at(j * fan + u)
                        total = cost[place]
                        state[_at(live)], metric[_at(live)] = u << newest | stem[j], total - best
                        links[_at(used + live)] = parent[place] << devices | u
                        tied = (total > limit) & (total <= tie_limit) & (ties > 0)
                        ties -= tied
                        live += (total <= limit) | tied
                used += live
                if used > mean_survivors * (t + _HEAD_START):
                    break
            else:
                finished[frame] = True
                survivor = _at(0)
                for t in range(steps - 1, -1, -1):
                    link = links[first_link[t] + survivor]
                    inputs[frame, t], survivor = link & mask, _at(link >> devices)
        return inputs, finished, jolts

    search.__qualname__ += f"_{devices}"  # Cached versions that share a name would share a symbol too.
    return kernel(fastmath=True)(search)


@numba.njit(inline="always")
def _at(index: int) -> np.uint64:
    """An unsigned index, for which numba skips the test for a negative one."""
    return np.uint64(index)


@kernel(fastmath=True)
def _admit(costs: Reals, best: float, limit: float, states: int) -> tuple[float, float, int]:
    """Choose at most ``states`` of the costs up to ``limit``, by bisection, which vectorises as sorting cannot.

    All costs up to the first result survive, and as many as the third of those from there up to the second.
    """
    within, worst = 0, best
    for index in range(len(costs)):
        within += costs[index] <= limit
        worst = max(worst, costs[index] if costs[index] <= limit else best)
    if within <= states:
        return limit, limit, 0
    low, high, below = -1.0, worst, 0
    for _ in range(_BISECTIONS):
        middle, count = (max(low, best) + high) / 2, 0
        for index in range(len(costs)):
            count += costs[index] <= middle
        if count > states:
            high = middle
        else:
            low, below = middle, count
            if count == states:
                break
    return low, high, states - below
