"""Find each slot's preamble near the time that the trigger set, and place the FFT window."""

from dataclasses import dataclass

import numpy as np

from ..frame import ofdm, reference
from ..frame.trigger import LEAD, TRAIL, Trigger
from ..support.arrays import Complexes, Flags, Integers, Reals, phasor, power
from ..support.simd.matrix import Matrix
from .peaks import refined_peak

_DELAYS = np.arange(-LEAD, reference.LONG_GUARD - LEAD + 1, 0.25)
"""The arrivals searched, in samples: those that the long field's guard keeps free of interference."""
_MATCHED_FILTERS = Matrix(ofdm.delay_ramp(_DELAYS).conj().T)
_UNDO_TRAINING = reference.LONG_GRID[ofdm.USED] * ofdm.delay_ramp(np.array(-LEAD))
_THRESHOLD = 12.0
"""The matched filter's peak over its noise. Noise alone passes it about once in a thousand slots."""
_QUIETEST = 1e-9
"""The least noise assumed, relative to the signal, so that noiseless samples divide safely."""


@dataclass(frozen=True)
class Preambles:
    """What the long training fields show, for ``(frames, active slots)``.

    ``response`` adds an axis of 52 subcarriers: the least-squares channel, averaged over both training symbols.
    ``delays`` are those of the strongest path, in samples. ``noise_power`` is one a frame.
    """

    response: Complexes
    delays: Reals
    found: Flags
    noise_power: Reals


def read_preambles(samples: Complexes, trigger: Trigger) -> Preambles:
    """Measure the preambles in ``(frames, period)`` samples."""
    starts = np.array([trigger.preamble_start(slot) for slot in trigger.active])
    starts += reference.FIELD + reference.LONG_GUARD - LEAD
    windows = np.add.outer(starts, [0, ofdm.FFT_SIZE]).ravel()
    heard = np.concatenate(ofdm.demodulate(samples, np.tile(windows, (len(samples), 1))), axis=-1)
    heard *= _UNDO_TRAINING
    first, second = heard[:, 0::2], heard[:, 1::2]
    response = (first + second) / 2

    # The two symbols differ by noise and by the carrier's turn, which takes half a degree of freedom.
    turn = phasor(np.angle((second * first.conj()).sum(axis=-1, keepdims=True)))
    noise_power = power(second - turn * first).sum(axis=-1).mean(axis=-1) / (2 * len(ofdm.USED) - 1)
    noise_power += _QUIETEST * power(response).mean(axis=(1, 2)) + np.finfo(np.float32).tiny
    return locate(response, noise_power)


def locate(response: Complexes, noise_power: Reals) -> Preambles:
    """Find the strongest path of each least-squares response, which holds half of ``noise_power``."""
    matched = np.abs(_MATCHED_FILTERS.times(response))
    found = matched.max(axis=-1) ** 2 > _THRESHOLD * len(ofdm.USED) * noise_power[:, None] / 2
    delays = np.interp(refined_peak(matched), np.arange(len(_DELAYS)), _DELAYS)
    return Preambles(response, delays, found, noise_power)


def trusted_delays(preambles: Preambles) -> Reals:
    """The delays that place the window. Of many slots each is faint, and one that is not found counts as on time."""
    return preambles.delays if preambles.found.shape[1] <= len(ofdm.PILOTS) else preambles.delays * preambles.found


def place_windows(delays: Reals) -> Integers:
    """For each frame, the FFT window's offset in samples from where an undelayed symbol's body starts.

    A window is clean when it starts no later than the earliest slot's body, and no earlier than the latest
    slot's prefix. What room there is goes mostly after the arrivals, where echoes trail.
    """
    earliest, latest = delays.min(axis=-1), delays.max(axis=-1)
    room = ofdm.PREFIX - (latest - earliest)
    return np.clip(np.rint(earliest - 0.4 * room), -ofdm.PREFIX, TRAIL).astype(np.intp)
