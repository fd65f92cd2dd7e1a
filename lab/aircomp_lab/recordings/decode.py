"""From a recording to sums, a block at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aircomp_phy import LinkSettings, Trigger
from aircomp_phy.frame.trigger import TRAIL
from aircomp_phy.receiver import receive
from aircomp_phy.receiver.acquisition import cut_frames, find_frames, reach
from aircomp_phy.schemes.delivery import decode_frames
from aircomp_phy.support.chunks import Chunks

from .sigmf_files import Recording

BLOCK = 1 << 18
"""Samples searched at a time."""


@dataclass(frozen=True)
class Found:
    """``frames`` holds arrays with a row for each whole frame. ``cut_off`` has the starts of the others."""

    frames: dict[str, NDArray]
    cut_off: list[int]


def decode_recording(
    recording: Recording,
    trigger: Trigger,
    settings: LinkSettings,
    progress: Callable[[int], object] = lambda samples: None,
) -> Found:
    """Find and decode every frame. A block is read with margins, and owns the frames that start within it."""
    margin = reach(trigger)

    def decode_block(block: slice) -> Found:
        origin = block.start - margin
        stream = recording.read(origin, block.stop + margin + trigger.period)
        starts = find_frames(stream, trigger) + origin
        starts = starts[((starts >= block.start) | (block.start == 0)) & (starts < block.stop)]
        whole = starts + trigger.period - TRAIL <= len(recording)
        if not whole.any():
            return Found({}, starts.tolist())
        samples, offsets_hz = cut_frames(stream, starts[whole] - origin, trigger)
        delivery = decode_frames(receive(samples, trigger, settings.estimator), trigger, settings)
        frames = {
            "sums": delivery.bits.sum(axis=0, dtype=np.int8),
            "totals": delivery.estimate(trigger).astype(np.float32),
            "failed": delivery.failed | ~delivery.detected,
            "starts": starts[whole],
            "cfo_hz": offsets_hz,
        }
        return Found(frames, starts[~whole].tolist())

    blocks = []
    for found in Chunks(frames=BLOCK).map(decode_block, len(recording)):
        blocks.append(found)
        progress(BLOCK)
    parts = [block.frames for block in blocks if block.frames]
    frames = {name: np.concatenate([part[name] for part in parts]) for name in (parts[0] if parts else ())}
    return Found(frames, [start for block in blocks for start in block.cut_off])
