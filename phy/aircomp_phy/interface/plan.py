"""What the server's half of a scheme knows before the devices send, and what it may decide."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ..settings import LinkSettings
from ..support.arrays import Arrays, Complexes, Integers, Reals
from .device import entitled


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The server's decisions. All but ``senders`` are named arrays."""

    senders: ArrayLike | None = None
    """Flags or indices among `PlanRequest.devices`, by default all. The others leave the mean's divisor."""
    each: Mapping[str, ArrayLike] = field(default_factory=dict)
    """A row for each of `PlanRequest.devices`. `Device.plan` has its own row, and `Air.plan` those of its senders."""
    shared: Mapping[str, ArrayLike] = field(default_factory=dict)
    """Broadcast to all devices. `Device.plan` and `Air.plan` have them."""
    receiver: Mapping[str, ArrayLike] = field(default_factory=dict)
    """For `Air.plan` alone."""
    channel: Mapping[str, ArrayLike] = field(default_factory=dict)
    """For `ChannelRequest.plan`, such as a reflecting surface's phases."""
    numbers: Mapping[str, float] = field(default_factory=dict)
    """Recorded with the round, as those of `Received` are."""


@dataclass(frozen=True, kw_only=True)
class PlanRequest:
    """What a plan is made from. Arrays with a row for each device follow the order of ``devices``."""

    round: int
    """Counted from 1."""
    devices: tuple[int, ...]
    """The ids of the devices that have trained: all of the round, or those of a burst's group."""
    weights: Reals
    """The factor by which each device scales its values."""
    reports: Arrays
    """What `Scheme.report_update` gave, with a row for each device."""
    state: Arrays
    """What `Scheme.remember_on_server` last gave."""
    frames: Integers
    """The numbers of the frames that the plan is for."""
    noise_power: float
    """The server's own, on a subcarrier."""
    settings: LinkSettings
    rng: np.random.Generator
    """Its numbers follow from the seed, the round and the burst."""
    _sound: Callable[[Mapping[str, ArrayLike]], Complexes] | None = field(default=None, repr=False)

    def csi(self, channel: Mapping[str, ArrayLike] | None = None) -> Complexes:
        """Sound the devices: ``(devices, antennas, 52)`` noisy estimates of the first planned frame's channels.

        The subcarriers are those of `Device.channel`. ``channel`` is a `Plan.channel` to sound under. Each call is
        one more sounding, with fresh noise.
        """
        return entitled(self._sound, "Needs(sounds=True)", "CSI")(channel or {})
