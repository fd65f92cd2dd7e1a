"""Ranges of numbers, typed as ``first:last:step``."""

import math
import warnings
from decimal import Decimal

from aircomp_phy import SettingError

_MOST_VALUES = 1000
_SLACK = Decimal("1e-9")
"""The tolerance, in steps, that lets 0:1:0.3333333334 reach its end."""
_EXACT_IN_A_FLOAT = 2**53


def fill_range(key: str, text: str) -> list[int] | list[float]:
    """Each value is the number that one would type for it, at any size. The step is 1 unless given.

    >>> fill_range("bits", "2:4"), fill_range("delay", "1e-10:3e-10:1e-10")
    ([2, 3, 4], [1e-10, 2e-10, 3e-10])
    """
    words = text.replace("\N{MINUS SIGN}", "-").split(":")
    try:
        first, last, step = map(Decimal, words + ["1"] * (len(words) == 2))
        count, swapped = _count(first, last, step), _count(first, step, last)
    except (ValueError, ArithmeticError):
        raise SettingError(f"{key} has the range {text!r}, which is not first:last:step") from None
    if len(words) == 3 and swapped > max(count, 1):
        advice = f"the order is first:last:step, so for steps of {words[1]} write {words[0]}:{words[2]}:{words[1]}"
        if count <= 1:
            raise SettingError(f"{key} has the range {text!r}, which seems to be in MATLAB's order: {advice}")
        if first + (count - 1) * step != last:
            warnings.warn(f"{key} has the range {text!r}, which gives only {count} values: {advice}", stacklevel=1)
    if not 1 <= count <= _MOST_VALUES:
        raise SettingError(f"{key} has the range {text!r}, which must give 1 to {_MOST_VALUES} values")
    values = [first + index * step for index in range(count)]
    return [int(value) for value in values] if _is_whole(first) and _is_whole(step) else list(map(float, values))


def _count(first: Decimal, last: Decimal, step: Decimal) -> int:
    """The count goes through a float, whose overflow refuses an exponent of a million at once."""
    return math.floor(float((last - first) / step + _SLACK)) + 1 if step else 0


def _is_whole(number: Decimal) -> bool:
    """Whether a number is typed as a whole one: 2 and 2e3 are, but 2.0 and 2e30 are not."""
    exponent = int(number.as_tuple().exponent)
    return exponent == 0 or (exponent > 0 and abs(number) < _EXACT_IN_A_FLOAT)
