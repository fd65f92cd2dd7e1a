"""Find frames at unknown times in a stream, and take out its DC and the carrier offset that their slots share."""

import numpy as np
import scipy.signal

from ..frame import ofdm, reference
from ..frame.trigger import LEAD, TRAIL, Trigger
from ..support.arrays import Complexes, Flags, Integers, Reals, phasor
from .preamble_match import match

_THRESHOLD_ALONE, _THRESHOLD = 0.16, 0.12
"""The share of a window's energy that must match, in a frame of one slot and in each of several.

Noise or data reach the first once in about 10^9 samples, and the second once in 10^5.
"""
_SLACK = 24
"""Samples by which a slot may come before or after the first."""
_MIDDLE = reference.LONG_GUARD // 2 - LEAD
"""The delay at which the receiver has the most room on either side."""


def reach(trigger: Trigger) -> int:
    """How many samples on either side of a frame's start decide whether `find_frames` finds it."""
    return 3 * trigger.data_start


def find_frames(stream: Complexes, trigger: Trigger) -> Integers:
    """Where the period of each frame starts, to within a few samples. It may be just before the stream does."""
    return search(stream, trigger)[0]


def search(stream: Complexes, trigger: Trigger) -> tuple[Integers, Flags]:
    """`find_frames`, and whether each frame's spectrum is mirrored, as it is when I and Q are swapped."""
    margin = trigger.data_start + _SLACK
    signed = match(extend(stream, margin, 2 * margin))
    shares = np.abs(signed)
    places = np.array([trigger.preamble_start(slot) for slot in trigger.active])
    threshold = _THRESHOLD if len(places) > 1 else _THRESHOLD_ALONE

    # Each peak may be the first slot's preamble, and then the others' lie near their places.
    first = places[0] + _SLACK + np.flatnonzero(shares[places[0] + _SLACK :][: len(stream) + margin] > threshold)
    first = first[(shares[first] >= shares[first - 1]) & (shares[first] >= shares[first + 1])]
    expected = first[:, None] + places - places[0]
    late = shares[expected[..., None] + np.arange(-_SLACK, _SLACK + 1)].argmax(axis=-1) - _SLACK
    late[:, 0] = 0
    found = signed[expected + late]

    scores = np.zeros(len(shares))
    scores[first] = np.abs(found).sum(axis=-1) * (np.abs(found).min(axis=-1) > threshold)
    best = np.searchsorted(first, scipy.signal.find_peaks(scores, distance=trigger.data_start)[0])
    middles = first[best] + (late[best].min(axis=-1) + late[best].max(axis=-1)) // 2
    return middles - places[0] - margin - _MIDDLE, found[best].sum(axis=-1) < 0


def extend(stream: Complexes, before: int, after: int) -> Complexes:
    """A stream with silence around it. The silence has the DC of the nearest samples, so that no step arises."""
    ends = [end.mean(dtype=np.complex128) if len(end) else 0 for end in (stream[:2048], stream[-2048:])]
    return np.concatenate([np.full(before, ends[0], stream.dtype), stream, np.full(after, ends[1], stream.dtype)])


def _turns(frames: Complexes, trigger: Trigger) -> tuple[Complexes, Complexes]:
    """For each frame and slot, the correlation over one period of the short field, and over one of the long."""

    def turn(first: int, count: int, lag: int) -> Complexes:
        starts = np.array([trigger.preamble_start(slot) for slot in trigger.active]) + _MIDDLE + first
        times = np.add.outer(starts, np.arange(count))
        return (frames[:, times + lag] * frames[:, times].conj()).sum(axis=-1)

    short, long = reference.SHORT_PERIOD, ofdm.FFT_SIZE
    return turn(short, reference.FIELD - 3 * short, short), turn(reference.FIELD + short, long, long)


def slot_offsets(frames: Complexes, trigger: Trigger) -> Reals:
    """The ``(frames, slots)`` offsets in Hz, up to 625 kHz: coarse from the short field, and fine from the long."""
    return _hertz(*_turns(frames, trigger))


def carrier_offsets(frames: Complexes, trigger: Trigger) -> Reals:
    """The same for each frame, from all its slots together."""
    return _hertz(*(turn.sum(axis=-1) for turn in _turns(frames, trigger)))


def _hertz(short: Complexes, long: Complexes) -> Reals:
    coarse = np.angle(short).astype(np.float64) / reference.SHORT_PERIOD
    fine = np.angle(long * np.exp(-1j * coarse * ofdm.FFT_SIZE)) / ofdm.FFT_SIZE
    return (coarse + fine) * ofdm.SAMPLE_RATE_HZ / (2 * np.pi)


def cut_frames(
    stream: Complexes, starts: Integers, trigger: Trigger, mirrored: Flags | None = None
) -> tuple[Complexes, Reals]:
    """The ``(frames, period)`` samples from these starts, and their carrier offsets in Hz.

    The samples are scaled to a peak near 1, and have neither a DC nor that offset. The ``mirrored`` are turned upright.
    """
    period = trigger.period
    if len(starts) and (starts.min() < 0 or starts.max() + period > len(stream)):
        stream, starts = extend(stream, period, period), starts + period
    frames = np.empty((len(starts), period), np.complex64)
    for frame, start in zip(frames, starts, strict=True):
        frame[:] = stream[start : start + period]
    if mirrored is not None and mirrored.any():
        frames[mirrored] = frames[mirrored].conj()
    parts = frames.view(np.float32)
    parts *= 1 / np.maximum(np.maximum(parts.max(axis=-1), -parts.min(axis=-1)), np.float32(1e-36))[:, None]
    frames -= frames[:, LEAD + _MIDDLE : -TRAIL].mean(axis=-1, keepdims=True)

    offsets_hz = carrier_offsets(frames, trigger)
    radians = -2 * np.pi / ofdm.SAMPLE_RATE_HZ * offsets_hz[:, None]
    coarse = phasor(radians * np.arange(0, period, ofdm.SYMBOL))
    turns = coarse[..., None] * phasor(radians * np.arange(ofdm.SYMBOL))[:, None]
    frames *= turns.reshape(len(frames), coarse.shape[1] * ofdm.SYMBOL)[:, :period]
    return frames, offsets_hz
