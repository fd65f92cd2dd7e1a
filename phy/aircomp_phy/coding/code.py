"""What the frame needs to know of a channel code."""

import functools
import pkgutil
from abc import ABC, abstractmethod
from typing import ClassVar

from ..catalogue import CODES
from ..settings import MAX_SLOTS, FormatSettings
from ..support.arrays import Bits


class Code(ABC):
    """Turns each frame's source bits into coded bits. Raises `SettingError` for a format that it does not offer."""

    max_slots: ClassVar[int] = MAX_SLOTS
    """The most devices whose frames can be decoded at once."""
    checks_itself: ClassVar[bool] = False
    """Whether its decoder can tell a wrong frame without a CRC."""

    def __init__(self, settings: FormatSettings) -> None:
        self.settings = settings

    def source_bits(self, asked: int) -> int:
        """How many source bits a frame has under a trigger that asks for so many."""
        return asked

    @abstractmethod
    def coded_bits(self, source_bits: int) -> int:
        """How many coded bits a frame of so many source bits has."""

    @abstractmethod
    def encode(self, bits: Bits, length: int) -> Bits:
        """``(frames, length)`` bits for each frame's source bits: the coded bits, and then what fills the frame."""


@functools.cache
def code_named(name: str) -> type[Code]:
    """The class behind a value of the setting ``code``."""
    return pkgutil.resolve_name(CODES[name])
