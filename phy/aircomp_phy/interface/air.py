"""What the server's half of a scheme may know and use."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..access.burst import Burst
from ..access.sounding import mean_gain, typical_gains
from ..receiver import Observation, points_on_time
from ..support.arrays import Arrays, Complexes, Reals
from ..support.errors import SettingError
from ..support.reading import note_read, watched
from .device import PRECODES, entitled


@dataclass(frozen=True)
class ServerKnowledge:
    """What the control channel and a genie tell a receiver. What its scheme has not asked for is None."""

    rms: Reals
    scale: float
    repeats: int
    plan: Callable[[int], Arrays]
    state: Arrays
    precodes: bool
    levels: Reals | None
    true_total: Reals | None


class Air:
    """``frames`` frames of one group, with these ``numbers``, which the server can have sent as often as it likes.

    Each call of `listen`, `observe`, `points` or `decode` is one more transmission, later and with fresh noise, and
    costs its airtime. ``devices`` transmit, and ``rms`` is what each reported as its own scale. ``noise_power`` is the
    server's own on a subcarrier, ``scale`` that of `Device`, and ``state`` what the server last remembered.
    """

    def __init__(self, _burst: Burst, _known: ServerKnowledge) -> None:
        self._burst, self._medium, self._known = _burst, _burst.medium, _known
        self.trigger, self.settings = self._medium.trigger, watched(self._medium.settings)
        self.numbers, self.frames, self.devices = _burst.numbers, len(_burst.numbers), len(self.trigger.active)
        self.noise_power, self.scale = self._medium.noise_power, np.float32(_known.scale)
        self.rms, self.state = _known.rms, _known.state

    @cached_property
    def repeats(self) -> int:
        """How many transmissions the settings ask for."""
        note_read("repeats")
        return self._known.repeats

    @property
    def plan(self) -> Arrays:
        """The `Plan`'s arrays for the receiver: those of the latest transmission, or before any, of the first."""
        return self._known.plan(max(self._burst.attempts - 1, 0))

    def listen(self, only: ArrayLike | None = None) -> Complexes:
        """The ``(frames, period)`` superimposed samples of all frames, or of those whose indices are ``only``."""
        return self._burst.transmit(only)[0]

    def observe(self, only: ArrayLike | None = None) -> Observation:
        """`listen`, through the link's receiver: the data points and an estimate of each slot's channel."""
        return self._burst.observe(only)

    def points(self, only: ArrayLike | None = None) -> Complexes:
        """`listen`, through the FFT alone, at the trigger's own timing: ``(frames, trigger.points)``."""
        return points_on_time(self.listen(only), self.trigger)

    def decode(self) -> Reals:
        """`observe`, through the link's decoder and frame check: the ``(frames, values_per_frame)`` totals.

        A frame that is lost has totals of 0, and counts as unheard.
        """
        if self.trigger.analog:
            raise SettingError("it asks to decode its frames, which needs Needs(coded=True)")
        return self._burst.decode().total(self.trigger)

    def levels(self) -> Reals:
        """For each of the ``(frames, values_per_frame)`` values, its tensor's root mean square over all devices."""
        return entitled(self._known.levels, "uses_levels = True in its class", "the tensors' levels")

    def true_total(self) -> Reals:
        """What `Scheme.receive` should return."""
        return entitled(self._known.true_total, "uses_genie = True in its class", "the true total")

    def typical_gains(self) -> Reals:
        """The same sample of power gains as `Device.typical_gains`."""
        entitled(self._known.precodes or None, PRECODES, "gains")
        return typical_gains(self._medium)

    def mean_gain(self) -> float:
        """The same mean power gain as `Device.mean_gain`. A server knows it from what it has received so far."""
        return mean_gain(self._medium)
