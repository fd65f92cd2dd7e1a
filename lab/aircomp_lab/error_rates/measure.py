"""One point of an error-rate curve: random frames through transmitter, medium, receiver and decoder."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aircomp_phy import LinkSettings, Uplink
from aircomp_phy.access.burst import Burst
from aircomp_phy.access.medium import Medium
from aircomp_phy.catalogue import OWN_DECODERS
from aircomp_phy.coding import crc
from aircomp_phy.frame import framing
from aircomp_phy.frame.transmitter import send_bits
from aircomp_phy.frame.waveform import Waveform
from aircomp_phy.preflight import check_link
from aircomp_phy.settings import SEED, PayloadSettings
from aircomp_phy.support.arrays import Bits, Integers
from aircomp_phy.support.chunks import Chunks, within_memory
from aircomp_phy.support.schema import field_of, setting, storable
from aircomp_phy.support.seeds import Draws, Stream
from aircomp_phy.uplink.link import needs_of
from aircomp_phy.uplink.usage import ignored_keys

from .intervals import burst_interval, proportion_interval

Point = dict[str, Any]

_COUNTS = np.dtype([(name, int) for name in ("errors", "missed", "failed", "unusable", "resent")])


@dataclass(frozen=True, kw_only=True)
class PointSettings(LinkSettings):
    """The link's settings, and how long to measure."""

    strategy: str = setting(
        "digital",
        "Devices collide, take turns, or use linear MU-MIMO. Other schemes send no bits: see aircomp nmse.",
        choices=("digital", "orthogonal", "mu-mimo"),
    )
    devices: int = setting(2, "Devices that send. See group-size.", low=1, high=64)
    frames: int = setting(1000, "Frames at each point, each one codeword from every device.", low=1, high=10_000_000)
    frame_errors: int = setting(0, "Stop a point at this many wrong frames. 0 never stops early.", low=0, high=1e7)
    seed: int = field_of(SEED)

    _never_read = frozenset(
        {*PayloadSettings.definitions(), "bits", "bit-code", "rounding", "scheduler"}
    )  # its bits are random

    def __post_init__(self) -> None:
        super().__post_init__()
        check_link(self, self.strategy, self.devices)

    @property
    def decoder_name(self) -> str:
        """A code's own decoder goes by the code's name."""
        code = str(needs_of(self).fixed.get("code", self.code))
        return code if code in OWN_DECODERS else self.decoder

    def idle_keys(self) -> set[str]:
        """The settings that cannot change this point's result."""
        return {*ignored_keys(self.strategy, self)}

    def media(self) -> list[Medium]:
        """The medium of each group."""
        uplink = Uplink(self, self.strategy, devices=self.devices, values=1)
        media = [medium for medium, _ in uplink.media(self.seed, range(self.devices))]
        return [replace(medium, frames=math.ceil(self.frames / medium.trigger.codewords)) for medium in media]


def random_frames(medium: Medium, numbers: Integers) -> tuple[Bits, dict[int, Waveform]]:
    """Random ``(slots, codewords, source_bits)`` bits, fixed by each frame's number, and each slot's waveform."""
    trigger = medium.trigger
    count = trigger.codewords * trigger.slots * trigger.source_bits
    words = Draws(medium.seed, numbers, (medium.group,)).words(Stream.TEST_FRAMES, -(-count // 64)).astype("<u8")
    bits = np.unpackbits(words.view(np.uint8), axis=-1, count=count)
    bits = bits.reshape(-1, trigger.slots, trigger.source_bits).swapaxes(0, 1)
    if trigger.checked:
        crc.seal(bits)
    return bits, {slot: send_bits(bits[slot].reshape(len(numbers), -1), trigger, slot) for slot in trigger.active}


def measure_point(
    settings: PointSettings,
    progress: Callable[[int], object] = lambda frames: None,
    chunks: Chunks | None = None,
) -> Point:
    """Measure one point. Settings that differ only in the receiver or the decoder meet the same frames."""
    media = settings.media()
    codewords = media[0].trigger.codewords
    chunks = within_memory(chunks or Chunks(), media[0].frame_samples)

    def count(chunk: slice) -> tuple[np.ndarray, Counter[str]]:
        """Of some codewords, which begin with a frame's first."""
        numbers = np.arange(chunk.start // codewords, math.ceil(chunk.stop / codewords))
        counts, decoders = np.zeros(len(numbers) * codewords, _COUNTS), Counter[str]()
        for medium in media:
            bits, waveforms = random_frames(medium, numbers)
            decoded = Burst.of_waveforms(medium, numbers, waveforms).decode()
            counts["errors"] += framing.sum_errors(decoded.bits, bits)
            counts["missed"] += ~decoded.detected
            counts["failed"] += decoded.failed
            counts["unusable"] += ~decoded.usable(medium.trigger)
            counts["resent"] += decoded.attempts - 1
            decoders += decoded.decoders
        if spare := len(counts) - (chunk.stop - chunk.start):  # A frame's last codewords are decoded, but not counted.
            decoders = Counter({name: each - each * spare // len(counts) for name, each in decoders.items()})
        return counts[: chunk.stop - chunk.start], decoders

    parts, decoders, done, errors_left = [], Counter[str](), 0, settings.frame_errors or math.inf
    with contextlib.closing(replace(chunks, frames=chunks.frames * codewords).map(count, settings.frames)) as results:
        for counts, used in results:
            wrong = np.flatnonzero(counts["errors"])
            if len(wrong) >= errors_left:  # End on that very frame, wherever the chunk ends.
                counts, used = count(slice(done, done + wrong[int(errors_left) - 1] + 1))
            parts.append(counts)
            decoders, done, errors_left = decoders + used, done + len(counts), errors_left - len(wrong)
            progress(len(counts))
            if errors_left <= 0:
                break
    return _summarise(settings, media, np.concatenate(parts), decoders)


def _summarise(settings: PointSettings, media: list[Medium], counts: np.ndarray, decoders: Counter[str]) -> Point:
    errors, frames = counts["errors"], len(counts)
    sums_per_frame = sum(medium.trigger.source_bits for medium in media)
    frame_errors = int(np.count_nonzero(errors))
    sum_ber_low, sum_ber_high = burst_interval(errors, sums_per_frame)
    frame_low, frame_high = proportion_interval(frame_errors, frames)
    return {
        "decoder": settings.decoder_name,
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
