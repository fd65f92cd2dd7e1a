"""Channel estimators. Each gives a slot's channel as a response over subcarriers times a turn over symbols."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..frame import ofdm
from ..settings import LinkSettings
from ..support.arrays import Complexes, Reals, phasor, power
from ..support.simd.matrix import Matrix
from .detection import Preambles
from .peaks import refined_peak

PILOT_COLUMNS = slice(len(ofdm.DATA), None)

_SPREADS = (0.0, 0.15, 0.7, 3.0)
"""The delay spreads, in samples, that `fitted` chooses between. 0 is a single path."""
_WIDEST_OFFSET_HZ = 1.1 * LinkSettings.definitions()["max-cfo-hz"].high


@dataclass(frozen=True)
class Estimate:
    """``response`` is ``(frames, slots, 52)`` and ``turns`` is ``(frames, slots, symbols)``.

    ``error_power``, ``(frames, slots)``, is the expected squared error of their product. ``drift``, shaped as
    ``response``, multiplies it once more in each symbol after the first.
    """

    response: Complexes
    turns: Complexes
    error_power: Reals
    drift: Complexes | None = None


def _correlate_pilots(response: Complexes, heard: Complexes, sent: Reals) -> Complexes:
    """For each frame, slot and symbol, the slot's own pilots against what its response predicts."""
    return np.einsum("fstk,fsk->fst", heard[:, None] * sent, response[..., PILOT_COLUMNS].conj())


def least_squares(preambles: Preambles, heard: Complexes, sent: Reals) -> Estimate:
    """The textbook receiver: each subcarrier from its own training, each symbol's phase from its own pilots.

    ``heard`` is the ``(frames, symbols, 4)`` pilot subcarriers, and ``sent`` the ``(slots, symbols, 4)`` pilots.
    """
    turns = phasor(np.angle(_correlate_pilots(preambles.response, heard, sent)))
    # Two training symbols leave half the noise, and the phase from four pilots' power about a sixth more.
    error_power = preambles.noise_power[:, None] * np.full(len(sent), 2 / 3, np.float32)
    return Estimate(preambles.response, turns, error_power)


def fitted(preambles: Preambles, heard: Complexes, sent: Reals) -> Estimate:
    """Few parameters for many samples: a delay profile for the training, and one phase line for all pilots."""
    response, error_power = fit_response(preambles)
    return Estimate(response, fit_phase_line(_correlate_pilots(response, heard, sent), sent), error_power)


@functools.cache
def _profile_modes() -> tuple[Reals, Matrix, Matrix]:
    """Eigenvalues of the subcarriers' correlation for each spread, and the ways into its eigenvectors and back.

    Power falls exponentially after the strongest path, and twice as fast before it.
    """
    spacing = np.subtract.outer(ofdm.USED, ofdm.USED) * (2 * np.pi / ofdm.FFT_SIZE)
    decay = 1j * np.multiply.outer(_SPREADS, spacing)
    values, vectors = np.linalg.eigh(1 / ((1 + decay) * (1 - decay / 2)))
    basis = np.hstack(list(vectors))
    return np.where(values > 1e-9, values, 0).astype(np.float32), Matrix(basis.conj()), Matrix(basis.T)


def fit_response(preambles: Preambles) -> tuple[Complexes, Reals]:
    """The linear MMSE response under whichever delay profile makes the training most likely, and its error."""
    values, into_modes, from_modes = _profile_modes()
    ramp = ofdm.delay_ramp(preambles.delays)
    centred = preambles.response * ramp.conj()
    modes = into_modes.times(centred).reshape(*ramp.shape[:2], *values.shape)  # (frames, slots, spreads, 52)

    noise = preambles.noise_power[:, None, None, None] / 2
    signal = np.maximum(power(centred).mean(axis=-1)[..., None, None] - noise, noise / len(ofdm.USED))
    expected = signal * values + noise
    surprise = (power(modes) / expected + np.log(expected)).sum(axis=-1)
    chosen = np.arange(len(_SPREADS)) == surprise.argmin(axis=-1, keepdims=True)

    trust = chosen[..., None] * (1 - noise / expected)
    response = from_modes.times((trust * modes).reshape(*ramp.shape[:2], -1)) * ramp
    return response, (trust * noise).sum(axis=(2, 3)) / len(ofdm.USED)


def fit_phase_line(correlations: Complexes, sent: Reals) -> Complexes:
    """The steady turn that best explains each symbol's pilots: the peak of their periodogram.

    Where a slot has no pilot in some symbols, the periodogram repeats, and only a possible offset is taken.
    """
    symbols = np.arange(correlations.shape[-1])
    size = 4 << len(symbols).bit_length()
    periodogram = np.abs(scipy.fft.fft(correlations, size))
    if not sent.any(axis=-1).all():
        periodogram *= np.abs(scipy.fft.fftfreq(size, ofdm.SYMBOL / ofdm.SAMPLE_RATE_HZ)) <= _WIDEST_OFFSET_HZ
    cycles = refined_peak(periodogram) / size
    line = phasor(2 * np.pi * (cycles[..., None] * symbols % 1))
    return line * phasor(np.angle((correlations * line.conj()).sum(axis=-1, keepdims=True)))
