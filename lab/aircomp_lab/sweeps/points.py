"""A point of a sweep is its settings: those of an error rate, or those of a training run."""

import hashlib
import json
from collections.abc import Sequence
from typing import TypeVar, cast

from aircomp_phy import LinkSettings
from aircomp_phy.support.schema import as_typed, storable
from aircomp_server.settings import LEAVE_RESULT_ALONE, RunSettings

from ..error_rates.measure import PointSettings

AnySettings = PointSettings | RunSettings
S = TypeVar("S", bound=AnySettings)

KINDS: dict[str, type[AnySettings]] = {"error-rates": PointSettings, "learning": RunSettings}


def kind_of(settings: AnySettings) -> str:
    """Its name in `KINDS`."""
    return next(name for name, kind in KINDS.items() if isinstance(settings, kind))


def idle_keys(settings: AnySettings) -> set[str]:
    """The settings that cannot change this point's result."""
    if isinstance(settings, PointSettings):
        return set()
    if settings.strategy == "ideal":
        return {*LEAVE_RESULT_ALONE, *LinkSettings.definitions()}
    return {*LEAVE_RESULT_ALONE} if settings.strategy.startswith("analog") else {*LEAVE_RESULT_ALONE, "repeats"}


def identity(settings: S) -> S:
    """The settings, with the `idle_keys` at their defaults. Equal points share a result."""
    if not (idle := idle_keys(settings)):
        return settings
    kept = {key: value for key, value in settings.to_config().items() if key not in idle}
    return cast(S, type(settings).from_config(kept))


def fingerprint(settings: AnySettings) -> str:
    """A short name for a point's `identity`, the same on every machine."""
    text = json.dumps(storable(identity(settings).to_config()), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def varied_keys(points: Sequence[AnySettings]) -> list[str]:
    """The settings in which points of one kind differ, among those points to which they matter."""
    configs = [(point.to_config(), idle_keys(point)) for point in points]
    return [key for key in configs[0][0] if len({config[key] for config, idle in configs if key not in idle}) > 1]


def describe(settings: AnySettings, keys: Sequence[str]) -> str:
    """Some settings of a point, as they would be typed.

    >>> describe(PointSettings(snr_db=4), ["snr-db", "signatures"])
    'snr-db=4, signatures=false'
    """
    config = settings.to_config()
    return ", ".join(f"{key}={as_typed(config[key])}" for key in keys)
