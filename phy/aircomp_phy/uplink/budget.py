"""Each device's power budget: one that would pass it is turned down."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ..access.medium import Medium
from ..report import LinkReport
from ..support.arrays import Reals
from ..support.chunks import Chunks
from ..support.errors import SettingError
from .group import Group

POWER_TOLERANCE = 1.1
"""The most that a scheme may spend, over its budget. A frame's prefixes hold more or less than their share."""

_MOST_PASSES = 5


def cross_within_budgets(
    group_in: Callable[[Medium], Group], medium: Medium, savings: Reals, chunks: Chunks | None
) -> tuple[Group, LinkReport, Reals]:
    """The group after its crossing, its counts, and the share of its power that is left to each slot.

    What a precoder spends is known only once it has met every channel. So a crossing in which a device passes its
    budget and its ``savings`` is done again, with that device's amplifier turned down to meet them.
    """
    limits = np.ones(len(savings))
    for _ in range(_MOST_PASSES):
        counts = (group := group_in(medium)).cross(chunks)
        allowed = np.maximum(group.budgets + savings, 0)
        over = group.energies > allowed + (POWER_TOLERANCE - 1) * group.budgets
        if not (medium.settings.keeps_budgets and over.any()):
            return group, counts, limits
        limits[over] *= allowed[over] / group.energies[over]
        medium = dataclasses.replace(medium, limits=tuple(limits))
    raise SettingError("its devices pass their power budgets however far they are turned down")
