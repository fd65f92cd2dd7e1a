"""The two ways in which a round's vectors reach the server: over the emulated air, or untouched."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from aircomp_phy import Transmission, Uplink
from aircomp_phy.schemes.bounds import confine
from aircomp_phy.update.protocol import VALUES


class Sum(NamedTuple):
    """For each value, the ``total`` of the devices that were ``heard``, and how the link fared."""

    total: np.ndarray
    heard: np.ndarray
    report: dict[str, Any]


class Link(Protocol):
    """One round's uplink. A device is known by its position in the round."""

    def assignment(self, position: int) -> tuple[str | None, int]:
        """The trigger and the slot to send to a device."""

    def read(self, position: int, arrays: Mapping[str, np.ndarray]) -> Any:
        """A device's signal, from the arrays of its reply. Raises ValueError where it is malformed."""

    def add(self, signals: Mapping[int, Any], seed: tuple[int, int], bounds: np.ndarray | None) -> Sum:
        """Sum the signals of those that transmitted. No true total exceeds its value of ``bounds``."""


class RadioLink:
    """Waveforms through the channel emulator and the receiver."""

    def __init__(self, uplink: Uplink) -> None:
        self._uplink = uplink

    def assignment(self, position: int) -> tuple[str, int]:
        trigger, slot = self._uplink.assignment(position)
        return trigger.to_json(), slot

    def read(self, position: int, arrays: Mapping[str, np.ndarray]) -> Transmission:
        trigger, _ = self._uplink.assignment(position)
        return Transmission.from_arrays(arrays, trigger)

    def add(self, signals: Mapping[int, Transmission], seed: tuple[int, int], bounds: np.ndarray | None) -> Sum:
        result = self._uplink.aggregate(signals, seed=seed)
        if bounds is not None:
            result = confine(result, bounds, self._uplink.assignment(0)[0])
        return Sum(result.total, result.heard, result.report.to_dict())


class IdealLink:
    """Every value arrives as it was sent, and takes no airtime."""

    def __init__(self, values: int) -> None:
        self._values = values

    def assignment(self, position: int) -> tuple[None, int]:
        return None, position

    def read(self, position: int, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
        values = arrays.get(VALUES, np.empty(0))
        if values.shape != (self._values,) or values.dtype != np.float32 or not np.isfinite(values).all():
            raise ValueError(f"{VALUES} must be {self._values} finite float32 numbers")
        return values

    def add(self, signals: Mapping[int, np.ndarray], seed: tuple[int, int], bounds: np.ndarray | None) -> Sum:
        total = np.array(list(signals.values()), np.float64).sum(axis=0)
        report = {"airtime_seconds": 0.0, "energy": 0.0, "sum_ber": 0.0}
        return Sum(total, np.full(self._values, len(signals)), report)
