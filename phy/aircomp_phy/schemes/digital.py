"""Digital AirComp: coded bits collide, and a joint decoder recovers their sum."""

import dataclasses

import numpy as np

from ..access.decoding import deliver
from ..catalogue import OWN_DECODERS
from ..coding.code import code_named
from ..decoders.choice import NO_CHOICE, decoder_for
from ..frame import framing
from ..frame.transmitter import frames_of_bits
from ..frame.trigger import Trigger
from ..interface.air import Air
from ..interface.device import Device
from ..interface.scheme import UNCODED_KEYS, Scheme
from ..report import Aggregate
from ..settings import FormatSettings, LinkSettings
from ..support.arrays import Complexes, Reals
from ..support.errors import SettingError


def digital_trigger(settings: FormatSettings, slots: int, values: int) -> Trigger:
    """The trigger that announces the format part of any settings."""
    return Trigger.taken_from(settings, slots=slots, values=values)


class Digital(Scheme):
    """Each device sends its quantised values as 802.11 frames, and the total follows from the decoded bits.

    Zhao, You, Cao, Shao and Fu, arXiv:2111.10508, section III.
    """

    def send(self, values: Reals, device: Device) -> Complexes:
        bits = framing.to_source_bits(values, device.trigger, device._draws)
        return frames_of_bits(bits, device.trigger, device.slot)

    def receive(self, air: Air) -> Reals:
        delivery = deliver(air)
        air._heard = air.devices * delivery.usable(air.trigger)
        air._report, air._decoded_bits = delivery.report(), delivery.bits
        return delivery.total(air.trigger)

    def _ignored(self, settings: LinkSettings) -> frozenset[str]:
        own_decoder = settings.code in OWN_DECODERS and settings.decoder in NO_CHOICE  # any other is refused
        unread = {"decoder", "states", "margin"} if own_decoder else set()
        return UNCODED_KEYS | unread | ({"bit-code"} if settings.bits == 1 else set())

    def _sends_signs(self, settings: LinkSettings) -> bool:
        return settings.bits == 1 and settings.rounding != "stochastic"

    def _trigger(self, settings: LinkSettings, slots: int, values: int) -> Trigger:
        if slots > (most := code_named(settings.code).max_slots):
            raise SettingError(
                f"group-size must be from 1 to {most} for digital frames with code={settings.code}: "
                f"{slots} would collide"
            )
        trigger = digital_trigger(settings, slots, values)
        decoder_for(settings, trigger)
        return trigger

    def _confine(self, aggregate: Aggregate, bounds: Reals, trigger: Trigger) -> Aggregate:
        """A total beyond its bound holds a wrong bit and says nothing of the truth, so it counts as unheard.

        Rounding may add a step for each device, which is allowed for.
        """
        total, heard = aggregate.total, aggregate.heard
        possible = np.abs(total) <= bounds + heard * np.float32(framing.quantiser_of(trigger).step)
        return dataclasses.replace(aggregate, total=np.where(possible, total, 0), heard=heard * possible)


class TakingTurns(Digital):
    """The same frames, power and noise, with one device on the air at a time."""

    def _groups(self, colliding: list[list[int]]) -> list[list[int]]:
        return [[position] for group in colliding for position in group]
