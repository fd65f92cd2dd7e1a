"""What the voting schemes share: the size of a step."""

from dataclasses import replace

import numpy as np

from aircomp_phy.interface import Air, LinkSettings, Needs, Reals, Scheme, reads


@reads("vote-step")
class Vote(Scheme):
    """Devices send the signs of their values."""

    uses_levels = True

    def declare_needs(self, settings: LinkSettings) -> Needs:
        return replace(super().declare_needs(settings), signs_only=True, updates_only=True)

    def step(self, majorities: Reals, air: Air) -> Reals:
        """A vote has no size, so the mean moves by ``vote-step`` times its tensor's root mean square."""
        return np.sign(majorities) * air.levels() * np.float32(air.settings.vote_step * air.devices)
