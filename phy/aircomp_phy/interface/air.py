"""What the server's half of a scheme may know and use. Whatever it has the devices send is counted here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..access.medium import Medium
from ..access.sounding import mean_gain, typical_gains
from ..channel.channels import Channels
from ..channel.population import Population
from ..frame.waveform import Waveform
from ..receiver import Observation, points_on_time
from ..report import LinkReport
from ..support.arrays import Bits, Complexes, Integers, Reals
from .device import entitled

Answer = Callable[[Integers | slice, int], tuple[Mapping[int, Waveform], Channels | None]]
"""The waveforms of some of an `Air`'s frames at one attempt, and their channels if the devices changed them."""


@dataclass(frozen=True)
class Extras:
    """What the control channel and a genie tell a scheme. What it has not asked for is None."""

    rms: Reals | None = None
    scale: float = 1.0
    amplifiers: Reals | None = None
    levels: Reals | None = None
    true_total: Reals | None = None
    population: Population | None = None


class Air:
    """``frames`` frames of one group, which the server can have sent as often as it likes.

    Each call of `listen`, `observe` or `points` is one more transmission, on fresh channels and noise, and costs its
    airtime. ``devices`` transmit. ``repeats`` is how many transmissions the settings ask for, ``noise_power`` the
    server's own on a subcarrier, and ``scale`` that of `Device`.
    """

    def __init__(
        self, _medium: Medium, _numbers: Integers, _answer: Answer, _extras: Extras | None = None, _repeats: int = 1
    ) -> None:
        self._medium, self._numbers, self._answer, self._extras = _medium, _numbers, _answer, _extras or Extras()
        self.trigger, self.settings, self.noise_power = _medium.trigger, _medium.settings, _medium.noise_power
        self.frames, self.devices, self.repeats = len(_numbers), len(self.trigger.active), _repeats
        self.scale = np.float32(self._extras.scale)
        self._attempts = self._frames_sent = 0
        # What a digital scheme leaves for the measurements: each frame's devices, its counts, and the decoded bits.
        self._heard: Integers = np.full(self.frames, self.devices)
        self._report = LinkReport()
        self._decoded_bits: Bits | None = None

    def listen(self, only: ArrayLike | None = None) -> Complexes:
        """The ``(frames, period)`` superimposed samples of all frames, or of those whose indices are ``only``."""
        return self._transmit(only)[0]

    def observe(self, only: ArrayLike | None = None) -> Observation:
        """`listen`, through the link's receiver: the data points and an estimate of each slot's channel."""
        observation = self._medium.receive(*self._transmit(only))
        if self._medium.is_told_channels and (amplifiers := self._extras.amplifiers) is not None:
            observation.h[:] *= amplifiers[:, None, None]  # estimated channels hold them already
        return observation

    def points(self, only: ArrayLike | None = None) -> Complexes:
        """`listen`, through the FFT alone, at the trigger's own timing: ``(frames, trigger.points)``."""
        return points_on_time(self.listen(only), self.trigger)

    def levels(self) -> Reals:
        """For each of the ``(frames, values_per_frame)`` values, its tensor's root mean square over all devices."""
        return entitled(self._extras.levels, "uses_levels", "the tensors' levels")

    def true_total(self) -> Reals:
        """What `Scheme.receive` should return."""
        return entitled(self._extras.true_total, "uses_genie", "the true total")

    def typical_gains(self) -> Reals:
        """The same sample of power gains as `Device.typical_gains`."""
        return typical_gains(self.settings, entitled(self._extras.population, "precodes", "gains"))

    def mean_gain(self) -> float:
        """The same mean power gain as `Device.mean_gain`."""
        return mean_gain(self.settings, entitled(self._extras.population, "precodes", "gains"))

    def _transmit(self, only: ArrayLike | None) -> tuple[Complexes, Channels]:
        rows: Integers | slice = slice(None) if only is None else np.arange(self.frames)[np.asarray(only)]
        numbers, attempt = self._numbers[rows], self._attempts
        self._attempts += 1
        self._frames_sent += len(numbers)
        waveforms, channels = self._answer(rows, attempt)
        return self._medium.carry(waveforms, numbers, attempt, channels)


def air_of(medium: Medium, waveforms: Mapping[int, Waveform], numbers: Integers) -> Air:
    """The air in which the slots send these very waveforms."""
    return Air(medium, numbers, lambda rows, _: ({slot: each[rows] for slot, each in waveforms.items()}, None))
