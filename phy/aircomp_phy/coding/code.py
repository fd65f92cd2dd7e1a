"""What the frame needs to know of a channel code."""

from abc import ABC, abstractmethod

from ..support.arrays import Bits


class Code(ABC):
    """Turns each frame's source bits into coded bits."""

    @abstractmethod
    def coded_bits(self, source_bits: int) -> int:
        """How many coded bits a frame of so many source bits has."""

    @abstractmethod
    def encode(self, bits: Bits, length: int) -> Bits:
        """``(frames, length)`` bits for ``(frames, source_bits)``: the coded bits, and then what fills the frame."""
