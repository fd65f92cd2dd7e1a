"""Assignments, lists and ranges, as people type them on a command line."""

import math
from collections.abc import Iterable

from aircomp_phy import SettingError
from aircomp_phy.schema import Value, canonical

_MOST_VALUES = 1000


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


def expand(key: str, given: Value) -> list[Value]:
    """Split ``4,6`` into its values, and fill in ``first:last:step``, whose step is 1 unless given.

    >>> expand("snr-db", "-2, 0:1:0.5")
    ['-2', 0.0, 0.5, 1.0]
    """
    if not isinstance(given, str):
        return [given]
    values: list[Value] = []
    for item in given.strip().strip("'\"[]").split(","):
        values += _fill(key, item) if ":" in item else [item.strip()]
    return list(dict.fromkeys(values))


def _fill(key: str, text: str) -> list[float]:
    try:
        first, last, step = map(float, text.split(":") + ["1"] * (text.count(":") == 1))
        count = math.floor((last - first) / step + 1e-9) + 1
    except (ValueError, ArithmeticError):
        raise SettingError(f"{key} has the range {text!r}, which is not first:last:step") from None
    if not 1 <= count <= _MOST_VALUES:
        raise SettingError(f"{key} has the range {text!r}, which must give 1 to {_MOST_VALUES} values")
    return [round(first + index * step, 9) for index in range(count)]
