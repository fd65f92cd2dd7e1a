"""A device's transmission as Flower's arrays. The waveform is made in the reply's own bytes, and never copied."""

import io
import math

import numpy as np
from flwr.app import Array
from flwr.common.constant import SType

from aircomp_phy import Trigger, transmit
from aircomp_phy.frame.waveform import SAMPLES, sample_layout
from aircomp_phy.support.seeds import Seed


def transmit_as_arrays(values: np.ndarray, trigger: Trigger, slot: int, seed: Seed) -> dict[str, Array]:
    """The arrays of `transmit`'s result."""
    shape, dtype = sample_layout(trigger)
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    start = stream.tell()
    if size := math.prod(shape) * dtype.itemsize:
        stream.seek(start + size - 1)
        stream.write(b"\0")

    out = np.frombuffer(stream.getbuffer(), dtype, offset=start).reshape(shape)
    sent = transmit(values, trigger, slot, seed=seed, out=out)
    arrays = {name: Array(array) for name, array in sent.to_arrays().items() if name != SAMPLES}
    del sent, out  # `getvalue` copies the bytes while a view of them is alive
    return {SAMPLES: Array(dtype.name, shape, SType.NUMPY, stream.getvalue()), **arrays}
