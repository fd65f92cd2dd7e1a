"""The least bits or repeats with which a scheme reaches a target NMSE, and what they cost."""

import math
from collections.abc import Callable
from typing import Any

from aircomp_phy import SettingError
from aircomp_phy.uplink.link import link_of

from ..compare.budget import spending_key
from .measure import NmseSettings, measure_nmse

Point = dict[str, Any]

_COUNTS = {"bits": range(1, 17), "repeats": (1, 2, 4, 8, 16, 32)}
_IDLE_STEPS = {"bits": 3, "repeats": 1}
"""So many steps in a row without a gain show an error floor. A lost digital frame can spoil a single step."""
_LEAST_GAIN_DB = 0.5
_COLLIDING_DB = -3.0
"""Above this NMSE, collisions may still hide a step's gain."""


def measure_or_search(settings: NmseSettings, measure: Callable[[NmseSettings], Point] = measure_nmse) -> Point:
    """Measure one NMSE or, with ``target-nmse-db``, the first count of bits or repeats that reaches the target.

    The result then has that count under ``sends``, and ``target_reached``. If the target was not reached, the result is
    that of the last count that was tried.
    """
    if not (target := settings.target_nmse_db):
        return measure(settings)
    key, points, best, idle_steps = spending_key(settings), dict[int, Point](), math.inf, 0

    def reaches(count: int) -> bool:
        points[count] = measure(settings.merged(settings.to_config(), {key: count, "target-nmse-db": 0}))
        return bool(points[count]["nmse_db"] <= target)

    for count in (each for each in _COUNTS[key] if _is_allowed(settings, key, each)):
        if reaches(count):
            between = 3 * count // 4  # so that repeats have steps as fine as those of bits
            count = between if key == "repeats" and count >= 4 and reaches(between) else count
            break
        gains = best > _COLLIDING_DB or best - points[count]["nmse_db"] >= _LEAST_GAIN_DB
        best, idle_steps = min(best, points[count]["nmse_db"]), 0 if gains else idle_steps + 1
        if idle_steps == _IDLE_STEPS[key]:
            break
    found = {"sends": {key: count}, "target_reached": points[count]["nmse_db"] <= target}
    return points[count] | found | {"settings": settings.stored()}


def describe_search(point: Point) -> str:
    """What a search found, or nothing for a result without a target.

    >>> describe_search({"sends": {"repeats": 8}, "target_reached": False})
    'misses the target with repeats=8'
    """
    verb = "reaches" if point.get("target_reached") else "misses"
    return "".join(f"{verb} the target with {key}={count}" for key, count in point.get("sends", {}).items())


def _is_allowed(settings: NmseSettings, key: str, count: int) -> bool:
    try:
        link_of(settings.merged(settings.to_config(), {key: count}))
    except SettingError:  # the other settings rule this count out
        return False
    return True
