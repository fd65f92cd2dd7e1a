"""Digital AirComp for one group: receive, decode, check, perhaps ask again, and add up."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..coding import crc
from ..decoders import decoder_for
from ..frame import framing
from ..frame.trigger import Trigger
from ..frame.waveform import Transmission, Waveform
from ..receiver import Observation
from ..report import Aggregate, LinkReport
from ..settings import LinkSettings
from ..support.arrays import Bits, Flags, Integers, Reals
from ..support.chunks import Chunks
from .air import Air


@dataclass
class Delivery:
    """Decoded frames: ``(active slots, frames, source_bits)`` bits, and what became of each frame.

    A frame that was not detected holds a blind guess, so that it scores as chance does.
    """

    bits: Bits
    detected: Flags
    failed: Flags
    attempts: Integers
    decoders: Counter[str]

    def usable(self, trigger: Trigger) -> Flags:
        """The frames whose values reach the model."""
        return self.detected & (~self.failed | (trigger.frame_check == "keep"))

    def total(self, trigger: Trigger) -> Reals:
        """The ``(frames, values)`` sums over the devices: 0 in a frame that is not `usable`."""
        return framing.to_total(self.bits, trigger) * self.usable(trigger)[:, None]

    def report(self) -> LinkReport:
        """What the server itself can count."""
        return LinkReport(
            frames=len(self.detected),
            frames_missed=int((~self.detected).sum()),
            frames_failed=int(self.failed.sum()),
            frames_resent=int((self.attempts - 1).sum()),
            decoders=self.decoders,
        )

    def sum_errors(self, source_bits: Bits) -> Integers:
        """For each frame, how many per-bit sums differ from those of the bits that were sent."""
        wrong = self.bits.sum(axis=0, dtype=np.uint8) != source_bits.sum(axis=0, dtype=np.uint8)
        return np.count_nonzero(wrong, axis=-1)


def decode_frames(observation: Observation, trigger: Trigger, settings: LinkSettings) -> Delivery:
    """Decode the detected frames on this thread, and test their CRCs."""
    detected = observation.detected
    found = slice(None) if detected.all() else detected
    decoded = decoder_for(settings, trigger.modulation, threads=1).decode_devices(
        observation.y[found], observation.h[:, found], observation.noise_power[found]
    )
    bits = np.zeros((len(trigger.active), len(detected), trigger.source_bits), np.uint8)
    bits[1::2] = 1
    bits[:, found] = decoded.bits
    failed = detected & ~crc.passes(bits).all(axis=0) if trigger.checked else np.zeros_like(detected)
    return Delivery(bits, detected.copy(), failed, np.ones(len(detected), int), decoded.frames_by_decoder)


def deliver(air: Air, waveforms: Mapping[int, Waveform], numbers: Integers) -> Delivery:
    """Send the frames with these numbers, and again, on fresh channels, those that the server asks for."""
    trigger, settings = air.trigger, air.settings
    delivery = decode_frames(air.observe(waveforms, numbers), trigger, settings)
    for attempt in range(1, 1 + settings.resends * (trigger.frame_check == "resend")):
        again = np.flatnonzero(~delivery.usable(trigger))
        if not len(again):
            break
        repeated = {slot: waveform[again] for slot, waveform in waveforms.items()}
        retry = decode_frames(air.observe(repeated, numbers[again], attempt), trigger, settings)
        delivery.bits[:, again] = retry.bits
        delivery.detected[again], delivery.failed[again] = retry.detected, retry.failed
        delivery.attempts[again] += 1
        delivery.decoders += retry.decoders
    return delivery


def aggregate_digital(air: Air, sent: Mapping[int, Transmission], chunks: Chunks) -> Aggregate:
    """The totals of what the slots sent, by frame."""
    trigger = air.trigger
    total = np.empty((trigger.frames, trigger.values_per_frame), np.float32)
    heard = np.empty(trigger.frames, np.uint8)
    truths = [transmission.truth for transmission in sent.values() if transmission.truth is not None]

    def work(chunk: slice) -> LinkReport:
        waveforms = {slot: transmission.waveform[chunk] for slot, transmission in sent.items()}
        delivery = deliver(air, waveforms, np.arange(chunk.start, chunk.stop))
        total[chunk] = delivery.total(trigger)
        heard[chunk] = len(sent) * delivery.usable(trigger)
        errors = np.zeros(0, int)
        if len(truths) == len(sent):
            packed = np.array([truth[chunk] for truth in truths], np.uint8)
            errors = delivery.sum_errors(np.unpackbits(packed, axis=-1, count=trigger.source_bits))
        return delivery.report() + LinkReport(
            sums=len(errors) * trigger.source_bits,
            sum_errors=int(errors.sum()),
            frame_errors=int(np.count_nonzero(errors)),
        )

    return Aggregate(total, heard, sum(chunks.map(work, trigger.frames), LinkReport()))
