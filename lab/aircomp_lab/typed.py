"""Paths, assignments, lists and ranges, as people type them."""

import itertools
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from aircomp_phy import SettingError
from aircomp_phy.support.parts import Value, is_own
from aircomp_phy.support.schema import canonical

MOST_POINTS = 10_000
"""In one sweep, or one call of ``aircomp ber``."""

_MOST_VALUES = 1000
_PATH_KEYS = ("scenario", "data-dir")


def users_path(text: str) -> Path:
    """Unlike `Path.expanduser`, this leaves a name such as ``~draft`` alone."""
    return Path(os.path.expanduser(text))


def parse_overrides(assignments: Iterable[str]) -> dict[str, str]:
    """Read ``KEY=VALUE`` words. Of two for one key, the later wins.

    >>> parse_overrides(["SNR_dB=3", "out=a=b"])
    {'snr-db': '3', 'out': 'a=b'}
    """
    overrides = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise SettingError(f"a setting is given as KEY=VALUE, not {assignment!r}")
        overrides[canonical(key)] = value
    return overrides


def expand(key: str, given: object) -> list[Value]:
    """Split ``4,6`` into its values, and fill in ``first:last:step``, whose step is 1 unless given.

    >>> expand("snr-db", "-2, 0:1:0.5")
    ['-2', 0.0, 0.5, 1.0]
    """
    if isinstance(given, list) and given:
        return [value for item in given for value in expand(key, item)]
    if not isinstance(given, Value):
        raise SettingError(f"{key} must be a value or a list of values, not {given}")
    if not isinstance(given, str) or key in _PATH_KEYS:
        return [given]
    values: list[Value] = []
    for item in given.strip().strip("'\"[]").split(","):
        values += _fill(key, item) if ":" in item and not is_own(item.strip(" '\"")) else [item.strip()]
    return list(dict.fromkeys(values))


def count_combinations(grid: Mapping[str, Any]) -> int:
    """How many `combinations` there are."""
    return math.prod(len(expand(key, given)) for key, given in grid.items())


def check_count(points: int) -> None:
    """Refuse more than `MOST_POINTS`."""
    if points > MOST_POINTS:
        raise SettingError(f"these lists give {points} points, and the limit is {MOST_POINTS}")


def combinations(grid: Mapping[str, Any]) -> list[dict[str, Value]]:
    """Every choice of one value for each key. The last key changes fastest.

    >>> combinations({"bits": [4, 8], "decoder": "psud"})
    [{'bits': 4, 'decoder': 'psud'}, {'bits': 8, 'decoder': 'psud'}]
    """
    check_count(count_combinations(grid))
    lists = [expand(key, given) for key, given in grid.items()]
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*lists)]


def _fill(key: str, text: str) -> list[float]:
    try:
        first, last, step = map(float, text.replace("\N{MINUS SIGN}", "-").split(":") + ["1"] * (text.count(":") == 1))
        count = math.floor((last - first) / step + 1e-9) + 1
    except (ValueError, ArithmeticError):
        raise SettingError(f"{key} has the range {text!r}, which is not first:last:step") from None
    if not 1 <= count <= _MOST_VALUES:
        raise SettingError(f"{key} has the range {text!r}, which must give 1 to {_MOST_VALUES} values")
    return [round(first + index * step, 9) for index in range(count)]
