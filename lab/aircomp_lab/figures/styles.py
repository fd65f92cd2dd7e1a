"""A look for each curve, which differs from all others in colour and in grey."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, TypeVar

import matplotlib

from .layout import Curve

Style = dict[str, Any]
T = TypeVar("T")

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#5D3A9B", "#8C6D31", "#777777")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">", "p", "*", "d")
_DASHES = (
    *((), (6, 1.5), (1.5, 1.5), (5, 1.5, 1, 1.5), (3, 3), (8, 1.5, 1, 1.5, 1, 1.5), (2, 1)),
    *((10, 3), (1, 3), (4, 1, 4, 3), (1, 1, 1, 3), (7, 1.5, 3, 1.5), (3, 1, 1, 1, 1, 1), (1, 1, 1, 1, 1, 4)),
)
_FILLS = ("none", "full")
_MOST_IN_ONE_COLOUR = 2


def styles_of(curves: Sequence[Curve]) -> dict[str, Style]:
    """Each label's style. A method's first curve has the method's look, and a second one has its markers filled.

    All further curves, and methods without a look, take the colours, markers and dashes that are used least.
    """
    methods = {curve.label: curve.method for curve in curves}
    families = Counter((method.colour, method.marker) for method in methods.values())
    colours, markers = Counter(colour for colour, _ in families), Counter(marker for _, marker in families)
    all_dashes = Counter(method.dashes for method in methods.values() if method.colour)
    if not all(method.colour for method in methods.values()):  # the first look is digital's, even in its absence
        colours[_COLOURS[0]], markers[_MARKERS[0]], all_dashes[_DASHES[0]] = 1, 1, 1
    styles, met, symbols = {}, Counter[tuple[str, str]](), set[tuple[str, str]]()
    for label, method in methods.items():
        colour, marker = family = method.colour, method.marker
        place, dashes = met[family], method.dashes
        met[family] += 1
        if place or not colour:
            dashes = _take(_DASHES, all_dashes)
            if not colour or len(families) == 1 or families[family] > _MOST_IN_ONE_COLOUR:
                colour, marker = _take(_COLOURS, colours), _take(_MARKERS, markers)
        fill = _FILLS[place % 2]
        if (marker, fill) in symbols:
            fill = _FILLS[(place + 1) % 2]
        symbols.add((marker, fill))
        styles[label] = {"color": colour, "marker": marker, "fillstyle": fill, "linestyle": (0, dashes)}
        if marker == "*":  # at the size of the others, a hollow star looks filled
            styles[label]["markersize"] = 1.6 * matplotlib.rcParams["lines.markersize"]
    return styles


def _take(choices: Sequence[T], uses: Counter[T]) -> T:
    """The first of those that are used least, which then has one use more."""
    choice = min(choices, key=uses.__getitem__)
    uses[choice] += 1
    return choice
