"""One group's way through the air: the only place where the emulator's side meets the receiver's."""

import dataclasses
from collections.abc import Container, Mapping
from dataclasses import dataclass

from ..channel.channels import Channels, side_by_side
from ..channel.drawing import draw_channels
from ..channel.emulator import superimpose
from ..channel.impairments import impair
from ..channel.population import Population
from ..frame.trigger import Trigger
from ..frame.waveform import Waveform
from ..receiver import Observation, receive, receive_with_genie
from ..settings import LinkSettings
from ..support.arrays import Arrays, Complexes, Integers
from ..support.seeds import Draws, Seed


@dataclass(frozen=True)
class Medium:
    """Channels and noise depend on the seed, the group, a frame's number, the attempt and the slots' ``devices``.

    The group's first frame starts at ``start_seconds``, and each attempt is a whole pass over ``frames`` frames, by
    default the trigger's. Devices that a plan has regrouped keep the channels of their ``origins``: for each slot,
    the number and the devices of the group that it was sounded in, and its slot there.
    """

    settings: LinkSettings
    trigger: Trigger
    noise_power: float
    seed: Seed
    group: int
    devices: tuple[int, ...]
    population: Population
    start_seconds: float = 0.0
    frames: int | None = None
    origins: tuple[tuple[int, tuple[int, ...], int], ...] = ()

    def of_slots(self, slots: Container[int]) -> "Medium":
        """The medium in which only these slots transmit."""
        silent = sum(1 << slot for slot in range(self.trigger.slots) if slot not in slots)
        if silent == self.trigger.silent:
            return self
        return dataclasses.replace(self, trigger=dataclasses.replace(self.trigger, silent=silent))

    @property
    def is_told_channels(self) -> bool:
        """Whether a genie stands in for the channel estimators."""
        return self.settings.estimator == "genie"

    def draws(self, numbers: Integers, attempt: int) -> Draws:
        """The random numbers of one attempt at these frames."""
        return Draws(self.seed, numbers, (self.group, attempt))

    def channels(self, numbers: Integers, attempt: int = 0, plan: Arrays | None = None) -> Channels:
        """What these frames meet, under the channel's part of a plan."""
        seconds = (
            self.start_seconds + (attempt * (self.frames or self.trigger.frames) + numbers) * self.trigger.frame_seconds
        )
        drawn = {
            group: draw_channels(self.settings, devices, Draws(self.seed, numbers, (group, attempt)), seconds, plan)
            for group, devices in {origin[:2] for origin in self.origins} or [(self.group, self.devices)]
        }
        return (
            side_by_side([(drawn[group], slot) for group, _, slot in self.origins])
            if self.origins
            else drawn[self.group]
        )

    def carry(
        self, waveforms: Mapping[int, Waveform], numbers: Integers, attempt: int = 0, channels: Channels | None = None
    ) -> tuple[Complexes, Channels]:
        """The samples at the server when the slots send these frames, and the channels that they met."""
        channels = channels or self.channels(numbers, attempt)
        draws = self.draws(numbers, attempt)
        radiated = {slot: impair(waveform, slot, self.settings, draws) for slot, waveform in waveforms.items()}
        return superimpose(radiated, channels, self.noise_power, draws), channels

    def receive(self, samples: Complexes, channels: Channels) -> Observation:
        """Only the genie learns the channels. A shared preamble shows their sum, as one slot, and has no genie."""
        if self.trigger.shared_preamble:
            as_one = dataclasses.replace(self.trigger, slots=1, silent=0)
            return receive(
                samples, as_one, LinkSettings.estimator if self.is_told_channels else self.settings.estimator
            )
        if self.is_told_channels:
            return receive_with_genie(samples, self.trigger, channels, self.noise_power)
        return receive(samples, self.trigger, self.settings.estimator)

    def observe(self, waveforms: Mapping[int, Waveform], numbers: Integers, attempt: int = 0) -> Observation:
        """Carry the frames, and receive them."""
        return self.receive(*self.carry(waveforms, numbers, attempt))
