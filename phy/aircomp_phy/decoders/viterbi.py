"""The full Viterbi search on real costs: round them to 16 bits at a scale that suits the frame, then check it."""

import numba
import numpy as np

from ..arrays import Bits, Reals, peak
from ..code import MEMORY, TAPS
from .distances import branch_costs
from .trellis import LEVELS, search_one, search_two

_FIRST_TAPS, _SECOND_TAPS = TAPS


@numba.njit(nogil=True, cache=True, fastmath=True)
def cheapest_paths(table: Reals, parts: int, caps: Reals) -> Bits:
    """The ``(frames, steps)`` inputs of the cheapest paths of one or two devices, for costs laid out as distances.

    A branch counts by its excess over the step's cheapest, cut off at the frame's cap and rounded to one of
    `LEVELS` steps. A low cap resolves small differences. Cutting makes paths only cheaper, so a winner with no
    cut branch is the true one; if it has one, the frame is searched again under a higher cap.
    """
    frames, labels, steps = len(table), table.shape[1] ** parts, table.shape[2] // parts
    devices = 1 if labels == 4 else 2
    inputs = np.empty((frames, steps), np.uint8)
    decisions = np.empty((steps if devices == 2 else 0, 256), np.uint32)
    levels = np.empty((labels, steps), np.int16)
    least, most = np.empty(steps, np.float32), np.empty(steps, np.float32)
    for frame in range(frames):
        costs = branch_costs(table[frame], parts)
        for t in range(steps):
            least[t] = most[t] = costs[0, t]
        for label in range(1, labels):
            for t in range(steps):
                least[t], most[t] = (
                    min(least[t], costs[label, t]),
                    max(most[t], costs[label, t]),
                )
        for t in range(steps):
            most[t] -= least[t]
        widest = peak(most)

        cap = max(min(caps[frame], widest), 1e-12 * widest, 1e-30)
        while True:
            scale = np.float32(LEVELS / cap)
            for label in range(labels):
                for t in range(steps):
                    excess = (costs[label, t] - least[t]) * scale
                    levels[label, t] = np.int32(min(excess, np.float32(LEVELS)) + np.float32(0.5))
            if devices == 1:
                search_one(levels, inputs[frame])
            else:
                search_two(levels, inputs[frame], decisions)
            dearest = _dearest_branch(costs, least, inputs[frame], devices)
            if dearest <= cap:
                break
            cap = max(min(4 * cap, widest), dearest)
    return inputs


@numba.njit(inline="always")
def _dearest_branch(costs: Reals, least: Reals, inputs: Bits, devices: int) -> float:
    history, mask, dearest = 0, (1 << devices) - 1, np.float32(0)
    for t in range(len(inputs)):
        history = (history << devices | inputs[t]) & (1 << (MEMORY + 1) * devices) - 1
        first = second = 0
        for delay in _FIRST_TAPS:
            first ^= history >> delay * devices
        for delay in _SECOND_TAPS:
            second ^= history >> delay * devices
        dearest = max(dearest, costs[first & mask | (second & mask) << devices, t] - least[t])
    return dearest
