"""The processor time of the compressor ``rotate``, and how it grows with a tensor's size."""

import functools
import math
import time
from collections.abc import Iterator

import numpy as np

from aircomp_phy import CompressorRequest, LinkSettings
from aircomp_phy.compressors import Rotate
from aircomp_phy.update.payload import Payload
from aircomp_task import Task

from .timing import Figure, median_seconds

_SIZES = (10**5, 10**6, 10**7, 10**8, 10**6 + 3, 10**7 + 19)  # the last two are prime, which is the DCT's worst case


def rotation() -> Iterator[Figure]:
    """The largest tensor needs 4 GB of memory."""
    model = Task("digits", "shufflenet", 1, 0).initial_arrays()
    yield Figure("ShuffleNet V2: two devices and the server", _seconds(Payload(model, "update").sizes, 2), "s", 1)
    for size in _SIZES:
        each = _seconds([size], 1) / 2
        yield Figure(f"one tensor of {size:,} values", each, "s", 1)
        yield Figure(f"one tensor of {size:,} values, over n log2 n", 1e9 * each / size / math.log2(size), "ns", 1)


def _seconds(sections: list[int], devices: int) -> float:
    shapes: list[tuple[int, ...]] = [(size,) for size in sections]
    request = CompressorRequest(
        round=1, sections=sections, shapes=shapes, settings=LinkSettings(), broadcast={}, state={}
    )
    values, rotate = np.random.default_rng(0).standard_normal(sum(sections)), Rotate()
    halves = {half: functools.partial(half, values, request) for half in (rotate.compress, rotate.expand)}
    seconds = median_seconds(halves, repeats=3, clock=time.process_time)
    return devices * seconds[rotate.compress] + seconds[rotate.expand]
