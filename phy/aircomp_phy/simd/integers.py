"""Vectors of 32 16-bit integers. A mask is a uint32 with lane i at bit i."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from ._glue import Vector, VectorType, address, operation, shuffle

LANES = 32
_CACHE_LINE = 64

_vector = VectorType(ir.IntType(16), LANES)
_rows = types.Array(types.int16, 2, "C")


@operation(_vector, _rows, types.intp)
def load(builder: Any, rows: Any, row: Any) -> Vector:
    """``rows[row]`` of a ``(rows, 32)`` array."""
    return builder.load(address(builder, rows, builder.mul(row, row.type(LANES)), _vector), align=2)


@operation(types.void, _rows, types.intp, _vector)
def store(builder: Any, rows: Any, row: Any, vector: Vector) -> None:
    """``rows[row] = vector``."""
    builder.store(vector, address(builder, rows, builder.mul(row, row.type(LANES)), _vector), align=2)


@operation(_vector, types.int16)
def broadcast(builder: Any, value: Any) -> Vector:
    """One value in every lane."""
    first = builder.insert_element(_vector.llvm(ir.Undefined), value, ir.IntType(32)(0))
    return shuffle(builder, first, first, [0] * LANES)


@operation(_vector, _vector, _vector)
def add(builder: Any, a: Vector, b: Vector) -> Vector:
    """``a + b``, wrapping."""
    return builder.add(a, b)


@operation(_vector, _vector, _vector)
def subtract(builder: Any, a: Vector, b: Vector) -> Vector:
    """``a - b``, wrapping."""
    return builder.sub(a, b)


@operation(_vector, _vector, _vector)
def minimum(builder: Any, a: Vector, b: Vector) -> Vector:
    """The smaller of each pair of lanes."""
    return builder.select(builder.icmp_signed("<", a, b), a, b)


@operation(types.uint32, _vector, _vector)
def less(builder: Any, a: Vector, b: Vector) -> Any:
    """The mask of the lanes where ``a < b``."""
    return builder.bitcast(builder.icmp_signed("<", a, b), ir.IntType(LANES))


@operation(_vector, types.uint32, _vector, _vector)
def select(builder: Any, mask: Any, if_set: Vector, if_clear: Vector) -> Vector:
    """Each lane from one of two vectors."""
    return builder.select(builder.bitcast(mask, ir.VectorType(ir.IntType(1), LANES)), if_set, if_clear)


@operation(_vector, _vector, _vector)
def interleave_low(builder: Any, a: Vector, b: Vector) -> Vector:
    """``a[0], b[0], a[1], b[1], ... b[15]``."""
    return shuffle(builder, a, b, [lane // 2 + lane % 2 * LANES for lane in range(LANES)])


@operation(_vector, _vector, _vector)
def interleave_high(builder: Any, a: Vector, b: Vector) -> Vector:
    """``a[16], b[16], a[17], b[17], ... b[31]``."""
    return shuffle(builder, a, b, [lane // 2 + lane % 2 * LANES for lane in range(LANES, 2 * LANES)])


@numba.njit(cache=True)
def empty_rows(count: int) -> NDArray[np.int16]:
    """A ``(count, 32)`` array whose rows each fill one cache line."""
    spare = np.empty((count + 1) * LANES, np.int16)
    skip = np.intp(-np.intp(spare.ctypes.data) % _CACHE_LINE // spare.itemsize)
    return spare[skip : skip + count * LANES].reshape(count, LANES)
