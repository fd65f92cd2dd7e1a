"""What the voting schemes share: the size of a step."""

import numpy as np

from ..support.arrays import Reals
from .air import Air


def total_of_votes(majorities: Reals, air: Air) -> Reals:
    """A vote has no size, so the mean moves by ``vote-step`` times its tensor's root mean square."""
    return np.sign(majorities) * air.levels() * np.float32(air.settings.vote_step * air.devices)
