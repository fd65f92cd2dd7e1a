"""A round's whole uplink: who sends in which group and slot, and the total of all that they sent."""

import dataclasses
import math
from collections.abc import Container, Iterator, Mapping

import numpy as np

from .channel.models import noise_power
from .decoders import decoder_for
from .frame.trigger import Trigger
from .frame.waveform import Transmission
from .report import Aggregate, LinkReport
from .schemes.air import Air
from .schemes.analog import aggregate_analog
from .schemes.digital import aggregate_digital
from .settings import MAX_DEVICES, MAX_SLOTS, MAX_VALUES, LinkSettings
from .support.chunks import Chunks
from .support.schema import SettingError
from .support.seeds import Seed

SCHEMES = ("digital", "orthogonal", "analog", "analog-aligned")


class Uplink:
    """The link for ``devices`` that each send ``values`` numbers.

    More than four devices are split into groups of even size, which take turns; ``orthogonal`` makes each
    device a group. The SNR holds for the largest group that would collide. Each device's power and the noise
    stay as they are when devices take turns or drop out.

    >>> from aircomp_phy import transmit
    >>> uplink = Uplink(LinkSettings(channel="good"), "digital", devices=2, values=3)
    >>> updates = np.array([[0.5, -0.25, 0.0], [0.25, 0.25, -1.0]])
    >>> sent = {place: transmit(update, *uplink.assignment(place)) for place, update in enumerate(updates)}
    >>> uplink.aggregate(sent, seed=1).total.round(3)
    array([ 0.75,  0.  , -1.  ], dtype=float32)
    """

    def __init__(self, settings: LinkSettings, scheme: str = "digital", *, devices: int, values: int) -> None:
        if scheme not in SCHEMES:
            raise SettingError(f"scheme must be one of {', '.join(SCHEMES)}, not {scheme!r}")
        if not 1 <= devices <= MAX_DEVICES:
            raise SettingError(f"devices must be from 1 to {MAX_DEVICES} in a round, not {devices}")
        if not 0 <= values <= MAX_VALUES:
            raise SettingError(f"values, the model's size, must be from 0 to {MAX_VALUES:,}, not {values:,}")
        if scheme == "analog-aligned":  # Perfect precoding undoes every channel, and the server knows it.
            settings = dataclasses.replace(settings, channel="bad", power_spread_db=0.0, estimator="genie")
        self._settings, self._values, self._analog = settings, values, scheme.startswith("analog")
        colliding = [group.tolist() for group in np.array_split(range(devices), math.ceil(devices / MAX_SLOTS))]
        self._noise_power = noise_power(settings.snr_db, len(colliding[0]))
        self._groups = [[position] for position in range(devices)] if scheme == "orthogonal" else colliding
        if not self._analog:
            decoder_for(settings, settings.modulation).check_devices(len(self._groups[0]))

    def assignment(self, position: int) -> tuple[Trigger, int]:
        """The trigger and the slot of the round's device number ``position``, counted from 0."""
        for group in self._groups:
            if position in group:
                return self._trigger(len(group)), group.index(position)
        raise ValueError(f"position must be from 0 to {self._groups[-1][-1]}, not {position}")

    def aggregate(self, sent: Mapping[int, Transmission], *, seed: Seed, chunks: Chunks | None = None) -> Aggregate:
        """Put the transmissions, by position, on the air, and return what the server makes of them."""
        for position, transmission in sent.items():
            Transmission.from_arrays(transmission.to_arrays(), self.assignment(position)[0])
        total, heard = np.zeros(self._values, np.float32), np.zeros(self._values, np.int32)
        report = LinkReport()
        for air, positions in self.airs(seed, sent):
            trigger, by_slot = air.trigger, {slot: sent[position] for slot, position in positions.items()}
            if self._analog:
                part = aggregate_analog(air, by_slot, self._repeats(trigger), chunks or Chunks())
            else:
                part = aggregate_digital(air, by_slot, chunks or Chunks())
            total += part.total.ravel()[: self._values]
            heard += part.heard.repeat(trigger.values_per_frame)[: self._values]
            report += part.report + LinkReport.of_cost(trigger, part.report.frames + part.report.frames_resent)
        return Aggregate(total, heard, report)

    def airs(self, seed: Seed, ready: Container[int]) -> Iterator[tuple[Air, dict[int, int]]]:
        """The link of each group that has a position ready, with those positions by slot."""
        for number, group in enumerate(self._groups):
            positions = {slot: position for slot, position in enumerate(group) if position in ready}
            if positions:
                silent = sum(1 << slot for slot in range(len(group)) if slot not in positions)
                trigger = dataclasses.replace(self._trigger(len(group)), silent=silent)
                yield Air(self._settings, trigger, self._noise_power, seed, number), positions

    def _trigger(self, slots: int) -> Trigger:
        trigger = Trigger.for_format(self._settings, slots=slots, values=self._values)
        return dataclasses.replace(trigger, analog=True, signatures=False) if self._analog else trigger

    def _repeats(self, analog: Trigger) -> int:
        digital = dataclasses.replace(analog, analog=False)
        filling = digital.frames * digital.period // max(analog.frames * analog.period, 1)
        return self._settings.repeats or max(filling, 1)
