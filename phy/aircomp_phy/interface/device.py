"""What the device's half of a scheme may know and use."""

import dataclasses
from dataclasses import dataclass, field
from typing import TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from ..access.medium import Medium
from ..access.sounding import Sounding, mean_gain, typical_gains
from ..frame import ofdm
from ..frame.encoded import EncodedFrames
from ..frame.transmitter import frames_of_points
from ..frame.trigger import Trigger
from ..settings import LinkSettings
from ..support.arrays import Arrays, Complexes, Reals
from ..support.errors import SettingError
from ..support.reading import watched
from ..support.seeds import Draws, Stream

T = TypeVar("T")


@dataclass(frozen=True)
class DeviceKnowledge:
    """What a device has beside the trigger. What its scheme has not asked for is None."""

    plan: Arrays = field(default_factory=dict)
    state: Arrays = field(default_factory=dict)
    sounding: Sounding | None = None
    medium: Medium | None = None
    encoded: list[EncodedFrames] = field(default_factory=list)
    """What `Device.encode` has made, for the measurements."""


class Device:
    """The device in ``slot``, about to send ``frames`` frames with these ``numbers`` in answer to ``trigger``.

    ``scale`` is agreed over the control channel: pairs of values, divided by it, are points whose power is 1 in the
    mean over the devices that send and all their frames, or for the largest device where each keeps a power budget.
    `Air.scale` is the same number. A device that makes its
    waveform itself has its own scale here, and later sets its amplifier to the group's.

    ``plan`` holds the `Plan`'s arrays for this device, and ``state`` what it last remembered.
    """

    def __init__(
        self,
        trigger: Trigger,
        slot: int,
        scale: float,
        settings: LinkSettings,
        _draws: Draws,
        _known: DeviceKnowledge,
    ) -> None:
        self.trigger, self.slot, self.scale, self.settings = trigger, slot, np.float32(scale), watched(settings)
        self.numbers, self.frames, self.plan, self.state = (
            _draws.numbers,
            len(_draws.numbers),
            _known.plan,
            _known.state,
        )
        self._draws, self._known, self._calls = _draws, _known, 0

    def encode(self, values: Reals) -> Complexes:
        """The trigger's own frames for ``(frames, values_per_frame)`` values.

        Digital frames hold them quantised and coded. Analog ones hold pairs of them, over ``scale``, on I and Q.
        """
        if np.shape(values) != (shape := (self.frames, self.trigger.values_per_frame)):
            raise SettingError(f"the values to encode have shape {np.shape(values)}, not {shape}")
        self._known.encoded.append(EncodedFrames(np.array(values), self.trigger, self.slot, self.scale, self._draws))
        return cast(Complexes, self._known.encoded[-1])

    def modulate(self, points: ArrayLike, precoder: ArrayLike | None = None) -> Complexes:
        """The OFDM frames of ``(frames, trigger.points)`` points, with this slot's preamble and pilots.

        Point n lies on subcarrier n mod 48 of `channel`. ``precoder``, shaped as that, multiplies each subcarrier.
        """
        points = self._checked("points", points, self.trigger.points)
        factors = None if precoder is None else self._checked("precoder", precoder, len(ofdm.USED))
        return frames_of_points(points, self.trigger, self.slot, factors)

    def channel(self) -> Complexes:
        """Its ``(frames, 52)`` estimate of its own channel, from the trigger: 48 data subcarriers, then 4 pilots.

        With several antennas it is ``(frames, antennas, 52)``.
        """
        return entitled(self._known.sounding, PRECODES, "its channel").estimate(self.slot)

    def typical_gains(self) -> Reals:
        """A large sample of the power gains that `channel` gives in the long run, in ascending order."""
        return typical_gains(entitled(self._known.medium, PRECODES, "gains"))

    def mean_gain(self) -> float:
        """The channel's mean power gain over all devices: 1, unless a custom channel includes a path loss.

        In a cell it includes the mean path loss of the devices that send, after any power control.
        """
        return mean_gain(entitled(self._known.medium, PRECODES, "gains"))

    def uniform(self, count: int) -> Reals:
        """``(frames, count)`` new random numbers from 0 up to 1, which no other device has."""
        self._calls += 1
        own = dataclasses.replace(self._draws, place=(*self._draws.place, self.slot, self._calls))
        return own.uniform(Stream.DEVICE, count)

    def _checked(self, name: str, array: ArrayLike, length: int) -> Complexes:
        if np.shape(array) != (self.frames, length):
            raise SettingError(f"the {name} to modulate have shape {np.shape(array)}, not {(self.frames, length)}")
        return np.ascontiguousarray(array, np.complex64)


PRECODES = "precodes = True in its class"


def entitled(gift: T | None, declaration: str, what: str) -> T:
    """``gift``, which is None for a scheme that has not asked for it."""
    if gift is None:
        raise SettingError(f"it asks for {what}, which needs {declaration}")
    return gift
