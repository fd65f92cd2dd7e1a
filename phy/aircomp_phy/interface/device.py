"""What the device's half of a scheme may know and use."""

import dataclasses
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..access.sounding import Sounding, mean_gain, typical_gains
from ..channel.population import Population
from ..frame import ofdm
from ..frame.transmitter import frames_of_points
from ..frame.trigger import Trigger
from ..settings import LinkSettings
from ..support.arrays import Complexes, Reals
from ..support.errors import SettingError
from ..support.seeds import Draws, Stream

T = TypeVar("T")


class Device:
    """The device in ``slot``, about to send ``frames`` frames in answer to ``trigger``.

    ``scale`` is agreed over the control channel: pairs of values, divided by it, are points whose power is 1 in the
    mean over the group's devices and all their frames. `Air.scale` is the same number.
    """

    def __init__(
        self,
        trigger: Trigger,
        slot: int,
        scale: float,
        settings: LinkSettings,
        _draws: Draws,
        _sounding: Sounding | None = None,
        _population: Population | None = None,
    ) -> None:
        self.trigger, self.slot, self.scale, self.settings = trigger, slot, np.float32(scale), settings
        self.frames = len(_draws.numbers)
        self._draws, self._sounding, self._population, self._calls = _draws, _sounding, _population, 0

    def modulate(self, points: ArrayLike, precoder: ArrayLike | None = None) -> Complexes:
        """The OFDM frames of ``(frames, trigger.points)`` points, with this slot's preamble and pilots.

        Point n lies on subcarrier n mod 48 of `channel`. ``precoder``, shaped as that, multiplies each subcarrier.
        """
        points = self._checked("points", points, self.trigger.points)
        factors = None if precoder is None else self._checked("precoder", precoder, len(ofdm.USED))
        return frames_of_points(points, self.trigger, self.slot, factors)

    def channel(self) -> Complexes:
        """Its ``(frames, 52)`` estimate of its own channel, from the trigger: 48 data subcarriers, then 4 pilots."""
        return entitled(self._sounding, "precodes", "its channel").estimate(self.slot)

    def typical_gains(self) -> Reals:
        """A large sample of the power gains that `channel` gives in the long run, in ascending order."""
        return typical_gains(self.settings, entitled(self._population, "precodes", "gains"))

    def mean_gain(self) -> float:
        """The channel's mean power gain over all devices: 1, unless a custom channel includes a path loss."""
        return mean_gain(self.settings, entitled(self._population, "precodes", "gains"))

    def uniform(self, count: int) -> Reals:
        """``(frames, count)`` new random numbers from 0 up to 1, which no other device has."""
        self._calls += 1
        own = dataclasses.replace(self._draws, place=(*self._draws.place, self.slot, self._calls))
        return own.uniform(Stream.DEVICE, count)

    def _checked(self, name: str, array: ArrayLike, length: int) -> Complexes:
        if np.shape(array) != (self.frames, length):
            raise SettingError(f"the {name} to modulate have shape {np.shape(array)}, not {(self.frames, length)}")
        return np.ascontiguousarray(array, np.complex64)


def entitled(gift: T | None, attribute: str, what: str) -> T:
    """``gift``, which is None for a scheme that has not asked for it."""
    if gift is None:
        raise SettingError(f"it asks for {what}, which needs {attribute} = True in its class")
    return gift
