"""What the voting schemes share: the size of a step."""

import numpy as np

from ..interface.air import Air
from ..interface.scheme import Scheme
from ..settings import LinkSettings
from ..support.arrays import Reals


class Vote(Scheme):
    """Devices send the signs of their values."""

    uses_levels = True

    def _total(self, majorities: Reals, air: Air) -> Reals:
        """A vote has no size, so the mean moves by ``vote-step`` times its tensor's root mean square."""
        return np.sign(majorities) * air.levels() * np.float32(air.settings.vote_step * air.devices)

    def _sends_signs(self, settings: LinkSettings) -> bool:
        return True
