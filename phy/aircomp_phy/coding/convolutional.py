"""The convolutional code of 802.11: rate 1/2, constraint length 7, generators 133 and 171 (octal)."""

import numpy as np

from ..settings import FormatSettings
from ..support.arrays import Bits
from ..support.errors import SettingError
from ..support.kernel_cache import kernel
from .code import Code

GENERATORS = (0o133, 0o171)
MEMORY = 6
"""The encoder's memory, which is also the number of tail bits that return it to zero."""
MODULATIONS = ("bpsk", "qpsk")
"""Those whose points hold no more than one step of the trellis."""

TAPS = tuple(
    tuple(delay for delay in range(MEMORY + 1) if generator >> (MEMORY - delay) & 1) for generator in GENERATORS
)
"""For each of the two outputs, the delays that it adds up. A generator's highest bit is delay 0."""
TAP_MASKS = tuple(sum(1 << delay for delay in delays) for delays in TAPS)
"""The same as bit masks, with delay d at bit d."""


def encode(bits: Bits) -> Bits:
    """Encode ``(..., n)`` bits and the tail into ``(..., 2 * (n + 6))`` coded bits.

    >>> encode(np.array([1], np.uint8))
    array([1, 1, 0, 1, 1, 1, 1, 1, 0, 0, 1, 0, 1, 1], dtype=uint8)
    """
    *batch, count = np.shape(bits)
    steps = count + MEMORY
    history = np.zeros((*batch, steps + MEMORY), np.uint8)
    history[..., MEMORY:steps] = bits
    return _convolve(history.reshape(-1, steps + MEMORY)).reshape(*batch, 2 * steps)


@kernel()
def _convolve(history: Bits) -> Bits:
    """Each row of ``history`` is a frame's bits, with `MEMORY` zeros on either side."""
    steps = history.shape[1] - MEMORY
    coded = np.empty((len(history), 2 * steps), np.uint8)
    for frame in range(len(history)):
        bits, out = history[frame], coded[frame]
        for step in range(steps):
            first = second = np.uint8(0)
            for age in range(MEMORY + 1):
                bit = bits[np.uintp(step + age)]
                first ^= bit * np.uint8(GENERATORS[0] >> age & 1)
                second ^= bit * np.uint8(GENERATORS[1] >> age & 1)
            out[np.uintp(2 * step)], out[np.uintp(2 * step + 1)] = first, second
    return coded


class ConvolutionalCode(Code):
    """Each frame ends in the tail, and zeros after the tail fill its last OFDM symbol."""

    def __init__(self, settings: FormatSettings) -> None:
        super().__init__(settings)
        for key, value, offered in (
            ("code-rate", settings.code_rate, ("1/2",)),
            ("spreading", settings.spreading, (1,)),
            ("modulation", settings.modulation, MODULATIONS),
        ):
            if value not in offered:
                raise SettingError(f"{key}={value} is not offered with code=convolutional: set code=ldpc")

    def coded_bits(self, source_bits: int) -> int:
        return 2 * (source_bits + MEMORY)

    def encode(self, bits: Bits, length: int) -> Bits:
        return encode(np.pad(bits, ((0, 0), (0, length // 2 - MEMORY - bits.shape[1]))))
