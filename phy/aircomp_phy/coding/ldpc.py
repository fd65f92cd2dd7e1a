"""The quasi-cyclic LDPC codes of IEEE 802.11n, and how a frame carries their codewords."""

import functools
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from ..settings import BITS_PER_POINT, MAX_FILTERED, SOURCE_BITS, FormatSettings
from ..support.arrays import Bits, Integers
from ..support.errors import SettingError
from .code import Code
from .ldpc_matrices import BASE_MATRICES

LENGTHS = (648, 1296, 1944)
COLUMNS = 24
"""Block columns of every base matrix."""


@dataclass(frozen=True)
class LDPC:
    """The 802.11n code of this ``rate`` and ``length``: the words c with H c = 0 (mod 2), the message first.

    H is the standard's base matrix, with each entry blown up to a shifted identity of ``length / 24`` rows.

    >>> code = LDPC("5/6", 648)
    >>> code.message_bits, code.encode(np.ones((3, 540), int)).shape
    (540, (3, 648))
    """

    rate: str = "1/2"
    length: int = LENGTHS[-1]

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", FormatSettings.definitions()["code-rate"].check("rate", self.rate))
        if not isinstance(self.length, int | np.integer) or self.length not in LENGTHS:
            raise SettingError(f"length must be one of {', '.join(map(str, LENGTHS))}, not {self.length!r}")

    @property
    def message_bits(self) -> int:
        """``rate * length``."""
        return int(Fraction(self.rate) * self.length)

    def encode(self, bits: ArrayLike) -> Bits:
        """The ``(..., length)`` codewords of ``(..., message_bits)`` bits.

        The parity part of H is a staircase behind one column whose shifts add up to the identity. So the sum of all
        block rows gives the first parity block, and each row in turn gives the next.
        """
        bits, base, size = np.asarray(bits), base_matrix(self), self.length // COLUMNS
        if bits.shape[-1:] != (self.message_bits,):
            raise ValueError(f"bits must have shape (..., {self.message_bits}), not {bits.shape}")
        if ((bits != 0) & (bits != 1)).any():
            raise ValueError("bits must hold only 0 and 1")
        first = COLUMNS - len(base)
        message = bits.astype(np.uint8).reshape(-1, first, size).transpose(1, 2, 0)  # a shift then moves whole rows
        twice, rows = np.concatenate([message, message], axis=1), np.zeros((len(base), *message.shape[1:]), np.uint8)
        for row, column in np.argwhere(base[:, :first] >= 0):
            rows[row] ^= twice[column, base[row, column] :][:size]
        leading = np.bitwise_xor.reduce(rows)
        for row in np.flatnonzero(base[:, first] >= 0):
            rows[row] ^= np.roll(leading, -base[row, first], axis=0)
        for row in range(1, len(rows)):
            rows[row] ^= rows[row - 1]
        blocks = np.concatenate([message, leading[None], rows[:-1]])
        return np.ascontiguousarray(blocks.transpose(2, 0, 1)).reshape(*bits.shape[:-1], self.length)


@functools.cache
def base_matrix(code: LDPC) -> Integers:
    """Its ``(block rows, 24)`` shifts, with -1 for an empty block."""
    return np.array(BASE_MATRICES[code.length, code.rate].replace("-", "-1").split(), np.intp).reshape(-1, COLUMNS)


@functools.cache
def code_for(rate: str, source_bits: int) -> LDPC:
    """The code whose message is a frame's source bits."""
    codes = {code.message_bits: code for code in (LDPC(rate, length) for length in LENGTHS)}
    if source_bits not in codes:
        listed = ", ".join(map(str, codes))
        raise SettingError(f"source-bits must be one of {listed} for code=ldpc at rate {rate}, not {source_bits}")
    return codes[source_bits]


class LDPCFrames(Code):
    """Each codeword is sent ``spreading`` times over. Of its P points, point p has the bits p, p + P and so on."""

    max_slots = MAX_FILTERED
    checks_itself = True

    def source_bits(self, asked: int) -> int:
        """The default, which is no code's message, stands for the longest code."""
        rate = self.settings.code_rate
        return (LDPC(rate) if asked == SOURCE_BITS else code_for(rate, asked)).message_bits

    def coded_bits(self, source_bits: int) -> int:
        return code_for(self.settings.code_rate, source_bits).length * self.settings.spreading

    def encode(self, bits: Bits, length: int) -> Bits:
        settings, width = self.settings, BITS_PER_POINT[self.settings.modulation]
        messages = bits.reshape(-1, bits.shape[1] // settings.codewords)
        code = code_for(settings.code_rate, messages.shape[1])
        by_point = code.encode(messages).reshape(len(messages), width, code.length // width).swapaxes(1, 2)
        spread = np.tile(by_point.reshape(len(messages), code.length), settings.spreading)
        coded = spread.reshape(len(bits), settings.codewords * spread.shape[1])
        return np.hstack([coded, coded[:, : length - coded.shape[1]]])
