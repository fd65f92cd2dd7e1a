"""The add-compare-select (equation 8) over one device's 64 states, or two devices' 4,096, on 16-bit vectors.

A device's state is its last six inputs, the newest lowest. States ``j`` and ``j + 32`` both lead to ``2j`` and
``2j + 1``, and changing either the oldest or the newest input inverts both coded bits. So one device's metrics
are two vectors, and a step is one butterfly across their lanes. With two devices, the second runs along the
lanes and the first picks one of 64 pairs of vectors. A frame's metrics, 8 kB, never leave the first cache.

Costs are whole numbers from 0 to `LEVELS`, by label and step. Each step takes state 0's metric off them all.
"""

import numba
import numpy as np
from numpy.typing import NDArray

from ..arrays import Bits
from ..code import MEMORY, TAPS
from ..simd import Vector
from ..simd.integers import (
    LANES,
    add,
    broadcast,
    empty_rows,
    interleave_high,
    interleave_low,
    less,
    load,
    minimum,
    select,
    store,
    subtract,
)

LEVELS = 2500
_UNREACHED = MEMORY * LEVELS + 1
"""Any state is six steps from any other. So metrics differ by at most 6 * LEVELS, this start is never
preferred to the true one, and no metric passes 13 * LEVELS + 1, which int16 holds."""

# The two coded bits from each state below 32 on input 0, and the same as masks across the lanes.
_FIRST, _SECOND = (
    np.bitwise_count(np.arange(LANES) << 1 & sum(1 << delay for delay in delays)) & 1 for delays in TAPS
)
_FIRST_MASK, _SECOND_MASK = (sum(int(bit) << j for j, bit in enumerate(bits)) for bits in (_FIRST, _SECOND))
_CODED = (_FIRST | _SECOND << 1).astype(np.intp)


@numba.njit(inline="always")
def _across_lanes(c00: Vector, c10: Vector, c01: Vector, c11: Vector) -> tuple[Vector, Vector]:
    """Give each lane the cost of its coded bits (first, second), and that of their inverse."""
    same = select(_SECOND_MASK, select(_FIRST_MASK, c11, c01), select(_FIRST_MASK, c10, c00))
    inverse = select(_SECOND_MASK, select(_FIRST_MASK, c00, c10), select(_FIRST_MASK, c01, c11))
    return same, inverse


@numba.njit(nogil=True, cache=True)
def search_one(costs: NDArray[np.int16], inputs: Bits) -> None:
    """Write the inputs of the cheapest terminated path for one device's ``(4, steps)`` costs."""
    steps = costs.shape[1]
    decisions = np.empty((steps, 2), np.uint32)
    metrics = empty_rows(2)
    metrics[:] = _UNREACHED
    metrics[0, 0] = 0
    for t in range(steps):
        same, inverse = _across_lanes(
            broadcast(costs[0, t]), broadcast(costs[1, t]), broadcast(costs[2, t]), broadcast(costs[3, t])
        )
        origin = broadcast(metrics[0, 0])
        low, high = subtract(load(metrics, 0), origin), subtract(load(metrics, 1), origin)
        low0, high0, low1, high1 = add(low, same), add(high, inverse), add(low, inverse), add(high, same)
        decisions[t, 0], decisions[t, 1] = less(high0, low0), less(high1, low1)
        even, odd = minimum(low0, high0), minimum(low1, high1)
        store(metrics, 0, interleave_low(even, odd))
        store(metrics, 1, interleave_high(even, odd))

    state = 0
    for t in range(steps - 1, -1, -1):
        inputs[t] = state & 1
        state = state >> 1 | (decisions[t, state & 1] >> (state >> 1) & 1) << MEMORY - 1


@numba.njit(inline="always")
def _best_of_four(m00: Vector, m01: Vector, m10: Vector, m11: Vector) -> tuple[Vector, int, int]:
    """The least of the metrics by oldest inputs (first device, second device), and masks of those inputs."""
    m0, m1 = minimum(m00, m01), minimum(m10, m11)
    best, first_oldest = minimum(m0, m1), less(m1, m0)
    return best, first_oldest, less(best, select(first_oldest, m10, m00))


@numba.njit(nogil=True, cache=True)
def search_two(costs: NDArray[np.int16], inputs: Bits, decisions: NDArray[np.uint32]) -> None:
    """As `search_one`, for two devices' ``(16, steps)`` costs. ``decisions`` is ``(steps, 256)`` of scratch."""
    steps = costs.shape[1]
    rows = empty_rows(2 * 128 + 8)
    old, new, branches = 0, 128, 256
    rows[:] = _UNREACHED
    rows[old, 0] = 0
    for t in range(steps):
        origin = broadcast(rows[old, 0])
        for coded in range(4):  # The first device's coded bits, which are bits 0 and 2 of a label.
            label = coded & 1 | (coded & 2) << 1
            same, inverse = _across_lanes(
                broadcast(costs[label, t]),
                broadcast(costs[label | 2, t]),
                broadcast(costs[label | 8, t]),
                broadcast(costs[label | 10, t]),
            )
            store(rows, branches + 2 * coded, subtract(same, origin))
            store(rows, branches + 2 * coded + 1, subtract(inverse, origin))

        for j in range(LANES):
            m00, m01 = load(rows, old + 2 * j), load(rows, old + 2 * j + 1)
            m10, m11 = load(rows, old + 2 * j + 64), load(rows, old + 2 * j + 65)
            for u in range(2):
                same_row, inverse_row = (
                    branches + 2 * (_CODED[j] ^ 3 * u),
                    branches + 2 * (_CODED[j] ^ 3 * u ^ 3),
                )
                b00, b01 = load(rows, same_row), load(rows, same_row + 1)
                b10, b11 = load(rows, inverse_row), load(rows, inverse_row + 1)
                out = 4 * (2 * j + u)
                even, decisions[t, out], decisions[t, out + 1] = _best_of_four(
                    add(m00, b00), add(m01, b01), add(m10, b10), add(m11, b11)
                )
                odd, decisions[t, out + 2], decisions[t, out + 3] = _best_of_four(
                    add(m00, b01), add(m01, b00), add(m10, b11), add(m11, b10)
                )
                store(rows, new + 4 * j + 2 * u, interleave_low(even, odd))
                store(rows, new + 4 * j + 2 * u + 1, interleave_high(even, odd))
        old, new = new, old

    first = second = 0
    for t in range(steps - 1, -1, -1):
        inputs[t] = first & 1 | (second & 1) << 1
        at, lane = 4 * first + 2 * (second & 1), second >> 1
        first = first >> 1 | (decisions[t, at] >> lane & 1) << MEMORY - 1
        second = lane | (decisions[t, at + 1] >> lane & 1) << MEMORY - 1
