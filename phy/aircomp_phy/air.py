"""The emulator: each waveform through its channel in the time domain, then the sum, then noise."""

from collections.abc import Mapping, Sequence

import numba
import numpy as np

from .arrays import Complexes, Integers, Reals
from .channel import PRECURSOR, Channels
from .ofdm import SAMPLE_RATE_HZ
from .waveform import Waveform

_BLOCK = 128


@numba.njit(nogil=True, cache=True, fastmath=True)
def _add_arrival(received: Reals, samples: Integers, taps: Complexes, radians_per_sample: Reals) -> None:
    """Add ``samples``, filtered by ``taps`` and then turned, to ``received``. Both hold I and Q in turn."""
    length = samples.shape[1] // 2
    history = taps.shape[1]
    sent_i = np.zeros(history + length + PRECURSOR, np.float32)
    sent_q = np.zeros(history + length + PRECURSOR, np.float32)
    faded_i, faded_q = np.empty(length, np.float32), np.empty(length, np.float32)
    ramp_i, ramp_q = np.empty(_BLOCK, np.float32), np.empty(_BLOCK, np.float32)
    for frame in range(len(samples)):
        source, to_i, to_q = samples[frame], sent_i[history:], sent_q[history:]
        for n in range(length):
            to_i[n], to_q[n] = source[2 * n], source[2 * n + 1]
            faded_i[n] = faded_q[n] = 0

        for index in range(history):
            tap = taps[frame, index]
            if tap != 0:
                late_i, late_q = sent_i[history + PRECURSOR - index :], sent_q[history + PRECURSOR - index :]
                for n in range(length):
                    faded_i[n] += tap.real * late_i[n] - tap.imag * late_q[n]
                    faded_q[n] += tap.real * late_q[n] + tap.imag * late_i[n]

        # The carrier's turn is that of a block's start times a short ramp, which spares a sine for each sample.
        step, turn = np.exp(1j * radians_per_sample[frame]), 1 + 0j
        for n in range(_BLOCK):
            ramp_i[n], ramp_q[n] = turn.real, turn.imag
            turn *= step
        step, turn = turn, 1 + 0j
        for start in range(0, length, _BLOCK):
            base, out = np.complex64(turn), received[frame, 2 * start :]
            block_i, block_q = faded_i[start:], faded_q[start:]
            for n in range(min(_BLOCK, length - start)):
                cos = base.real * ramp_i[n] - base.imag * ramp_q[n]
                sin = base.real * ramp_q[n] + base.imag * ramp_i[n]
                out[2 * n] += block_i[n] * cos - block_q[n] * sin
                out[2 * n + 1] += block_i[n] * sin + block_q[n] * cos
            turn *= step


def superimpose(
    waveforms: Mapping[int, Waveform],
    channels: Channels,
    noise_power: float,
    randoms: Sequence[np.random.Generator],
) -> Complexes:
    """The ``(frames, period)`` samples at the server's antenna, for waveforms by slot and a generator a frame."""
    frames, period, _ = next(iter(waveforms.values())).samples.shape
    received = np.empty((frames, 2 * period), np.float32)
    for random, row in zip(randoms, received, strict=True):
        random.standard_normal(dtype=np.float32, out=row)
    received *= np.float32(np.sqrt(noise_power / 2))
    for slot, waveform in sorted(waveforms.items()):
        samples = np.ascontiguousarray(waveform.samples).reshape(frames, 2 * period)
        samples.flags.writeable = False  # Messages give read-only arrays: one compiled version serves both.
        taps = channels.taps[:, slot] * waveform.gains[:, None]
        _add_arrival(received, samples, taps, channels.cfo_hz[:, slot] * (2 * np.pi / SAMPLE_RATE_HZ))
    return received.view(np.complex64)
