"""What a total can be, given the peaks that the devices report, and what becomes of one that lies beyond."""

import dataclasses

import numpy as np

from ..coding.quantiser import Quantiser
from ..frame.trigger import Trigger
from ..report import Aggregate
from ..support.arrays import Reals


def confine(aggregate: Aggregate, bounds: Reals, trigger: Trigger) -> Aggregate:
    """``bounds`` holds, for each value, the largest magnitude that the devices' sum can have.

    An analog total beyond it is near the truth, and is clipped. A digital one holds a wrong bit and says nothing
    of the truth, so it counts as unheard. Rounding may add a step for each device, which is allowed for.

    >>> from aircomp_phy import LinkReport
    >>> received = Aggregate(np.array([0.25, -1.0]), np.array([2, 2]), LinkReport())
    >>> for analog in (True, False):
    ...     confine(received, np.array([0.5, 0.5]), Trigger(slots=2, values=2, analog=analog)).total
    array([ 0.25, -0.5 ])
    array([0.25, 0.  ])
    """
    total, heard = aggregate.total, aggregate.heard
    if trigger.analog:
        return dataclasses.replace(aggregate, total=np.clip(total, -bounds, bounds))
    possible = np.abs(total) <= bounds + heard * np.float32(Quantiser(trigger).step)
    return dataclasses.replace(aggregate, total=np.where(possible, total, 0), heard=heard * possible)
