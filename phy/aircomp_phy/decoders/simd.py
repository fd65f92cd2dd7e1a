"""Vectors of 32 16-bit lanes for numba, as portable LLVM types.

LLVM maps each operation to whatever the processor has: one AVX-512 instruction, two of AVX2 or four of NEON.
A mask is a uint32 with lane i at bit i. Nothing here checks bounds.

numba's cache watches only the file of the cached function: after a change here, delete ``__pycache__``.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

LANES = 32
_ALIGNMENT = 64

_LANE, _WORD = ir.IntType(16), ir.IntType(32)
_VECTOR, _FLAGS = ir.VectorType(_LANE, LANES), ir.VectorType(ir.IntType(1), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"int16x{LANES}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


Vector = Any
_vector = _VectorType()
_rows = types.Array(types.int16, 2, "C")
_Emitter = Callable[..., Any]


def _unary(result: Any, operand: Any) -> Callable[[_Emitter], Any]:
    return lambda emit: intrinsic(lambda typing, a: (result(operand), _codegen(emit)))


def _binary(result: Any, *operands: Any) -> Callable[[_Emitter], Any]:
    return lambda emit: intrinsic(lambda typing, a, b: (result(*operands), _codegen(emit)))


def _ternary(result: Any, *operands: Any) -> Callable[[_Emitter], Any]:
    return lambda emit: intrinsic(lambda typing, a, b, c: (result(*operands), _codegen(emit)))


def _codegen(emit: _Emitter) -> _Emitter:
    return lambda context, builder, signature, operands: emit(context, builder, *operands)


def _address(context: Any, builder: Any, rows: Any, row: Any) -> Any:
    data = context.make_array(_rows)(context, builder, rows).data
    return builder.bitcast(builder.gep(data, [builder.mul(row, row.type(LANES))]), _VECTOR.as_pointer())


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_WORD, LANES), lanes))


@_binary(_vector, _rows, types.intp)
def load(context: Any, builder: Any, rows: Any, row: Any) -> Any:
    """``rows[row]`` of a ``(rows, 32)`` int16 array."""
    return builder.load(_address(context, builder, rows, row), align=2)


@_ternary(types.void, _rows, types.intp, _vector)
def store(context: Any, builder: Any, rows: Any, row: Any, vector: Any) -> Any:
    """``rows[row] = vector``."""
    builder.store(vector, _address(context, builder, rows, row), align=2)
    return context.get_dummy_value()


@_unary(_vector, types.int16)
def broadcast(context: Any, builder: Any, value: Any) -> Any:
    """One value in every lane."""
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _WORD(0))
    return _shuffle(builder, first, first, [0] * LANES)


@_binary(_vector, _vector, _vector)
def add(context: Any, builder: Any, a: Any, b: Any) -> Any:
    """``a + b``, wrapping."""
    return builder.add(a, b)


@_binary(_vector, _vector, _vector)
def subtract(context: Any, builder: Any, a: Any, b: Any) -> Any:
    """``a - b``, wrapping."""
    return builder.sub(a, b)


@_binary(_vector, _vector, _vector)
def minimum(context: Any, builder: Any, a: Any, b: Any) -> Any:
    """The smaller of each pair of lanes."""
    return builder.select(builder.icmp_signed("<", a, b), a, b)


@_binary(types.uint32, _vector, _vector)
def less(context: Any, builder: Any, a: Any, b: Any) -> Any:
    """The mask of the lanes where ``a < b``."""
    return builder.bitcast(builder.icmp_signed("<", a, b), _WORD)


@_ternary(_vector, types.uint32, _vector, _vector)
def select(context: Any, builder: Any, mask: Any, if_set: Any, if_clear: Any) -> Any:
    """Each lane from one of two vectors."""
    return builder.select(builder.bitcast(mask, _FLAGS), if_set, if_clear)


@_binary(_vector, _vector, _vector)
def interleave_low(context: Any, builder: Any, a: Any, b: Any) -> Any:
    """``a[0], b[0], a[1], b[1], ... b[15]``."""
    return _shuffle(builder, a, b, [lane // 2 + lane % 2 * LANES for lane in range(LANES)])


@_binary(_vector, _vector, _vector)
def interleave_high(context: Any, builder: Any, a: Any, b: Any) -> Any:
    """``a[16], b[16], a[17], b[17], ... b[31]``."""
    return _shuffle(builder, a, b, [lane // 2 + lane % 2 * LANES for lane in range(LANES, 2 * LANES)])


@numba.njit(cache=True)
def empty_rows(count: int) -> NDArray[np.int16]:
    """A ``(count, 32)`` int16 array whose rows each fill one cache line."""
    spare = np.empty((count + 1) * LANES, np.int16)
    skip = np.intp(-np.intp(spare.ctypes.data) % _ALIGNMENT // spare.itemsize)
    return spare[skip : skip + count * LANES].reshape(count, LANES)
