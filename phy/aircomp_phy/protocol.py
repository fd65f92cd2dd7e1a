"""The control channel: what the server tells a device, and what the device says beside its waveform."""

import dataclasses
import json
from dataclasses import dataclass
from typing import Self

FORMAT = 1

RECORD = "aircomp"
"""The record of a message that holds an `Order`, or of a reply that holds a `Receipt`, under `TEXT`."""
TEXT = "json"

# Arrays of a reply, beside those of its transmission.
SIDE = "side"
MAGNITUDES = "magnitudes"
VALUES = "values"


@dataclass(frozen=True, kw_only=True)
class _Notice:
    round: int
    position: int = 0

    def to_json(self) -> str:
        return json.dumps({"format": FORMAT, **dataclasses.asdict(self)})

    @classmethod
    def from_json(cls, text: object) -> Self:
        """Raises ValueError for anything that `to_json` of this version would not have written."""
        try:
            fields = json.loads(str(text))
            if (version := fields.pop("format")) == FORMAT:
                return cls(**fields)
        except (AttributeError, KeyError, TypeError, ValueError):
            raise ValueError(f"unreadable {cls.__name__.lower()}") from None
        raise ValueError(f"protocol format {version}, not {FORMAT}: install the same flwr-aircomp everywhere")


@dataclass(frozen=True, kw_only=True)
class Order(_Notice):
    """How one device is to send the model that it trains in this round."""

    seed: int
    arrays_key: str
    """The record of the message that holds the global model."""
    payload: str
    side_pattern: str
    range_rule: str
    ranges: list[float] | None
    """None asks for magnitudes only. The device holds its model back until the round's next order."""
    examples_key: str
    full_weight: float | None
    """The number of examples that has weight 1, or None for equal weights."""
    device: int = 0
    trigger: str | None = None
    """None for the ideal link, which takes the values as they are."""
    slot: int = 0

    def weight(self, examples: float) -> float:
        """The factor by which a device with so many examples scales what it sends."""
        return examples / self.full_weight if self.full_weight else 1.0


@dataclass(frozen=True, kw_only=True)
class Receipt(_Notice):
    """Which order a reply answers, and what sending it took."""

    clipped: int
    transmit_seconds: float

    def __post_init__(self) -> None:
        if not (isinstance(self.clipped, int) and self.clipped >= 0 and 0 <= self.transmit_seconds < 1e9):
            raise ValueError("impossible counts")
