"""How much of each window of a stream looks like a preamble, whatever its DC, its carrier and its spectrum's side."""

import numba
import numpy as np

from ..frame import reference
from ..support.arrays import Complexes, Reals, peak, power
from ..support.kernel_cache import kernel

_PIECE = 32
"""A preamble is matched in ten pieces whose phases do not matter, so that an offset of 250 kHz loses only 2.4 dB.

The short field is one piece five times. The long field is its symbol's second half and its first half in turn.
"""
_TILE = 4096
"""Windows that share a mean and a scale, and stay in a core's cache."""

_PIECES = reference.preamble().reshape(-1, _PIECE)[[0, 5, 6]]
_PIECES = (_PIECES / np.sqrt(power(_PIECES).sum(axis=-1, keepdims=True))).astype(np.complex64)


def match(stream: Complexes) -> Reals:
    """For each window of 320 samples, the share of its pieces' energy that fits: negative if mirrored they fit better.

    Each piece counts alike, so that a loud one beside silence cannot pass for a preamble.
    """
    return _match(np.ascontiguousarray(stream, np.complex64).view(np.float32), _PIECES)


@kernel(fastmath=True, error_model="numpy")
def _match(parts: Reals, pieces: Complexes) -> Reals:
    shares = np.empty(len(parts) // 2 - reference.PREAMBLE + 1, np.float32)
    room = _TILE + reference.PREAMBLE
    rows = np.zeros((4, room), np.float32)
    i, q, energy, spare = rows[0], rows[1], rows[2], rows[3]
    sums, fits = np.zeros((4, room), np.float32), np.zeros((3, 2, room), np.float32)
    for first in range(0, len(shares), _TILE):
        out = shares[first : first + _TILE]
        length = len(out) + reference.PREAMBLE - 1
        _centre(parts[2 * first : 2 * (first + length)], i[:length], q[:length])
        for n in range(length):
            energy[n] = i[n] * i[n] + q[n] * q[n]
        for n in range(length - 7):
            spare[n] = _sum(energy, n, 4, 1) + _sum(energy, n + 4, 4, 1)
        for n in range(length - _PIECE + 1):
            energy[n] = np.float32(1) / (_sum(spare, n, 4, 8) + np.float32(1e-12))
        for kind in range(3):
            _fit(i, q, pieces[kind], energy, sums, fits[kind], length - _PIECE + 1)
        for side in range(2):
            short, guard, other, fit = fits[0, side], fits[1, side], fits[2, side], sums[side]
            for n in range(len(out)):
                fit[n] = _sum(short, n, 5, 32) + _sum(guard, n + 160, 3, 64) + _sum(other, n + 192, 2, 64)
        upright, mirrored = sums[0], sums[1]
        for n in range(len(out)):
            out[n] = (upright[n] if upright[n] >= mirrored[n] else -mirrored[n]) * np.float32(0.1)
    return shares


@numba.njit(inline="always")
def _sum(values: Reals, first: int, count: int, stride: int) -> np.float32:
    total = np.float32(0)
    for n in range(count):
        total += values[np.uint64(first + n * stride)]
    return total


@kernel(fastmath=True, error_model="numpy")
def _centre(parts: Reals, i: Reals, q: Reals) -> None:
    """Part I from Q, scaled to a peak of 1 and without their means."""
    scale = np.float32(1) / max(peak(parts), np.float32(1e-36))
    for n in range(len(i)):
        i[n], q[n] = parts[2 * n] * scale, parts[2 * n + 1] * scale
    for part in (i, q):
        mean = _sum(part, 0, len(part), 1) / np.float32(len(part))
        for n in range(len(part)):
            part[n] -= mean


@kernel(fastmath=True)
def _fit(i: Reals, q: Reals, piece: Complexes, scales: Reals, sums: Reals, fits: Reals, count: int) -> None:
    """The power of the correlation with a piece, and with its conjugate. The same four real ones make both."""
    ai, bi, aq, bq, upright, mirrored = sums[0], sums[1], sums[2], sums[3], fits[0], fits[1]
    _correlate(i, piece, ai, bi, count)
    _correlate(q, piece, aq, bq, count)
    for n in range(count):
        upright[n] = ((ai[n] + bq[n]) * (ai[n] + bq[n]) + (aq[n] - bi[n]) * (aq[n] - bi[n])) * scales[n]
    for n in range(count):
        mirrored[n] = ((ai[n] - bq[n]) * (ai[n] - bq[n]) + (aq[n] + bi[n]) * (aq[n] + bi[n])) * scales[n]


@kernel(fastmath=True)
def _correlate(signal: Reals, piece: Complexes, with_real: Reals, with_imag: Reals, count: int) -> None:
    """Eight taps a pass, which then stay in registers while the loop over samples runs in vectors."""
    for n in range(count):
        with_real[n] = with_imag[n] = 0
    for first in range(0, _PIECE, 8):
        x = signal[first:]
        p0, p1, p2, p3, p4, p5, p6, p7 = piece[first : first + 8]
        for n in range(count):
            x0, x1, x2, x3, x4, x5, x6, x7 = x[n], x[n + 1], x[n + 2], x[n + 3], x[n + 4], x[n + 5], x[n + 6], x[n + 7]
            real = x0 * p0.real + x1 * p1.real + x2 * p2.real + x3 * p3.real
            imag = x0 * p0.imag + x1 * p1.imag + x2 * p2.imag + x3 * p3.imag
            with_real[n] += real + x4 * p4.real + x5 * p5.real + x6 * p6.real + x7 * p7.real
            with_imag[n] += imag + x4 * p4.imag + x5 * p5.imag + x6 * p6.imag + x7 * p7.imag
