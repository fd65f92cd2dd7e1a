"""A device's values to frames of source bits, and decoded frames back to the sum of the values."""

import numpy as np
from numpy.typing import NDArray

from ..coding import crc
from ..coding.quantiser import Quantiser
from ..support.arrays import Bits, Integers, Reals
from ..support.seeds import Draws
from . import numbering
from .trigger import Trigger


def split(values: NDArray, trigger: Trigger) -> NDArray:
    """Arrange a flat array as ``(frames, values_per_frame)``, with zeros to fill the last frame."""
    return np.pad(values, (0, -len(values) % trigger.values_per_frame)).reshape(-1, trigger.values_per_frame)


def to_source_bits(values: Reals, trigger: Trigger, draws: Draws) -> Bits:
    """Turn ``(frames, values_per_frame)`` values into ``(frames, source_bits)`` bits, CRC included."""
    quantiser = Quantiser(trigger)
    payload = quantiser.to_bits(quantiser.levels(values, draws)).reshape(len(values), -1)
    frames = np.zeros((len(values), trigger.source_bits), np.uint8)
    frames[:, : payload.shape[1]] = payload
    if trigger.frame_numbers:
        numbering.stamp(frames, draws.numbers, trigger)
    if trigger.checked:
        crc.seal(frames)
    return frames


def to_total(device_bits: Bits, trigger: Trigger) -> Reals:
    """Turn ``(devices, frames, source_bits)`` decoded bits into ``(frames, values_per_frame)`` totals."""
    shape = (*device_bits.shape[:2], trigger.values_per_frame, trigger.bits)
    return Quantiser(trigger).total(device_bits[..., : shape[2] * shape[3]].reshape(shape))


def sum_errors(decoded: Bits, sent: Bits) -> Integers:
    """For each frame of ``(devices, frames, source_bits)`` bits, how many per-bit sums differ."""
    return np.count_nonzero(decoded.sum(axis=0, dtype=np.uint8) != sent.sum(axis=0, dtype=np.uint8), axis=-1)
