"""The quantiser's range for each tensor: shared by all devices, and known before they transmit.

Ranges follow what devices report over the control channel, never what was decoded from the air.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from ..settings import FormatSettings, LinkSettings, lacks_zero
from .payload import Payload

FIRST_RANGE = 0.5
"""The range of a tensor on which no device has reported yet."""

_HEADROOM = 1.25


def magnitudes(tensors: Iterable[np.ndarray], rule: str) -> np.ndarray:
    """What a device reports: each tensor's root mean square under the rule ``rms``, else its peak.

    >>> magnitudes([np.array([1.0, -7.0])], "per-tensor"), magnitudes([np.array([1.0, -7.0])], "rms")
    (array([7.]), array([5.]))
    """
    if rule == "rms":
        return np.array([np.sqrt(np.mean(np.square(tensor, dtype=np.float64))) for tensor in tensors])
    return np.array([np.abs(tensor).max() for tensor in tensors], np.float64)


def pooled(reports: Sequence[np.ndarray], rule: str) -> np.ndarray:
    """The `magnitudes` of several devices as one."""
    return np.sqrt(np.mean(np.square(reports), 0)) if rule == "rms" else np.max(reports, 0)


def is_clipped(rule: str, analog: bool) -> bool:
    """Analog values share one power, which a tensor that has outgrown an adaptive range would take from all others."""
    return not (analog and rule == "fixed")


class RangeRule:
    """Turns the latest reports into ranges. ``levels``, by tensor, is its whole state."""

    def __init__(self, settings: LinkSettings) -> None:
        self._rule = settings.range
        self._factor = settings.range_sigmas if settings.range == "rms" else _HEADROOM
        self.levels: dict[str, float] = {}

    def is_informed(self, payload: Payload) -> bool:
        """Whether `ranges` needs no guess."""
        return self._rule == "fixed" or all(name in self.levels for name in payload.tensors)

    def ranges(self, payload: Payload) -> list[float]:
        """One range for each of the payload's tensors. A tensor that no device moved has range 0."""
        if self._rule == "fixed":
            return [1.0] * len(payload.tensors)
        if self.is_informed(payload):
            return [self._factor * self.levels[name] for name in payload.tensors]
        known = magnitudes(payload.values(payload.model), self._rule)
        return np.maximum(self._factor * known, FIRST_RANGE).tolist()

    def own_factor(self, payload: Payload, trigger: FormatSettings) -> float:
        """Unless 0, each device's ranges are this times its own magnitudes, and the server's this times the `pooled`.

        Levels without a zero move every value by a share of its range, so they cannot start from a guess. And a sign
        is the same under any range, so it need never wait a round for one.
        """
        if self._rule == "fixed" or not lacks_zero(trigger):
            return 0.0
        signs = trigger.bits == 1 and trigger.rounding == "nearest"
        return self._factor if signs or not self.is_informed(payload) else 0.0

    def observe(self, payload: Payload, reports: Sequence[np.ndarray]) -> None:
        """Take in the `magnitudes` of the devices that took part in a round."""
        levels = pooled(reports, self._rule)
        if payload.kind == "model" and self._rule != "fixed" and self.is_informed(payload):
            # A mean of models is no larger than they are. So where the global model exceeds its level,
            # channel errors put the excess there, and the devices merely report it back: take it out again.
            before = np.array([self.levels[name] for name in payload.tensors])
            received = magnitudes(payload.values(payload.model), self._rule)
            levels *= np.divide(before, received, out=np.ones_like(before), where=received > before)
        self.levels = dict(zip(payload.tensors, levels.tolist(), strict=True))
