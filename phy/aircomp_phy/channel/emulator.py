"""The emulator: each waveform through its channel in the time domain, then the sum, then noise."""

from collections.abc import Mapping

import numpy as np

from ..frame.ofdm import SAMPLE_RATE_HZ
from ..frame.waveform import Waveform
from ..support.arrays import Complexes, Integers, Reals
from ..support.kernel_cache import kernel
from ..support.seeds import Draws, Stream
from ..support.simd.complexes import LANES, add, broadcast, load, multiply, store
from .channels import PRECURSOR, Channels


def noise_power(snr_db: float, devices: int) -> float:
    """The noise power on a subcarrier when ``devices`` arrive with unit power each.

    This is the one place where an SNR becomes a noise power.

    >>> noise_power(10, devices=2)
    0.2
    """
    return devices / 10 ** (snr_db / 10)


def superimpose(waveforms: Mapping[int, Waveform], channels: Channels, noise_power: float, draws: Draws) -> Complexes:
    """The ``(frames, period)`` samples at the server's antenna, for waveforms by slot.

    Each frame has its own channel, so an echo that outlasts its frame's period is cut off there.
    """
    frames, period = len(draws.numbers), next(iter(waveforms.values())).samples.shape[1]
    if period % LANES or len(channels.taps) != frames:
        raise ValueError(f"the emulator needs a channel for each frame, and a period in multiples of {LANES}")
    received = draws.gaussian(Stream.NOISE, period, noise_power)
    for slot, waveform in sorted(waveforms.items()):
        samples = np.ascontiguousarray(waveform.samples).reshape(frames, 2 * period)
        samples.flags.writeable = False  # Messages give read-only arrays: one compiled version serves both.
        taps = channels.taps[:, slot] * waveform.gains[:, None]
        _add_arrival(received, samples, taps, channels.cfo_hz[:, slot] * (2 * np.pi / SAMPLE_RATE_HZ))
    return received


@kernel()
def _add_arrival(received: Complexes, samples: Integers, taps: Complexes, radians_per_sample: Reals) -> None:
    """Add ``samples``, which hold I and Q in turn, filtered by ``taps`` and then turned, to ``received``."""
    period, history = received.shape[1], taps.shape[1]
    sent = np.zeros(history + period + PRECURSOR, np.complex64)
    sent_parts = sent[history:].view(np.float32)
    ramp = np.empty(LANES, np.complex64)
    for frame in range(len(received)):
        source, out = samples[frame], received[frame]
        for n in range(2 * period):
            sent_parts[n] = source[n]
        for n in range(LANES):
            ramp[n] = np.exp(1j * radians_per_sample[frame] * n)
        turn, step = load(ramp, 0), broadcast(np.complex64(np.exp(1j * radians_per_sample[frame] * LANES)))
        first, last = 0, history
        while first < last and taps[frame, first] == 0:
            first += 1
        while first < last and taps[frame, last - 1] == 0:
            last -= 1
        for n in range(0, period, LANES):
            faded = broadcast(np.complex64(0))
            for tap in range(first, last):
                faded = add(faded, multiply(load(sent, history + PRECURSOR + n - tap), broadcast(taps[frame, tap])))
            store(out, n, add(load(out, n), multiply(faded, turn)))
            turn = multiply(turn, step)
