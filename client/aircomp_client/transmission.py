"""A device's reply as Flower's arrays. The waveform is made in the reply's own bytes, and never copied."""

import io
import math

import numpy as np
from flwr.app import Array, ArrayRecord
from flwr.common.constant import SType

from aircomp_phy.frame.waveform import SAMPLES


class WaveformRoom:
    """The bytes of one array in NumPy's file format."""

    def __init__(self) -> None:
        self._stream = io.BytesIO()

    def allocate(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """The array that lies in those bytes."""
        np.lib.format.write_array_header_1_0(self._stream, {"descr": dtype.str, "fortran_order": False, "shape": shape})
        start = self._stream.tell()
        if size := math.prod(shape) * dtype.itemsize:
            self._stream.seek(start + size - 1)
            self._stream.write(b"\0")
        return np.frombuffer(self._stream.getbuffer(), dtype, offset=start).reshape(shape)

    def to_record(self, arrays: dict[str, np.ndarray]) -> ArrayRecord:
        """This takes the samples out of ``arrays``, since `getvalue` copies the bytes while a view of them is alive."""
        record = {name: Array(array) for name, array in arrays.items() if name != SAMPLES}
        if SAMPLES in arrays:
            dtype, shape = arrays[SAMPLES].dtype, arrays.pop(SAMPLES).shape
            record[SAMPLES] = Array(dtype.name, shape, SType.NUMPY, self._stream.getvalue())
        return ArrayRecord(record)
