"""Two devices' values through a channel of your own, without Flower or torch: ``python examples/own_channel.py``."""

import numpy as np

from aircomp_phy import Trigger, receive_total, transmit

SAMPLE_RATE_HZ = 20e6
random = np.random.default_rng(0)


def channel(frames: np.ndarray, echo_delay: int, offset_hz: float) -> np.ndarray:
    """A soft-limiting amplifier, a direct path with one echo, and a CFO."""
    signal = frames.ravel()
    signal = signal / (1 + (np.abs(signal) / 3) ** 4) ** 0.25
    signal = signal + 0.4j * np.pad(signal, (echo_delay, 0))[:-echo_delay]
    turns = random.random() + offset_hz * np.arange(len(signal)) / SAMPLE_RATE_HZ
    return (signal * np.exp(2j * np.pi * turns)).reshape(frames.shape)


values = random.uniform(-1, 1, (2, 5000))
trigger = Trigger(slots=2, values=5000, bits=10, signatures=True, frame_check="keep")
first, second = (transmit(values[slot], trigger, slot).waveform.to_complex() for slot in (0, 1))

samples = channel(first, echo_delay=3, offset_hz=1500) + channel(second, echo_delay=6, offset_hz=-800)
samples += random.normal(0, 0.2, (*samples.shape, 2)) @ [1, 1j]

result = receive_total(samples, trigger)
print(f"{result.report.frames_failed} of {result.report.frames} frames failed their check")
print(f"largest error in the sum {np.abs(result.total - values.sum(axis=0)).max():.4f}")
