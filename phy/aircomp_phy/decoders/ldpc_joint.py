"""The joint decoder's loop: a multi-user detector over the points, then a pass of each device's layers.

A *stream* is one bit of one device's points. With B bits a point, stream ``d * B + b`` at block j of the points is
block column ``b * 24 / B + j`` of device d.
"""

import numba
import numpy as np

from ..coding.ldpc import COLUMNS
from ..support.arrays import Complexes, Flags, Reals
from ..support.simd import Vector
from ..support.simd.integers import (
    LANES,
    absolute,
    add,
    broadcast,
    empty_rows,
    load,
    load_from,
    maximum,
    minimum,
    quarter,
    store,
    subtract,
    with_sign,
)
from .ldpc_costs import NAT, measure_costs
from .ldpc_layers import COLUMN_ROWS, SPAN, Graph, Rows, checks_hold, store_twice, update_layers

KNEE = 5 * NAT // 2
"""ln(1 + exp(-d)) is taken as (KNEE - d) / 4, and as 0 beyond the knee. That is within 0.08 nats."""
CERTAIN = 128 * NAT
"""The prior of a bit whose device's checks all hold, and the cap on any other."""


@numba.njit(inline="always")
def _either(a: Vector, b: Vector) -> Vector:
    """The cost of one event or another: ``-ln(exp(-a) + exp(-b))``."""
    nearness = subtract(broadcast(np.int16(KNEE)), absolute(subtract(a, b)))
    return subtract(minimum(a, b), quarter(maximum(nearness, broadcast(np.int16(0)))))


@numba.njit(nogil=True, cache=True)
def _detect(graph: Graph, costs: Rows, width: int, done: Flags, beliefs: Rows, heard: Rows, scratch: Rows) -> None:
    """Replace in each belief what was ``heard`` from the points, given what the checks now say of the other streams."""
    size, unshifted = graph.size, graph.unshifted
    vectors, blocks, streams = (size + LANES - 1) // LANES, COLUMNS // width, len(done) * width
    hypotheses, certain = 1 << streams, broadcast(np.int16(CERTAIN))
    priors, rests = hypotheses, hypotheses + streams * vectors  # rows of the scratch, after the hypotheses' totals
    for block in range(blocks):
        for device in range(len(done)):
            for bit in range(width):
                stream, column = device * width + bit, bit * blocks + block
                place = device * COLUMNS * SPAN + unshifted[np.uintp(column)]
                for vector in range(vectors):
                    belief = load_from(beliefs, place + vector * LANES)
                    rest = subtract(belief, load(heard, (block * streams + stream) * vectors + vector))
                    prior = minimum(absolute(rest), certain)
                    prior = with_sign(certain, belief) if done[np.uintp(device)] else with_sign(prior, rest)
                    store(scratch, priors + stream * vectors + vector, prior)
                    store(scratch, rests + stream * vectors + vector, rest)
        for vector in range(vectors):
            store(scratch, 0, broadcast(np.int16(0)))
            for stream in range(streams):
                prior = load(scratch, priors + stream * vectors + vector)
                for zero in range(1 << stream):
                    store(scratch, zero + (1 << stream), add(load(scratch, zero), prior))
            row = (block * vectors + vector) * hypotheses
            for hypothesis in range(hypotheses):
                store(scratch, hypothesis, add(load(scratch, hypothesis), load(costs, row + hypothesis)))
            for stream in range(streams - 1, -1, -1):  # each is summed out once its own ratio is known
                half = 1 << stream
                if_zero, if_one = load(scratch, 0), load(scratch, half)
                store(scratch, 0, _either(if_zero, if_one))
                for low in range(1, half):
                    a, b = load(scratch, low), load(scratch, low + half)
                    if_zero, if_one = _either(if_zero, a), _either(if_one, b)
                    store(scratch, low, _either(a, b))
                news = subtract(subtract(if_one, if_zero), load(scratch, priors + stream * vectors + vector))
                store(heard, (block * streams + stream) * vectors + vector, news)
        for device in range(len(done)):
            for bit in range(0 if done[np.uintp(device)] else width):
                stream, home = device * width + bit, (device * COLUMNS + bit * blocks + block) * SPAN
                for vector in range(vectors - 1, -1, -1):
                    news = load(heard, (block * streams + stream) * vectors + vector)
                    belief = add(load(scratch, rests + stream * vectors + vector), news)
                    store_twice(beliefs, home + vector * LANES, size, belief)


@numba.njit(nogil=True, cache=True)
def _clear(rows: Rows) -> None:
    for row in range(len(rows)):
        store(rows, row, broadcast(np.int16(0)))


@numba.njit(nogil=True, cache=True)
def decode_jointly(
    graph: Graph,
    signals: Complexes,
    noise_power: Reals,
    alphabet: Complexes,
    width: int,
    spreading: int,
    iterations: int,
) -> tuple[Rows, Flags]:
    """The ``(frames, devices, message bits)`` beliefs, and for each device whether its checks all hold."""
    frames, devices, size = len(signals), signals.shape[1] - 1, graph.size
    vectors, streams, columns = (size + LANES - 1) // LANES, devices * width, COLUMNS + 1 - len(graph.layers)
    costs = empty_rows(COLUMNS // width * vectors << streams)
    beliefs, heard = empty_rows(devices * COLUMNS * COLUMN_ROWS), empty_rows(devices * COLUMNS * vectors)
    messages = empty_rows(devices * vectors * len(graph.homes))
    scratch = empty_rows((1 << streams) + (2 * streams + 1) * vectors)
    results, passed = np.empty((frames, devices, columns * size), np.int16), np.zeros((frames, devices), np.bool_)
    for frame in range(frames):
        measure_costs(signals[frame], noise_power[frame], alphabet, size, spreading, costs)
        _clear(beliefs)
        _clear(heard)
        _clear(messages)
        done, left = passed[frame], devices
        for _ in range(iterations):
            _detect(graph, costs, width, done, beliefs, heard, scratch)
            for device in range(devices):
                if not done[device]:
                    update_layers(graph, beliefs, messages, device, scratch)
                    done[device] = checks_hold(graph, beliefs, device)
                    left -= done[device]
            if not left:
                break
        for device in range(devices):
            for column in range(columns):
                source = beliefs.ravel()[device * COLUMNS * SPAN + graph.unshifted[column] :]
                out = results[frame, device, column * size :]
                for n in range(size):
                    out[n] = source[n]
    return results, passed
