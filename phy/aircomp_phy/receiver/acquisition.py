"""Find frames at unknown times in a stream of samples, and take out the carrier offset that their slots share."""

import numpy as np
import scipy.ndimage
import scipy.signal

from ..frame import ofdm, reference
from ..frame.trigger import LEAD, Trigger
from ..support.arrays import Complexes, Integers, Reals, power

_PIECES = 4
"""A preamble is matched in pieces whose phases do not matter, so that an offset of 100 kHz loses little."""
_THRESHOLD = 0.11
"""The share of a window's energy that must match. Noise or data reach it once in about 10^9 samples."""
_SLACK = 12
"""Samples by which a slot may come before or after the middle of all the arrivals."""
_MIDDLE = reference.LONG_GUARD // 2 - LEAD
"""The delay at which the receiver has the most room on either side."""


def reach(trigger: Trigger) -> int:
    """How many samples on either side of a frame's start decide whether `find_frames` finds it."""
    return 3 * trigger.data_start


def find_frames(stream: Complexes, trigger: Trigger) -> Integers:
    """Where the period of each frame starts, to within a few samples. It may be just before the stream does."""
    margin = trigger.data_start
    match = scipy.ndimage.maximum_filter1d(_match(np.pad(stream, (margin, 2 * margin))), 2 * _SLACK + 1)
    by_slot = np.stack([match[trigger.preamble_start(slot) :][: len(stream) + margin] for slot in trigger.active])
    score = by_slot.sum(axis=0) * (by_slot.min(axis=0) > _THRESHOLD)
    return scipy.signal.find_peaks(score, distance=margin)[0] - margin - _MIDDLE


def _match(stream: Complexes) -> Reals:
    """For each window of 320 samples, the share of its energy that looks like a preamble."""
    count = len(stream) - reference.PREAMBLE + 1
    wide, matched = stream.astype(np.complex128), np.zeros(count)
    for number, piece in enumerate(np.split(reference.preamble(), _PIECES)):
        correlation = scipy.signal.oaconvolve(wide, piece[::-1].conj(), "valid")
        matched += power(correlation[number * len(piece) :][:count]) / power(piece).sum()
    energy = scipy.signal.oaconvolve(power(wide), np.ones(reference.PREAMBLE), "valid")
    return matched / np.maximum(energy, 1e-12 * energy.max() + np.finfo(float).tiny)


def carrier_offsets(frames: Complexes, trigger: Trigger) -> Reals:
    """Each frame's offset in Hz, up to 625 kHz: coarse from the short fields, then fine from the long ones."""

    def turn(first: int, count: int, lag: int) -> Complexes:
        starts = np.array([trigger.preamble_start(slot) for slot in trigger.active]) + _MIDDLE + first
        times = np.add.outer(starts, np.arange(count)).ravel()
        return (frames[:, times + lag] * frames[:, times].conj()).sum(axis=-1)

    short, long = reference.SHORT_PERIOD, ofdm.FFT_SIZE
    coarse = np.angle(turn(short, reference.FIELD - 3 * short, short)) / short
    fine = np.angle(turn(reference.FIELD + short, long, long) * np.exp(-1j * coarse * long)) / long
    return (coarse + fine) * ofdm.SAMPLE_RATE_HZ / (2 * np.pi)


def cut_frames(stream: Complexes, starts: Integers, trigger: Trigger) -> tuple[Complexes, Reals]:
    """The ``(frames, period)`` samples from these starts, at unit peak and without their offsets, and those in Hz."""
    times = np.arange(trigger.period)
    frames = np.pad(stream, trigger.period)[np.add.outer(starts + trigger.period, times)].astype(np.complex128)
    frames /= np.maximum(np.abs(frames).max(axis=-1, keepdims=True), np.finfo(float).tiny)
    offsets_hz = carrier_offsets(frames, trigger)
    frames *= np.exp(-2j * np.pi / ofdm.SAMPLE_RATE_HZ * np.outer(offsets_hz, times))
    return frames.astype(np.complex64), offsets_hz
