"""One point of an error-rate curve: random frames through transmitter, air, receiver and decoder."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from aircomp_phy import LinkSettings, Uplink
from aircomp_phy.coding import crc
from aircomp_phy.frame.transmitter import send_bits
from aircomp_phy.frame.waveform import Waveform
from aircomp_phy.schemes.air import Air
from aircomp_phy.schemes.digital import deliver
from aircomp_phy.settings import SEED
from aircomp_phy.support.arrays import Bits, Integers
from aircomp_phy.support.chunks import Chunks
from aircomp_phy.support.schema import field_of, setting, storable
from aircomp_phy.support.seeds import Draws, Stream

from .intervals import burst_interval, proportion_interval

Point = dict[str, Any]

_COUNTS = np.dtype([(name, int) for name in ("errors", "missed", "failed", "unusable", "resent")])


@dataclass(frozen=True, kw_only=True)
class PointSettings(LinkSettings):
    """The link's settings, and how long to measure."""

    strategy: str = setting("digital", "Devices collide, or take turns.", choices=("digital", "orthogonal"))
    devices: int = setting(2, "Devices that send. More than four are split into groups.", low=1, high=64)
    frames: int = setting(1000, "Frames at each point.", low=1, high=10_000_000)
    frame_errors: int = setting(0, "Stop a point at this many wrong frames. 0 never stops early.", low=0, high=1e7)
    seed: int = field_of(SEED)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.airs()

    def airs(self) -> list[Air]:
        """The link of each group."""
        uplink = Uplink(self, self.strategy, devices=self.devices, values=1)
        return [air for air, _ in uplink.airs(self.seed, range(self.devices))]


def random_frames(air: Air, numbers: Integers) -> tuple[Bits, dict[int, Waveform]]:
    """Random ``(slots, frames, source_bits)`` bits, fixed by each frame's number, and each slot's waveform."""
    trigger = air.trigger
    count = trigger.slots * trigger.source_bits
    words = Draws(air.seed, numbers, (air.group,)).words(Stream.TEST_FRAMES, -(-count // 64)).astype("<u8")
    bits = np.unpackbits(words.view(np.uint8), axis=-1, count=count)
    bits = bits.reshape(len(numbers), trigger.slots, -1).swapaxes(0, 1)
    if trigger.checked:
        crc.seal(bits)
    return bits, {slot: send_bits(bits[slot], trigger, slot) for slot in trigger.active}


def measure_point(
    settings: PointSettings,
    progress: Callable[[int], object] = lambda frames: None,
    chunks: Chunks | None = None,
) -> Point:
    """Measure one point. Settings that differ only in the receiver or the decoder meet the same frames."""
    airs = settings.airs()

    def count(chunk: slice) -> tuple[np.ndarray, Counter[str]]:
        numbers = np.arange(chunk.start, chunk.stop)
        counts, decoders = np.zeros(len(numbers), _COUNTS), Counter[str]()
        for air in airs:
            bits, waveforms = random_frames(air, numbers)
            delivery = deliver(air, waveforms, numbers)
            counts["errors"] += delivery.sum_errors(bits)
            counts["missed"] += ~delivery.detected
            counts["failed"] += delivery.failed
            counts["unusable"] += ~delivery.usable(air.trigger)
            counts["resent"] += delivery.attempts - 1
            decoders += delivery.decoders
        return counts, decoders

    parts, decoders, done, errors_left = [], Counter[str](), 0, settings.frame_errors or math.inf
    with contextlib.closing((chunks or Chunks()).map(count, settings.frames)) as results:
        for counts, used in results:
            wrong = np.flatnonzero(counts["errors"])
            if len(wrong) >= errors_left:  # End on that very frame, wherever the chunk ends.
                counts, used = count(slice(done, done + wrong[int(errors_left) - 1] + 1))
            parts.append(counts)
            decoders, done, errors_left = decoders + used, done + len(counts), errors_left - len(wrong)
            progress(len(counts))
            if errors_left <= 0:
                break
    return _summarise(settings, airs, np.concatenate(parts), decoders)


def _summarise(settings: PointSettings, airs: list[Air], counts: np.ndarray, decoders: Counter[str]) -> Point:
    errors, frames = counts["errors"], len(counts)
    sums_per_frame = sum(air.trigger.source_bits for air in airs)
    frame_errors = int(np.count_nonzero(errors))
    sum_ber_low, sum_ber_high = burst_interval(errors, sums_per_frame)
    frame_low, frame_high = proportion_interval(frame_errors, frames)
    return {
        "decoder": settings.decoder,
        "snr_db": settings.snr_db,
        "sum_ber": int(errors.sum()) / (frames * sums_per_frame),
        "sum_ber_low": sum_ber_low,
        "sum_ber_high": sum_ber_high,
        "sum_errors": int(errors.sum()),
        "sums": frames * sums_per_frame,
        "frame_error_rate": frame_errors / frames,
        "frame_error_rate_low": frame_low,
        "frame_error_rate_high": frame_high,
        "frame_errors": frame_errors,
        "frames": frames,
        **{f"frames_{name}": int(counts[name].sum()) for name in ("missed", "failed", "unusable", "resent")},
        "decoders": dict(sorted(decoders.items())),
        "settings": storable(settings.to_config()),
    }
