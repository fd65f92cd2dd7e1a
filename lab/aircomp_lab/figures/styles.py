"""A look for each curve, which differs from all others in colour and in grey."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from .layout import Curve

Style = dict[str, Any]

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#5D3A9B", "#8C6D31", "#777777")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">", "p")
_DASHES = ((), (6, 1.5), (1.5, 1.5), (5, 1.5, 1, 1.5), (3, 3), (8, 1.5, 1, 1.5, 1, 1.5), (2, 1))
_MOST_IN_ONE_COLOUR = 2


def styles_of(curves: Sequence[Curve]) -> dict[str, Style]:
    """By label. A method's first curve has its look, and a second one beside other methods is its filled twin.

    All further curves, and methods without a look, take the colours and markers that are free.
    """
    methods = {curve.label: curve.method for curve in curves}
    families = Counter((method.colour, method.marker) for method in methods.values())
    colours = _free_first(_COLOURS, {colour for colour, _ in families})
    markers = _free_first(_MARKERS, {marker for _, marker in families})
    styles, met = {}, Counter[tuple[str, str]]()
    for label, method in methods.items():
        colour, marker = family = method.colour, method.marker
        place, dashes, fill = met[family], method.dashes, "none"
        met[family] += 1
        if place or not colour:
            others = [each for each in _DASHES if each != method.dashes]
            dashes, fill = others[(place - bool(colour)) % len(others)], "full" if place % 2 else "none"
            if not colour or len(families) == 1 or families[family] > _MOST_IN_ONE_COLOUR:
                colour, marker = next(colours), next(markers)
        styles[label] = {"color": colour, "marker": marker, "fillstyle": fill, "linestyle": (0, dashes)}
    return styles


def _free_first(choices: Sequence[str], taken: set[str]) -> Iterator[str]:
    return itertools.cycle(sorted(choices, key=taken.__contains__))
