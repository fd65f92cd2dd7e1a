"""How much of each window of a stream looks like a preamble, whatever its DC, its carrier and its spectrum's side."""

import numba
import numpy as np

from ..frame import reference
from ..support.arrays import Complexes, Reals, peak, power

_PIECE = 32
"""A preamble is matched in ten pieces whose phases do not matter, so that an offset of 250 kHz loses only 2.4 dB.

The short field is one piece five times. The long field is its symbol's second half and its first half in turn.
"""
_TILE = 2048
"""Windows that share a mean and a scale, and stay in the nearest cache."""
_UNROLLED = 8

_PIECES = reference.preamble().reshape(-1, _PIECE)[[0, 5, 6]]
_PIECES = (_PIECES / np.sqrt(power(_PIECES).sum(axis=-1, keepdims=True))).astype(np.complex64)


def match(stream: Complexes) -> Reals:
    """For each window of 320 samples, the share of its energy that fits: negative where a mirror image fits better."""
    return _match(np.ascontiguousarray(stream, np.complex64).view(np.float32), _PIECES)


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _match(parts: Reals, pieces: Complexes) -> Reals:
    shares = np.empty(len(parts) // 2 - reference.PREAMBLE + 1, np.float32)
    room = _TILE + reference.PREAMBLE
    tile, sums = np.zeros(2 * room, np.float32), np.zeros((2, 2 * room), np.float32)
    fits, energies = np.zeros((2 * len(pieces), room), np.float32), np.zeros((2, room), np.float32)
    for first in range(0, len(shares), _TILE):
        out = shares[first : first + _TILE]
        length = len(out) + reference.PREAMBLE - 1
        _centre(parts[2 * first : 2 * (first + length)], tile)
        count = length - _PIECE + 1
        for index in range(len(pieces)):
            _fit(tile, pieces[index], sums[0], sums[1], fits[2 * index], fits[2 * index + 1], count)
        each, energy = energies[0], energies[1]
        for n in range(length):
            each[n] = tile[2 * n] * tile[2 * n] + tile[2 * n + 1] * tile[2 * n + 1]
        for n in range(count):
            total = np.float32(0)
            for tap in range(_PIECE):
                total += each[n + tap]
            energy[n] = total
        for n in range(len(out)):
            total, upright, mirrored = np.float32(1e-12), np.float32(0), np.float32(0)
            for piece in range(10):
                kind, at = 0 if piece < 5 else 2 - piece % 2, n + _PIECE * piece
                total += energy[at]
                upright += fits[2 * kind, at]
                mirrored += fits[2 * kind + 1, at]
            out[n] = (upright if upright >= mirrored else -mirrored) / total
    return shares


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _centre(parts: Reals, tile: Reals) -> None:
    """Copy I and Q, scaled to a peak of 1 and without their means."""
    scale, count = np.float32(1) / max(peak(parts), np.float32(1e-36)), len(parts) // 2
    i = q = np.float32(0)
    for n in range(count):
        tile[2 * n], tile[2 * n + 1] = parts[2 * n] * scale, parts[2 * n + 1] * scale
    for n in range(count):
        i += tile[2 * n]
        q += tile[2 * n + 1]
    i, q = i / np.float32(count), q / np.float32(count)
    for n in range(count):
        tile[2 * n], tile[2 * n + 1] = tile[2 * n] - i, tile[2 * n + 1] - q


@numba.njit(nogil=True, cache=True, fastmath=True)
def _fit(tile: Reals, piece: Complexes, a: Reals, b: Reals, upright: Reals, mirrored: Reals, count: int) -> None:
    """With a and b the correlations with the piece's real and imaginary part: ``|a - jb|^2`` and ``|a + jb|^2``."""
    a[:], b[:] = 0, 0
    for first in range(0, _PIECE, _UNROLLED):
        x = tile[2 * first :]
        p0, p1, p2, p3, p4, p5, p6, p7 = piece[first : first + _UNROLLED]
        for n in range(2 * count):
            x0, x1, x2, x3, x4, x5, x6, x7 = (
                x[n],
                x[n + 2],
                x[n + 4],
                x[n + 6],
                x[n + 8],
                x[n + 10],
                x[n + 12],
                x[n + 14],
            )
            real = x0 * p0.real + x1 * p1.real + x2 * p2.real + x3 * p3.real
            imag = x0 * p0.imag + x1 * p1.imag + x2 * p2.imag + x3 * p3.imag
            a[n] += real + x4 * p4.real + x5 * p5.real + x6 * p6.real + x7 * p7.real
            b[n] += imag + x4 * p4.imag + x5 * p5.imag + x6 * p6.imag + x7 * p7.imag
    for n in range(count):
        ai, aq, bi, bq = a[2 * n], a[2 * n + 1], b[2 * n], b[2 * n + 1]
        upright[n] = (ai + bq) * (ai + bq) + (aq - bi) * (aq - bi)
        mirrored[n] = (ai - bq) * (ai - bq) + (aq + bi) * (aq + bi)
