"""What the voting schemes share: the size of a step."""

from dataclasses import replace

import numpy as np

from aircomp_phy.interface import Air, LinkSettings, Needs, Reals, Scheme, reads


@reads("vote-step")
class Vote(Scheme):
    """The base class of majority votes, in which devices send only the signs of their values."""

    uses_levels = True

    def declare_needs(self, settings: LinkSettings) -> Needs:
        return replace(super().declare_needs(settings), signs_only=True, updates_only=True)

    def step(self, majorities: Reals, air: Air) -> Reals:
        """Turn ``(frames, values_per_frame)`` real vote margins into the total that `receive` returns.

        Only their signs count. The mean moves by ``vote-step`` times its tensor's RMS.
        """
        return np.sign(majorities) * air.levels() * np.float32(air.settings.vote_step * air.devices)
