"""A device's values to frames of source bits, and decoded frames back to the sum of the values."""

import numpy as np
from numpy.typing import NDArray

from ..coding import crc
from ..coding.mid_rise import MidRise
from ..coding.quantiser import Quantiser
from ..coding.soft_values import expected_values
from ..settings import lacks_zero
from ..support.arrays import Bits, Flags, Integers, Reals
from ..support.seeds import Draws
from . import numbering
from .trigger import Trigger


def quantiser_of(trigger: Trigger) -> Quantiser:
    """The levels that a trigger announces."""
    return MidRise(trigger) if lacks_zero(trigger) else Quantiser(trigger)


def split(values: NDArray, trigger: Trigger) -> NDArray:
    """Arrange a flat array as ``(frames, values_per_frame)``, with zeros to fill the last frame."""
    return np.pad(values, (0, -len(values) % trigger.values_per_frame)).reshape(-1, trigger.values_per_frame)


def to_source_bits(values: Reals, trigger: Trigger, draws: Draws) -> Bits:
    """Turn ``(frames, values_per_frame)`` values into ``(frames, source_bits)`` bits, CRC included."""
    quantiser = quantiser_of(trigger)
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
    return quantiser_of(trigger).total(_by_value(device_bits, trigger))


def to_soft_total(device_bits: Bits, confidence: Reals, failed: Flags, trigger: Trigger) -> Reals:
    """As `to_total`, but each device's ``failed`` frames give their `expected_values`."""
    total, quantiser = to_total(device_bits, trigger), quantiser_of(trigger)
    doubtful = failed.any(axis=0)
    total[doubtful] = 0
    for bits, odds, own in zip(_by_value(device_bits, trigger), _by_value(confidence, trigger), failed, strict=True):
        total[doubtful & ~own] += quantiser.total(bits[None, doubtful & ~own])
        if own.any():
            total[own] += expected_values(bits[own], odds[own], quantiser)
    return total


def _by_value(frames: NDArray, trigger: Trigger) -> NDArray:
    shape = (*frames.shape[:2], trigger.values_per_frame, trigger.bits)
    return frames[..., : shape[2] * shape[3]].reshape(shape)


def sum_errors(decoded: Bits, sent: Bits) -> Integers:
    """For each frame of ``(devices, frames, source_bits)`` bits, how many per-bit sums differ."""
    return np.count_nonzero(decoded.sum(axis=0, dtype=np.uint8) != sent.sum(axis=0, dtype=np.uint8), axis=-1)
