"""How long the link takes under some settings, found by timing a few frames. No formula could know a user's parts."""

import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .preflight import typical_values
from .settings import LinkSettings
from .support.chunks import Chunks
from .uplink.link import AnyScheme
from .uplink.transmit import transmit
from .uplink.uplink import Uplink

T = TypeVar("T")

_ENOUGH_SECONDS = 0.02
_SAMPLES = (4, 16, 64)


def sampled(work: Callable[[int], T], most: int = _SAMPLES[-1]) -> tuple[float, T]:
    """The seconds of this thread for each frame of ``work(frames)``, and the result of its longest call."""
    work(1)  # loads the kernels
    for frames in sorted({min(frames, most) for frames in _SAMPLES}):
        started = time.thread_time()
        result = work(frames)
        if (spent := time.thread_time() - started) > _ENOUGH_SECONDS:
            break
    return spent / frames, result


def link_seconds(settings: LinkSettings, scheme: AnyScheme, devices: int, values: int) -> float:
    """The time of one core for a round's uplink, from the transmitters to the total."""
    trigger, _ = Uplink(settings, scheme, devices=devices, values=values).assignment(0)
    alone = Chunks(threads=1)

    def cross(frames: int) -> None:
        size = frames * trigger.values_per_frame
        uplink = Uplink(settings, scheme, devices=devices, values=size)
        updates = enumerate(typical_values(np.random.default_rng(0), devices, size))
        sent = {place: transmit(own, *uplink.assignment(place), chunks=alone) for place, own in updates}
        uplink.aggregate(sent, seed=0, chunks=alone)

    return trigger.frames * sampled(cross, trigger.frames)[0]
