"""The estimator for real radios: `fitted`, and then each slot's sampling clock and wandering phase from its pilots."""

import functools

import numpy as np
import scipy.fft

from ..frame import ofdm, reference
from ..support.arrays import Complexes, Reals, phasor, power
from ..support.kernel_cache import kernel
from ..support.simd.complexes import LANES, broadcast, load, multiply, store
from .detection import Preambles
from .estimators import PILOT_COLUMNS, Estimate, fit_phase_line, fit_response

_USUAL_CLOCK_ERROR = 30e-6
"""The RMS that is expected of a slot's clock. Faint pilots leave the estimate near zero."""
_ITERATIONS = 2
_WIDTHS = (10.0, 4.0, 1.6)
"""Of the Gaussian windows, in symbols, over which a wandering phase may be averaged."""
_EVIDENCE = 2.0
"""The log-likelihood by which a window must beat the straight line."""
_RADIANS_PER_SAMPLE = (2 * np.pi / ofdm.FFT_SIZE * ofdm.USED).astype(np.float32)


def tracking(preambles: Preambles, heard: Complexes, sent: Reals) -> Estimate:
    """A clock that is off by e has turned subcarrier k by ``2 pi k e t / 64``, t samples after its training."""
    response, error_power = fit_response(preambles)
    pilots = heard[:, None] * sent * response[:, :, None, PILOT_COLUMNS].conj()  # (frames, slots, symbols, 4)
    noise = (preambles.noise_power + error_power.sum(axis=-1))[:, None]

    later_preambles = reference.PREAMBLE * np.arange(len(sent))[::-1]
    first_symbol = (later_preambles + ofdm.FFT_SIZE + ofdm.PREFIX + ofdm.FFT_SIZE // 2).astype(np.float32)
    times = first_symbol[:, None] + ofdm.SYMBOL * np.arange(sent.shape[1], dtype=np.float32)
    levers = times[..., None] * _RADIANS_PER_SAMPLE[PILOT_COLUMNS]
    clocks = _fit_clocks(pilots, levers, power(response[:, :, None, PILOT_COLUMNS]) * sent**2, noise, sent)

    correlations = np.einsum("fstk,fstk->fst", pilots, phasor(-clocks[..., None, None] * levers))
    line = fit_phase_line(correlations, sent)
    turns = line * _follow_phase(correlations * line.conj(), noise)
    response = response * phasor((clocks * first_symbol)[..., None] * _RADIANS_PER_SAMPLE)
    return Estimate(response, turns, error_power, phasor(clocks[..., None] * ofdm.SYMBOL * _RADIANS_PER_SAMPLE))


def _fit_clocks(pilots: Complexes, levers: Reals, weights: Reals, noise: Reals, sent: Reals) -> Reals:
    """Newton's method for the ``(frames, slots)`` clock errors, under a Gaussian prior.

    A turn that all pilots share belongs to the carrier, so only each lever's distance from their mean counts.
    """
    by_pilot = np.einsum("fstk->fsk", weights)
    middle = by_pilot @ _RADIANS_PER_SAMPLE[PILOT_COLUMNS] / np.maximum(by_pilot.sum(axis=-1), 1e-30)
    arms = levers - levers[..., -1:] / _RADIANS_PER_SAMPLE[-1] * middle[..., None, None]
    prior = noise.astype(np.float64) / (2 * _USUAL_CLOCK_ERROR**2)
    curvature = np.einsum("fstk,fstk->fs", weights * arms, arms) + prior
    line = fit_phase_line(np.einsum("fstk->fst", pilots), sent)
    left, clocks = pilots * line.conj()[..., None], np.zeros(curvature.shape, np.float32)
    for _ in range(_ITERATIONS):
        slope = np.einsum("fstk,fstk->fs", (left * phasor(-clocks[..., None, None] * arms)).imag, arms)
        clocks += (slope - prior * clocks) / curvature
    return clocks


def _follow_phase(left: Complexes, noise: Reals) -> Complexes:
    """What the line leaves of the phase, averaged over the window that best predicts each symbol from the others."""
    symbols = left.shape[-1]
    windows = _windows(symbols)
    smooth = scipy.fft.ifft(scipy.fft.fft(left, windows.shape[-1]) * windows[:, None, None])[..., :symbols]
    scores = (left * _direction(smooth - left).conj()).real.sum(axis=-1)
    turns = np.take_along_axis(smooth, scores.argmax(axis=0)[None, ..., None], axis=0)[0]
    wanders = scores.max(axis=0) > left.real.sum(axis=-1) + _EVIDENCE * noise / 2
    return np.where(wanders[..., None], _direction(turns), np.complex64(1))


@functools.cache
def _windows(symbols: int) -> Reals:
    """Their spectra, on enough points that a frame's end does not wrap onto its start. Each has a peak of 1."""
    size = 1 << (symbols + 4 * int(max(_WIDTHS))).bit_length()
    distances = scipy.fft.fftfreq(size, 1 / size)
    return scipy.fft.fft(np.exp(-0.5 * np.square(distances / np.c_[list(_WIDTHS)]))).real.astype(np.float32)


def _direction(values: Complexes) -> Complexes:
    return values * (1 / np.maximum(np.abs(values), np.float32(1e-30)))


@kernel()
def add_drift(h: Complexes, drift: Complexes) -> None:
    """``h[slot, frame, symbol] *= drift[frame, slot, :48] ** symbol``."""
    slots, frames, symbols, points = h.shape
    for slot in range(slots):
        for frame in range(frames):
            steps, row = drift[frame, slot], h[slot, frame].ravel()
            for first in range(0, points, LANES):
                step, turn = load(steps, first), broadcast(np.complex64(1))
                for n in range(first, symbols * points, points):
                    store(row, n, multiply(load(row, n), turn))
                    turn = multiply(turn, step)
