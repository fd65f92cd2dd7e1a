"""The trigger: all that devices and receiver agree on before a transmission, and the frame that follows from it.

| lead | slot 0: short, long | slot 1: short, long | ... | data symbols of all slots at once | trail |
"""

import json
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

from ..coding import crc
from ..coding.code import Code, code_named
from ..settings import BITS_PER_POINT, MAX_DEVICES, MAX_VALUES, SOURCE_BITS, FormatSettings
from ..support.errors import SettingError
from ..support.schema import setting
from .ofdm import DATA, SAMPLE_RATE_HZ, SYMBOL
from .reference import PREAMBLE

LEAD = 8
TRAIL = 32
"""Silent samples before and after a frame, which take up early and late arrivals: 2 us between frames."""
NUMBER_BITS = 20

_FORMAT = 2
_KEYS_OF_FORMAT_1 = {
    *("bits", "bit-code", "rounding", "modulation", "signatures", "frame-check"),
    *("slots", "values", "analog", "source-bits", "silent"),
}


@dataclass(frozen=True, kw_only=True)
class Trigger(FormatSettings):
    """One group's transmission of ``values`` numbers.

    >>> trigger = Trigger(slots=2, values=1_263_854)
    >>> trigger.frames, trigger.symbols, trigger.period
    (12639, 55, 5080)
    """

    slots: int = setting(2, "Devices that transmit at once.", low=1, high=MAX_DEVICES)
    values: int = setting(1, "Numbers that each device sends.", low=0, high=MAX_VALUES)
    analog: bool = setting(False, "Values ride on the subcarriers uncoded, one on I and one on Q.")
    source_bits: int = setting(SOURCE_BITS, "Bits in a frame before the code, the CRC included.", low=32, high=65_536)
    silent: int = setting(0, "Bit s is set when slot s has not reported ready.", low=0)
    values_per_point: float = setting(2.0, "Uncoded frames: values on each subcarrier.", low=1e-3, high=1000)
    shared_preamble: bool = setting(False, "All slots send one preamble together, and the same pilots.")
    deferred: bool = setting(False, "A device hands over its values, and makes its samples once it meets its channel.")
    _link: Any = field(default=None, compare=False, repr=False)  # the `Link` whose scheme answers it, if it has one

    def __post_init__(self) -> None:
        super().__post_init__()
        code = self.channel_code
        object.__setattr__(self, "source_bits", code.source_bits(self.source_bits))
        if self.modulation == "16qam":  # Its power is 1 for random bits only: a payload of zeros would send 1.3.
            object.__setattr__(self, "scrambler", True)
        if self.slots > code.max_slots and not self.analog:
            raise SettingError(f"slots must be from 1 to {code.max_slots} for digital frames, not {self.slots}")
        if not self.active:
            raise SettingError("silent must leave at least one slot that transmits")
        if self.frame_numbers and self.values_per_frame < 1:
            raise SettingError(f"source-bits {self.source_bits} leaves no room for a value beside the frame's number")

    @cached_property
    def channel_code(self) -> Code:
        """What turns a digital frame's source bits into coded bits."""
        return code_named(self.code)(self)

    @property
    def active(self) -> list[int]:
        """The slots that transmit."""
        return [slot for slot in range(self.slots) if not self.silent >> slot & 1]

    @property
    def checked(self) -> bool:
        """Whether each frame ends in a CRC."""
        return self.frame_check != "none" and not self.channel_code.checks_itself

    @property
    def source_bytes(self) -> int:
        """Bytes that hold a frame's source bits."""
        return math.ceil(self.source_bits / 8)

    @cached_property
    def points(self) -> int:
        """Data points in a frame. An analog frame fills the symbols of a BPSK one."""
        coded = self.channel_code.coded_bits(self.source_bits)
        if self.analog:
            return math.ceil(coded / len(DATA)) * len(DATA)
        return coded // BITS_PER_POINT[self.modulation]

    @cached_property
    def symbols(self) -> int:
        """OFDM data symbols in a frame."""
        return math.ceil(self.points / len(DATA))

    @cached_property
    def values_per_frame(self) -> int:
        """No value is split between frames, so a lost frame loses whole values."""
        if self.analog:
            return int(self.values_per_point * self.points)
        return (self.source_bits - self.checked * crc.BITS - self.frame_numbers * NUMBER_BITS) // self.bits

    @property
    def frames(self) -> int:
        """Frames that carry all the values."""
        return math.ceil(self.values / self.values_per_frame)

    def preamble_start(self, slot: int) -> int:
        """The first sample of a slot's preamble."""
        return LEAD + (0 if self.shared_preamble else slot * PREAMBLE)

    @property
    def data_start(self) -> int:
        """The first sample of the first data symbol's prefix."""
        return self.preamble_start(self.slots - 1) + PREAMBLE

    @cached_property
    def period(self) -> int:
        """Samples from one frame to the next."""
        return self.data_start + self.symbols * SYMBOL + TRAIL

    @property
    def frame_seconds(self) -> float:
        """The airtime of one frame."""
        return self.period / SAMPLE_RATE_HZ

    def to_json(self) -> str:
        """The trigger as it travels in a message or a recording, in the oldest format that holds it."""
        if self._link and not (self._link.is_built_in or self.deferred):
            raise ValueError(f"JSON would lose scheme {self._link.name}, which makes this trigger's waveforms")
        config, known = self.to_config(), self.definitions()
        config = {
            key: value for key, value in config.items() if key in _KEYS_OF_FORMAT_1 or value != known[key].default
        }
        return json.dumps({"format": 1 if config.keys() == _KEYS_OF_FORMAT_1 else _FORMAT, **config})

    @classmethod
    def from_json(cls, text: str) -> Self:
        """The inverse of `to_json`."""
        fields = json.loads(text)
        if not isinstance(fields, dict) or fields.pop("format", None) not in range(1, _FORMAT + 1):
            raise ValueError(f"this is not a trigger of format 1 to {_FORMAT}")
        return cls.from_config(fields)
