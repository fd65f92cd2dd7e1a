"""802.11a OFDM: its subcarriers, and the transform between them and time samples.

Both transforms are unitary, so noise has the same power on a sample as on a subcarrier. A *grid* has the 64
FFT bins on its last axis, where a negative subcarrier number is a valid index.
"""

import numpy as np
import scipy.fft

from .arrays import Complexes, Reals, phasor

SAMPLE_RATE_HZ = 20e6
FFT_SIZE = 64
PREFIX = 16
SYMBOL = FFT_SIZE + PREFIX

USED = np.array([k for k in range(-26, 27) if k])
PILOTS = np.array([-21, -7, 7, 21])
DATA = np.setdiff1d(USED, PILOTS)


def modulate(grid: Complexes, out: Complexes | None = None) -> Complexes:
    """Turn a ``(..., symbols, 64)`` grid into ``(..., symbols * 80)`` samples, each symbol after its prefix."""
    *batch, symbols, _ = grid.shape
    if out is None:
        out = np.empty((*batch, symbols * SYMBOL), np.complex64)
    blocks = out.reshape(*batch, symbols, SYMBOL, copy=False)
    blocks[..., PREFIX:] = scipy.fft.ifft(grid, norm="ortho")
    blocks[..., :PREFIX] = blocks[..., -PREFIX:]
    return out


def demodulate(windows: Complexes) -> Complexes:
    """Turn ``(..., 64)`` samples without a prefix into a grid."""
    return scipy.fft.fft(windows, norm="ortho")


def delay_ramp(delays: Reals) -> Complexes:
    """The ``(..., 52)`` factors by which delays, in samples, turn the used subcarriers."""
    return phasor(np.multiply.outer(delays, USED) * (-2 * np.pi / FFT_SIZE))
