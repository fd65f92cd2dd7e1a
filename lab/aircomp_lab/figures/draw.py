"""Panels as a picture that can go into a paper."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from aircomp_phy.support.schema import as_typed

from ..sweeps.plan import BY_CURVE, BY_ROUND
from ..sweeps.quantities import QUANTITIES
from .layout import Curve, Panel
from .methods import Method, method_of

Style = dict[str, Any]

_AXES = {
    "snr-db": "SNR (dB)",
    "bits": "Quantiser length (bits)",
    "max-delay": "Latest arrival (samples)",
    "max-cfo-hz": "Largest carrier offset (Hz)",
    "delay-spread-ns": "Delay spread (ns)",
    "power-spread-db": "Power spread (dB)",
    "margin": "Margin (noise powers)",
    BY_ROUND: "Round",
}
_SUM_BER = "SUM BER"
_VARIANT_DASHES = [(), (6, 1.5), (1.5, 1.5), (5, 1.5, 1, 1.5), (3, 3), (8, 1.5, 1, 1.5, 1, 1.5)]
_VARIANT_FILLS = ["full", "none", "left", "bottom", "right", "top"]
_NO_ERROR: Style = {"marker": r"$\downarrow$", "markersize": 8, "markeredgewidth": 0.2, "linestyle": ""}
_PANELS_IN_A_ROW = 3
_LEGEND_CHARACTERS_PER_INCH = 14


def draw(panels: Sequence[Panel], title: str = "") -> Figure:
    """The panels side by side, with one legend beneath."""
    columns = min(len(panels), _PANELS_IN_A_ROW)
    rows = -(-len(panels) // columns)
    styles = _styles(panels)
    width = max(3.6 * columns, 6)
    legend_columns = max(1, int(width * _LEGEND_CHARACTERS_PER_INCH) // (max(map(len, styles)) + 8))
    height = 3.4 * rows + 0.2 * -(-len(styles) // legend_columns) + 0.4
    figure = Figure(figsize=(width, height), dpi=130, layout="constrained")
    alike = len({(panel.is_learning, panel.x) for panel in panels}) == 1 and panels[0].x != BY_CURVE
    for number, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, number, sharey=figure.axes[0] if alike and figure.axes else None)
        (_draw_bars if panel.x == BY_CURVE else _draw_lines)(axes, panel, styles)
        axes.set_title(_plain(panel.title), fontsize="medium")
        axes.grid(alpha=0.3)
        axes.set_axisbelow(True)
        if alike and (number - 1) % columns:
            axes.set_ylabel("")
    lined = [panel for panel in panels if panel.x != BY_CURVE]
    legend = {_plain(curve.label): styles[curve.label] for panel in lined for curve in panel.curves}
    if any(_flawless(curve) for panel in lined if not panel.is_learning for curve in panel.curves):
        legend["no error seen"] = _NO_ERROR | {"color": "grey"}
    if legend:
        handles = [Line2D([], [], **style) for style in legend.values()]
        options: dict[str, Any] = {"fontsize": "small", "frameon": False, "handlelength": 3.2}
        figure.legend(handles, list(legend), loc="outside lower center", ncols=legend_columns, **options)
    figure.suptitle(_plain(title), fontsize="medium", wrap=True)
    return figure


def _styles(panels: Sequence[Panel]) -> dict[str, Style]:
    """A style for each label. Curves of one method keep its hue and marker, and differ in shade, dash and fill."""
    methods = {curve.label: method_of(curve.points[0][1].settings) for panel in panels for curve in panel.curves}
    families: dict[Method, list[str]] = defaultdict(list)
    for label, method in methods.items():
        families[method].append(label)
    styles = {}
    for label, method in methods.items():
        family = families[method]
        colour, dashes, fill = np.array(to_rgb(method.colour)), method.dashes, "none"
        if len(family) > 1:
            place = family.index(label)
            shade = np.linspace(-0.65, 0.4, len(family))[place]
            colour = colour * (1 + shade) if shade < 0 else colour + (1 - colour) * shade
            dashes, fill = _VARIANT_DASHES[place % len(_VARIANT_DASHES)], _VARIANT_FILLS[place % len(_VARIANT_FILLS)]
        styles[label] = {
            "color": tuple(colour),
            "marker": method.marker,
            "markersize": 5.5,
            "fillstyle": fill,
            "linewidth": 1.3,
            "linestyle": (0, dashes),
        }
    return styles


def _draw_lines(axes: Axes, panel: Panel, styles: dict[str, Style]) -> None:
    y = QUANTITIES[panel.y or "accuracy"]
    for curve in panel.curves:
        style = styles[curve.label]
        if panel.x == BY_ROUND:
            accuracy = [y.shown(each or 0) for each in y.by_round(curve.points[0][1].values)]
            axes.plot(np.arange(len(accuracy)) + 1, accuracy, markevery=max(len(accuracy) // 8, 1), **style)
        elif panel.is_learning:
            axes.plot(_places(panel, curve), [y.shown(y.of(result.values) or 0) for _, result in curve.points], **style)
        else:
            _draw_error_rates(axes, _places(panel, curve), curve, style)
    axes.set_xlabel(_AXES.get(panel.x, panel.x))
    if panel.is_learning:
        axes.set_ylabel(y.words)
    else:
        axes.set(ylabel=_SUM_BER, yscale="log")
    if panel.x == BY_ROUND or _is_numeric(panel):
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 3, 4, 5, 10]))


def _draw_error_rates(axes: Axes, places: np.ndarray, curve: Curve, style: Style) -> None:
    """With 95% intervals. A point without errors is an arrow at the rate that one wrong sum would have given."""
    rate, low, high, sums = (
        np.array([result.values[key] for _, result in curve.points])
        for key in ("sum_ber", "sum_ber_low", "sum_ber_high", "sums")
    )
    seen = rate > 0
    axes.plot(places, np.where(seen, rate, np.nan), **style)
    axes.vlines(places[seen], np.maximum(low, 1 / sums)[seen], high[seen], color=style["color"], alpha=0.3)
    axes.plot(places[~seen], 1 / sums[~seen], color=style["color"], **_NO_ERROR)


def _draw_bars(axes: Axes, panel: Panel, styles: dict[str, Style]) -> None:
    results = [curve.points[0][1] for curve in panel.curves]
    y = QUANTITIES[panel.y or ("accuracy" if panel.is_learning else "sum-ber")]
    lengths = [y.shown(y.of(each.values) or 0) for each in results]
    colours = [method_of(result.settings).colour for result in results]
    bars = axes.barh([_plain(curve.label) for curve in panel.curves], lengths, color=colours, height=0.6)
    axes.bar_label(bars, fmt="%.1f" if panel.is_learning else "%.1e", padding=3, fontsize="small")
    axes.set_xlabel(y.words)
    axes.margins(x=0.15)
    axes.invert_yaxis()


def _is_numeric(panel: Panel) -> bool:
    places = [place for curve in panel.curves for place, _ in curve.points]
    return all(not isinstance(place, bool | str) and np.isfinite(place) for place in places)


def _places(panel: Panel, curve: Curve) -> np.ndarray:
    """Choices, switches and numbers among which one is infinite stand side by side as words."""
    numeric = _is_numeric(panel)
    return np.array([place if numeric else as_typed(place) for place, _ in curve.points])


def _flawless(curve: Curve) -> bool:
    return any(not result.values["sum_ber"] for _, result in curve.points)


def _plain(text: str) -> str:
    """matplotlib would read what stands between dollar signs as a formula."""
    return text.replace("$", r"\$")
