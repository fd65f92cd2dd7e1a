"""From a recording to judged sums, a block at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aircomp_phy import LinkSettings, Trigger
from aircomp_phy.access.decoding import decode_frames
from aircomp_phy.frame import numbering
from aircomp_phy.frame.trigger import TRAIL
from aircomp_phy.receiver.acquisition import cut_frames, reach, search
from aircomp_phy.receiver.chain import receive_whole
from aircomp_phy.receiver.observation import shortened
from aircomp_phy.support.arrays import Complexes, Flags, Integers
from aircomp_phy.support.chunks import Chunks

from .causes import Cause, causes_of, signs_of
from .judge import judge
from .stream import Stream

BLOCK = 1 << 18
"""Samples searched at a time."""


@dataclass(frozen=True)
class Found:
    """``frames`` holds arrays with a row for each whole frame. ``cut_off`` has the starts of the others.

    Starts count the stream's samples. ``numbers`` is what each frame says of itself, or -1.
    """

    frames: dict[str, NDArray]
    cut_off: list[int]


def decode_recording(
    stream: Stream,
    trigger: Trigger,
    settings: LinkSettings,
    progress: Callable[[int], object] = lambda samples: None,
) -> Found:
    """Find and decode every frame. A block is read with margins, and owns the frames that start within it."""
    margin = reach(trigger)

    def decode_block(block: slice) -> Found:
        origin = block.start - margin
        samples = stream.read(origin, block.stop + margin + trigger.period)
        starts, mirrored = search(samples[: -trigger.period], trigger)
        places = starts + origin
        own = ((places >= block.start) | (block.start == 0)) & (places < block.stop) & (starts >= 0)
        whole = own & (places + trigger.period - TRAIL <= len(stream))
        frames = {}
        if whole.any():
            frames = _decode(samples, starts[whole], mirrored[whole], trigger, settings) | {"starts": places[whole]}
        return Found(frames, places[own & ~whole].tolist())

    # Byte arrays grow in place, where joining the blocks at the end would hold everything twice.
    columns: dict[str, tuple[NDArray, bytearray]] = {}
    cut_off = []
    for found in Chunks(frames=BLOCK).map(decode_block, len(stream)):
        for name, rows in found.frames.items():
            columns.setdefault(name, (rows, bytearray()))[1].extend(rows.tobytes())
        cut_off += found.cut_off
        progress(BLOCK)
    frames = {
        name: np.frombuffer(data, like.dtype).reshape(-1, *like.shape[1:]) for name, (like, data) in columns.items()
    }
    return Found(frames, cut_off)


def _decode(
    stream: Complexes, starts: Integers, mirrored: Flags, trigger: Trigger, settings: LinkSettings
) -> dict[str, NDArray]:
    samples, offsets_hz = cut_frames(stream, starts, trigger, mirrored)
    whole, preambles = receive_whole(samples, trigger, settings.estimator)
    delivery = decode_frames(shortened(whole, trigger.points), trigger, settings)
    judgement = judge(whole, preambles.noise_power, delivery, trigger, settings)
    carried = numbering.read(delivery.bits, trigger) if trigger.frame_numbers else None
    causes = causes_of(judgement, delivery, carried, {}, trigger)
    if causes.any():
        raw = [stream[start : start + trigger.period] for start in starts]
        causes = causes_of(judgement, delivery, carried, signs_of(raw, samples, preambles.delays, trigger), trigger)
    return {
        "sums": delivery.bits.sum(axis=0, dtype=np.int8),
        "totals": delivery.estimate(trigger).astype(np.float32),
        "failed": causes != Cause.NONE,
        "causes": causes,
        "numbers": np.where(causes == Cause.NONE, -1 if carried is None else carried[0], -1),
        "cfo_hz": offsets_hz,
        "mirrored": mirrored,
    }
