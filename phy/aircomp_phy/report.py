"""What a transmission cost, and what went wrong in it."""

import dataclasses
from collections import Counter
from dataclasses import KW_ONLY, dataclass
from typing import Any

from .frame import ofdm
from .frame.trigger import TRAIL, Trigger
from .support.arrays import Integers, Reals


@dataclass(frozen=True)
class LinkReport:
    """Counts that add up over chunks and groups.

    ``energy`` is in seconds of one device at its nominal power. ``frames_missed`` were not detected, and
    ``frames_failed`` failed a check, both at their last attempt; ``frames_resent`` counts further attempts.
    Where frames hold several codewords, each codeword counts as a frame.
    ``sums``, ``sum_errors`` and ``frame_errors`` need the devices' true bits, so no real server has them.
    A scheme's plan costs ``soundings`` of one device each, and bytes on the control channel in each direction.
    ``overhead_seconds`` is the airtime of those, of the triggers, and of a round's side information.
    """

    airtime_seconds: float = 0.0
    energy: float = 0.0
    frames: int = 0
    frames_missed: int = 0
    frames_failed: int = 0
    frames_resent: int = 0
    sums: int = 0
    sum_errors: int = 0
    frame_errors: int = 0
    decoders: Counter[str] = dataclasses.field(default_factory=Counter)
    _: KW_ONLY
    soundings: int = 0
    report_bytes: int = 0
    broadcast_bytes: int = 0
    overhead_seconds: float = 0.0

    def __add__(self, other: "LinkReport") -> "LinkReport":
        return LinkReport(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    @property
    def sum_ber(self) -> float | None:
        """The share of per-bit sums that came out wrong, or None where none could be compared."""
        return self.sum_errors / self.sums if self.sums else None

    @property
    def total_airtime_seconds(self) -> float:
        """The frames and their overhead."""
        return self.airtime_seconds + self.overhead_seconds

    def to_dict(self) -> dict[str, Any]:
        """Every count, and the two properties, ready for JSON."""
        derived = {"sum_ber": self.sum_ber, "total_airtime_seconds": self.total_airtime_seconds}
        return {**vars(self), "decoders": dict(sorted(self.decoders.items())), **derived}


@dataclass(frozen=True)
class Aggregate:
    """For each value, the ``total`` over the devices that were ``heard``, and their number.

    ``numbers`` are those of the scheme's own, as means over the frames.
    """

    total: Reals
    heard: Integers
    report: LinkReport
    _: KW_ONLY
    numbers: dict[str, float] = dataclasses.field(default_factory=dict)


def nominal_energy(trigger: Trigger) -> float:
    """Of one device in one frame. It is on during its own preamble and all that follows, at the same mean power."""
    preamble = trigger.data_start - trigger.preamble_start(trigger.slots - 1)
    return (preamble + trigger.period - TRAIL - trigger.data_start) / ofdm.SAMPLE_RATE_HZ
