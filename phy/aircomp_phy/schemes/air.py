"""One group's way through the air: the only place where the emulator's side meets the receiver's."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..channel.emulator import superimpose
from ..channel.models import Channels, draw_channels
from ..frame.trigger import Trigger
from ..frame.waveform import Waveform
from ..receiver import Observation, receive, receive_with_genie
from ..settings import LinkSettings
from ..support.arrays import Complexes, Integers
from ..support.seeds import Draws, Seed


@dataclass(frozen=True)
class Air:
    """Channels and noise depend on the seed, the group, a frame's number and the attempt, and on nothing else."""

    settings: LinkSettings
    trigger: Trigger
    noise_power: float
    seed: Seed
    group: int = 0

    def carry(
        self, waveforms: Mapping[int, Waveform], numbers: Integers, attempt: int = 0
    ) -> tuple[Complexes, Channels]:
        """The samples at the server when the slots send these frames, and the channels that they met."""
        draws = Draws(self.seed, numbers, (self.group, attempt))
        channels = draw_channels(self.settings, self.trigger.slots, draws)
        return superimpose(waveforms, channels, self.noise_power, draws), channels

    def observe(self, waveforms: Mapping[int, Waveform], numbers: Integers, attempt: int = 0) -> Observation:
        """Carry the frames, and receive them. Only the genie learns the channels."""
        samples, channels = self.carry(waveforms, numbers, attempt)
        if self.settings.estimator == "genie":
            return receive_with_genie(samples, self.trigger, channels, self.noise_power)
        return receive(samples, self.trigger, self.settings.estimator)
