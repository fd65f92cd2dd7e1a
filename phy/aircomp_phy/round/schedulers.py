"""The built-in schedulers. Each is written as a user's is."""

import numpy as np

from ..support.arrays import Integers
from .scheduling import ScheduleRequest

_UNSERVED = 1e-9


def random(request: ScheduleRequest) -> Integers:
    """Any devices, without a sounding."""
    return np.arange(request.count)


def best_channel(request: ScheduleRequest) -> Integers:
    """The devices with the highest rates. In a cell, far devices and their data may never be chosen."""
    return np.argsort(-request.rates(), kind="stable")[: request.count]


def proportional_fair(request: ScheduleRequest) -> Integers:
    """The devices whose rates are highest against what they have been served so far."""
    return np.argsort(-request.rates() / (request.served + _UNSERVED), kind="stable")[: request.count]
