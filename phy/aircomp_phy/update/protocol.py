"""The control channel: what the server tells a device, and what the device says beside its waveform."""

import dataclasses
import io
import json
import math
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..settings import MAX_VALUES
from .payload import Layout

FORMAT = 2

RECORD = "aircomp"
"""The record of a message that holds an `Order`, or of a reply that holds a `Receipt`, under `TEXT`."""
TEXT = "json"

# Arrays of a reply, beside those of its transmission.
SIDE = "side"
MAGNITUDES = "magnitudes"
PEAKS = "peaks"  # under the range rule `rms` only: under the others, the magnitudes are the peaks
EXACT = "exact"  # the weighted values before clipping and rounding, for measurements only

MOD_ORDER = "list over_the_air first, before each mod that reads or changes the trained model"
"""The remedy that either side gives for a mod that met a transmission in place of a model."""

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


def checksum(parts: Iterable[bytes]) -> int:
    """By which either side sees that something between them has changed these bytes."""
    return zlib.crc32(b"".join(parts))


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
    """None makes it a survey: the device trains, reports its magnitudes, and holds its model back."""
    own_factor: float = 0.0
    """Unless 0, it takes the place of ``ranges``: see `RangeRule.own_factor`."""
    token: str = ""
    """Names a survey. An order with ranges and a token asks for the model held under it, and for no training."""
    layout: Layout | None = None
    """That of the trained models, where a survey found it to differ from the global one's."""
    model_checksum: int | None = None
    examples_key: str
    full_weight: float | None
    """The number of examples that has weight 1, or None for equal weights."""
    device: int = 0
    trigger: str | None = None
    slot: int = 0

    def weight(self, examples: float) -> float:
        """The factor by which a device with so many examples scales what it sends."""
        return examples / self.full_weight if self.full_weight else 1.0


@dataclass(frozen=True, kw_only=True)
class Receipt(_Notice):
    """Which order a reply answers, and what sending it took."""

    checksum: int
    """Of the magnitudes."""
    clipped: int = 0
    update_energy: float = 0.0
    clipped_energy: float = 0.0
    transmit_seconds: float = 0.0
    layout: Layout | None = None
    """In a survey: that of the trained model, if it differs from the global one's."""

    def __post_init__(self) -> None:
        amounts = (self.clipped, self.update_energy, self.clipped_energy, self.transmit_seconds)
        if not (isinstance(self.clipped, int) and all(0 <= amount < math.inf for amount in amounts)):
            raise ValueError("impossible counts")
        if self.layout is not None:
            layout = [(name, tuple(shape), np.dtype(kind).str) for name, shape, kind in self.layout]
            whole = all(isinstance(length, int) and length >= 0 for _, shape, _ in layout for length in shape)
            numeric = all(isinstance(name, str) and np.dtype(kind).kind in "biufc" for name, _, kind in layout)
            if not (whole and numeric and sum(math.prod(shape) for _, shape, _ in layout) <= MAX_VALUES):
                raise ValueError("impossible layout")
            object.__setattr__(self, "layout", layout)
