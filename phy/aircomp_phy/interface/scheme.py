"""What a scheme is: a device's half, a server's half, and what it asks of the link."""

import dataclasses
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from ..frame.trigger import Trigger
from ..report import Aggregate
from ..settings import LinkSettings
from ..support.arrays import Complexes, Reals
from .air import Air
from .device import Device

CODING_KEYS = frozenset({"bit-code", "rounding", "signatures", "scrambler", "resends", "decoder", "states", "margin"})
FRAME_KEYS = frozenset({"bits", "code", "code-rate", "spreading", "modulation", "frame-check", "frame-numbers"})
"""The settings of digital frames: those that leave their number and length alone, and those that set them."""
UNCODED_KEYS = frozenset({"repeats", "combining", "cutoff", "residual-timing", "residual-carrier", "vote-step"})
"""The settings of one uncoded scheme or another."""


class Scheme(ABC):
    """A way to add the devices' values in the air. Write `send` and `receive`; the link measures all else.

    Both work on a few frames at a time, on several threads, so they keep no state. The class attributes say what
    the scheme needs, and what it is given for free is stated beside its results:

    ``values_per_point``
        A frame has 2,640 data subcarriers, and carries this many values on each.
    ``shared_preamble``
        All the round's devices transmit at once, behind one preamble. The receiver then learns only the sum of
        their channels. Otherwise each has a preamble of its own, and ``group-size`` holds.
    ``precodes``
        A device may ask for an estimate of its own channel, and it corrects its carrier.
    ``uses_levels``
        The server may ask for each tensor's root mean square, which devices report over the control channel.
    ``uses_genie``
        The server may ask for the true total.
    """

    values_per_point: ClassVar[float] = 2
    shared_preamble: ClassVar[bool] = False
    precodes: ClassVar[bool] = False
    uses_levels: ClassVar[bool] = False
    uses_genie: ClassVar[bool] = False

    _total_type: ClassVar[type[np.floating]] = np.float32

    @abstractmethod
    def send(self, values: Reals, device: Device) -> Complexes:
        """A device's ``(frames, period)`` samples for ``(frames, values_per_frame)`` float32 values.

        The devices' mean power must be at most that of points of power 1 in `Device.modulate`.
        """

    @abstractmethod
    def receive(self, air: Air) -> Reals:
        """The server's ``(frames, values_per_frame)`` estimate of the sum of the devices' values."""

    # What the link asks of a scheme. Only built-in ones answer differently.

    def _adapt(self, settings: LinkSettings) -> LinkSettings:
        """The settings under which the link runs."""
        return settings

    def _ignored(self, settings: LinkSettings) -> frozenset[str]:
        """The settings that cannot change the result."""
        return frozenset()

    def _given(self, settings: LinkSettings) -> list[str]:
        """What it has for free, in words."""
        told = settings.estimator == "genie"
        gifts = {
            "the true total (a genie)": self.uses_genie,
            "each device's true channel": told and self.precodes,
            "each device's estimate of its channel, and its statistics": not told and self.precodes,
            "the true channels, at the server": told and not self.shared_preamble,
            "each tensor's RMS": self.uses_levels,
        }
        return [gift for gift, given in gifts.items() if given]

    def _sends_signs(self, settings: LinkSettings) -> bool:
        """Whether a value's size leaves no trace in what is sent."""
        return False

    def _groups(self, colliding: list[list[int]]) -> list[list[int]]:
        """Who transmits together, given the groups that ``group-size`` makes."""
        return [[position for group in colliding for position in group]] if self.shared_preamble else colliding

    def _trigger(self, settings: LinkSettings, slots: int, values: int) -> Trigger:
        """The frame of one group. Raises `SettingError` if the scheme cannot serve it."""
        layout = {"values_per_point": self.values_per_point, "shared_preamble": self.shared_preamble}
        return Trigger(slots=slots, values=values, analog=True, deferred=True, **layout)  # type: ignore[arg-type]

    def _repeats(self, settings: LinkSettings, trigger: Trigger) -> int:
        """`Air.repeats`."""
        return settings.repeats or 1

    def _confine(self, aggregate: Aggregate, bounds: Reals, trigger: Trigger) -> Aggregate:
        """No true total exceeds its value of ``bounds``. A noisy one beyond it is near the truth, and is clipped."""
        return dataclasses.replace(aggregate, total=np.clip(aggregate.total, -bounds, bounds))
