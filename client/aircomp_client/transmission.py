"""Packs a device's reply into Flower arrays. The waveform is written directly into the reply's buffer, not copied."""

import io
import math

import numpy as np
from flwr.app import Array, ArrayRecord
from flwr.common.constant import SType

from aircomp_phy.frame.waveform import SAMPLES


class WaveformRoom:
    """A buffer that holds one waveform in NumPy's ``.npy`` format."""

    def __init__(self) -> None:
        self._stream = io.BytesIO()

    def allocate(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """Return a writable array of this shape and dtype whose memory is the buffer."""
        np.lib.format.write_array_header_1_0(self._stream, {"descr": dtype.str, "fortran_order": False, "shape": shape})
        start = self._stream.tell()
        if size := math.prod(shape) * dtype.itemsize:
            self._stream.seek(start + size - 1)
            self._stream.write(b"\0")
        return np.frombuffer(self._stream.getbuffer(), dtype, offset=start).reshape(shape)

    def to_record(self, arrays: dict[str, np.ndarray]) -> ArrayRecord:
        """Return ``arrays`` as an ArrayRecord.

        The samples are removed from ``arrays``, because `getvalue` copies the buffer while a view of it exists.
        """
        record = {name: Array(array) for name, array in arrays.items() if name != SAMPLES}
        if SAMPLES in arrays:
            dtype, shape = arrays[SAMPLES].dtype, arrays.pop(SAMPLES).shape
            record[SAMPLES] = Array(dtype.name, shape, SType.NUMPY, self._stream.getvalue())
        return ArrayRecord(record)
