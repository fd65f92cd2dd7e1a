"""The control channel: what the server tells a device, and what the device says beside its waveform."""

import dataclasses
import io
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

FORMAT = 1

RECORD = "aircomp"
"""The record of a message that holds an `Order`, or of a reply that holds a `Receipt`, under `TEXT`."""
TEXT = "json"

# Arrays of a reply, beside those of its transmission.
SIDE = "side"
MAGNITUDES = "magnitudes"
PEAKS = "peaks"  # under the range rule `rms` only: under the others, the magnitudes are the peaks
VALUES = "values"

BUNDLE = "bundle"
"""The one array of a message's model where `Order.bundled` is set."""


def bundle(model: Mapping[str, Any]) -> np.ndarray:
    """All of a model's arrays as one, of bytes. A deployment makes several HTTP requests for each array."""
    stream = io.BytesIO()
    np.savez(stream, **model)
    return np.frombuffer(stream.getvalue(), np.uint8)


def unbundle(packed: np.ndarray) -> dict[str, np.ndarray]:
    """The inverse of `bundle`.

    >>> unbundle(bundle({"w": np.ones(2), "steps": np.array(5)}))
    {'w': array([1., 1.]), 'steps': array(5)}
    """
    return dict(np.load(io.BytesIO(packed.tobytes()), allow_pickle=False))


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
    bundled: bool = False
    """Whether that record holds the model's `bundle`, for the mod to open."""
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
