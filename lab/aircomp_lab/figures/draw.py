"""Panels as a picture that can go into a paper, with scales and ticks that suit their numbers."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullFormatter

from aircomp_phy.config.parts import Value
from aircomp_server.records.summary import describe_troubles

from ..results.quantities import QUANTITIES, is_cost
from .labels import shared_words
from .layout import Curve, Panel, noise_in
from .marks import SHANNON
from .methods import Style, styles_of
from .view import BY_CURVE, BY_ROUND, SIZES, Limits, Size, View
from .words import axis_words, value_words

_PANEL_WIDTH, _LEAST_WIDTH, _HANDLE_WIDTH, _GAP = 3.7, 6.0, 0.5, 0.06  # inches
_LETTER_WIDTH = 0.5 / 72  # inches for each point of the font's size, in text of narrow letters
_BAR_HEIGHT = 1.4 / 72  # likewise
_LINES_AROUND_BARS = 6
_MOST_LEGEND_COLUMNS = 5
_MANY_CURVES, _TALLER = 10, 1.25  # so many curves get a panel that is so much taller
_ON_MISSES = "A mark is left out where most seeds miss the target, and has an arrow where more than a tenth do."
_NO_ERROR: Style = {"marker": r"$\downarrow$", "markersize": 8, "markeredgewidth": 0.2, "linestyle": ""}
_MOST_MARKERS = 12
_MOST_TICKS = 8
_ARROW_POINTS = 14
_WIDE_SPAN = 8  # from this ratio of the largest number to the least, a log scale shows more
_LONGEST_PLAIN = 1e5


def draw(panels: Sequence[Panel], view: View | None = None) -> Figure:
    """The panels side by side, with one legend and the caption beneath."""
    view = view or View()
    page = SIZES[view.size]
    rows = math.ceil(len(panels) / page.panels_in_a_row)
    columns = math.ceil(len(panels) / rows)
    width = page.width or max(_PANEL_WIDTH * columns, _LEAST_WIDTH)
    height = page.panel_height * (_TALLER if any(len(panel.curves) >= _MANY_CURVES for panel in panels) else 1)
    bars = max(len(panel.curves) if panel.x == BY_CURVE else 0 for panel in panels)
    height = max(height, (bars + _LINES_AROUND_BARS) * _BAR_HEIGHT * page.font_points)
    sizes: dict[Any, float] = {
        "font.size": page.font_points,
        "axes.labelsize": page.font_points,
        "xtick.labelsize": page.small_points,
        "ytick.labelsize": page.small_points,
        "lines.linewidth": 0.13 * page.font_points,
        "lines.markeredgewidth": 0.09 * page.font_points,
        "lines.markersize": 0.55 * page.font_points,
    }
    with matplotlib.rc_context(sizes):
        figure = Figure(figsize=(width, rows * height), dpi=page.dpi, layout="constrained")
        FigureCanvasAgg(figure)
        styles = styles_of({curve.label: curve.method for panel in panels for curve in panel.curves})
        _add_panels(figure, panels, styles, page, (rows, columns))
        for axes in figure.axes:
            for axis, label in ((axes.xaxis, view.xlabel), (axes.yaxis, view.ylabel)):
                if label and axis.get_label_text():
                    axis.set_label_text(_plain(label))
            if view.xlim != (None, None):
                axes.set_xlim(*_on_scale(axes.xaxis, view.xlim))
            if view.ylim != (None, None):
                axes.set_ylim(*_on_scale(axes.yaxis, view.ylim))
        if view.title:
            figure.suptitle(_wrapped(view.title, width, page.font_points), fontsize="medium")
        of_targets = any(mark.is_cost_of_target for panel in panels for mark in panel.marks)
        note = f"{_ON_MISSES} {view.note}".strip() if of_targets else view.note
        words = caption(panels, note) if view.caption else ""
        _add_foot(figure, _legend_entries(panels, styles), words, page.small_points)
    return figure


def caption(panels: Sequence[Panel], note: str = "") -> str:
    """What all curves share, what their spread means, and the ``note``."""
    curves = [curve for panel in panels for curve in panel.curves if curve.points]
    marks = [mark for curve in curves for mark in curve.marks]
    fewest, most = min(mark.seeds for mark in marks), max(mark.seeds for mark in marks)
    if any(mark.is_cost_of_target for mark in marks):
        seeds = f"Median and 90th percentile of {most} seeds."
    elif most > 1:
        seeds = f"Mean and range of {most if fewest == most else f'up to {most}'} seeds."
    else:
        seeds = "One seed, with 95% intervals." if any(mark.spread for mark in marks) else "One seed."
    said = {curve.label: describe_troubles(curve.troubles, curve.troubles["rounds"]) for curve in curves}
    troubles = [f"{label}: {words}." for label, words in said.items() if words]
    shared = shared_words([point for curve in curves for point in curve.points])
    return " ".join(filter(None, [shared and f"{shared}.", noise_in(panels), seeds, *troubles, note]))


def _on_scale(axis: Axis, limits: Limits) -> list[Any]:
    """A log scale has no place for an end at 0 or below, so the data decide that one."""
    return [None if end is None or (end <= 0 and axis.get_scale() == "log") else end for end in limits]


def _add_panels(
    figure: Figure, panels: Sequence[Panel], styles: dict[str, Style], page: Size, grid: tuple[int, int]
) -> None:
    """Panels with the same axes share their y scale, except that NMSEs lie too far apart for that."""
    alike = len({panel.y for panel in panels}) == 1 and all(panel.x != BY_CURVE for panel in panels)
    shared = alike and panels[0].y != "nmse" and len({panel.x for panel in panels}) == 1
    for number, panel in enumerate(panels):
        axes = figure.add_subplot(*grid, number + 1, sharey=figure.axes[0] if shared and number else None)
        if panel.x == BY_CURVE:
            _draw_bars(axes, panel)
        else:
            _draw_lines(axes, panel, styles)
        title = _wrapped(panel.title, 0.8 * figure.get_figwidth() / grid[1], page.font_points)
        axes.set_title(title, fontsize="medium")
        axes.tick_params(which="both", labelsize=page.small_points)
        axes.grid(alpha=0.3)
        axes.set_axisbelow(True)
        if alike and number % grid[1]:
            axes.set_ylabel("")


def _legend_entries(panels: Sequence[Panel], styles: dict[str, Style]) -> dict[str, Style]:
    """Each label's style, in the order of the panel with the most curves."""
    lined = sorted((panel for panel in panels if panel.x != BY_CURVE), key=lambda panel: -len(panel.curves))
    curves = sorted((curve for panel in lined for curve in panel.curves), key=lambda curve: not curve.points)
    entries = {curve.label: styles[curve.label] for curve in curves}
    if any(not mark.y for panel in lined if QUANTITIES[panel.y].logarithmic for mark in panel.marks):
        entries["No error seen"] = _NO_ERROR | {"color": "grey"}
    return entries


def _add_foot(figure: Figure, entries: dict[str, Style], words: str, points: float) -> None:
    """The figure grows by what the legend and the caption need, so the panels keep their size."""
    width, height = figure.get_size_inches()
    place: dict[str, Any] = {"transform": figure.dpi_scale_trans, "ha": "center", "va": "bottom"}
    text = figure.text(width / 2, _GAP, _wrapped(words, width, points), fontsize=points, color="#444444", **place)
    foot = 2 * _GAP + text.get_window_extent().height / figure.dpi
    if entries:
        foot += _widest_legend(figure, entries, foot, points).get_window_extent().height / figure.dpi
    figure.set_figheight(height + foot)
    figure.set_layout_engine("constrained", rect=(0, foot / (height + foot), 1, height / (height + foot)))


def _widest_legend(figure: Figure, entries: dict[str, Style], bottom: float, points: float) -> Legend:
    """Many long labels wrap in two columns, which takes less height than one column."""
    width = figure.get_figwidth()
    handles = [Line2D([], [], **style) for style in entries.values()]
    whole = [_wrapped(label, width - _HANDLE_WIDTH, points) for label in entries]
    trials = [(columns, whole) for columns in range(min(len(entries), _MOST_LEGEND_COLUMNS), 1, -1)]
    if len(entries) >= _MANY_CURVES:
        trials.append((2, [_wrapped(label, width / 2 - _HANDLE_WIDTH, points) for label in entries]))
    options: dict[str, Any] = {
        "fontsize": points,
        "frameon": False,
        "handlelength": 3.2,
        "handletextpad": 0.5,
        "columnspacing": 1,
        "labelspacing": 0.3,
        "borderpad": 0.2,
        "borderaxespad": 0,
    }
    options |= {"loc": "lower center", "bbox_to_anchor": (width / 2, bottom), "bbox_transform": figure.dpi_scale_trans}
    for columns, labels in trials:
        legend = figure.legend(handles, labels, ncols=columns, **options)
        if legend.get_window_extent().width <= width * figure.dpi:
            return legend
        legend.remove()
    return figure.legend(handles, whole, **options)


def _wrapped(text: str, inches: float, points: float) -> str:
    """Lines get fewer letters until the widest one fits."""
    font = FontProperties(size=points)
    for letters in range(int(inches / (points * _LETTER_WIDTH)), 0, -1):
        wrapped = "\n".join(textwrap.fill(line, letters, break_on_hyphens=False) for line in text.splitlines())
        widths = (text_to_path.get_text_width_height_descent(line, font, False)[0] for line in wrapped.splitlines())
        if all(width <= 72 * (inches - _GAP) for width in widths):
            break
    return _plain(wrapped)


def _plain(text: str) -> str:
    """matplotlib would read what stands between dollar signs as a formula."""
    return text.replace("$", r"\$")


def _draw_lines(axes: Axes, panel: Panel, styles: dict[str, Style]) -> None:
    """Draw the panel's curves. Against airtime or energy, a scheme that spends none is a level line."""
    level = [curve for curve in panel.curves if is_cost(panel.x) and not any(mark.x for mark in curve.marks)]
    placed = [curve for curve in panel.curves if curve not in level]
    places = list(dict.fromkeys(mark.x for curve in placed for mark in curve.marks))
    numeric = all(not isinstance(place, bool | str) and math.isfinite(place) for place in places)
    for curve in level:
        axes.axhline(curve.marks[-1].y, **styles[curve.label])
    for curve in placed:
        xs = np.array([mark.x if numeric else places.index(mark.x) for mark in curve.marks])
        if curve.points:
            _draw_curve(axes, xs, curve, styles[curve.label], QUANTITIES[panel.y].logarithmic)
        else:
            thin: Style = styles[curve.label] | {"linewidth": 0.8, "zorder": 1, "markevery": _marker_step(len(xs))}
            (line,) = axes.plot(xs, [mark.y for mark in curve.marks], **thin)
            if curve.method == SHANNON:  # it falls far below all else, and is left to run out of the panel
                line.set_visible(False)
                axes.relim(visible_only=True)
                line.set_visible(True)
    axes.set(xlabel=_plain(axis_words(panel.x)), ylabel=_plain(axis_words(panel.y)))
    if QUANTITIES[panel.y].logarithmic:
        axes.set_yscale("log")
    elif is_cost(panel.y) and any(mark.is_cost_of_target for curve in placed for mark in curve.marks):
        axes.set_yscale("log")
        _label_plainly(axes.yaxis)
        axes.margins(y=0.12)  # room for the arrows
    if not numeric:
        axes.set_xticks(range(len(places)), [_plain(value_words(place, panel.x)) for place in places])
        if sum(len(value_words(place)) for place in places) > 30:
            axes.tick_params(axis="x", labelrotation=30)
    elif places:
        _scale_x(axes, panel.x, placed, sorted(places))


def _draw_bars(axes: Axes, panel: Panel) -> None:
    """One bar for each curve, in its method's colour."""
    quantity = QUANTITIES[panel.y]
    marks = [curve.marks[0] for curve in panel.curves]
    colours = [curve.method.colour or "#777777" for curve in panel.curves]
    ends = np.array([mark.spread or (mark.y, mark.y) for mark in marks]).T
    lengths = np.array([mark.y for mark in marks])
    errors = np.abs(ends - lengths) if any(mark.spread for mark in marks) else None
    labels = [_plain(curve.label) for curve in panel.curves]
    bars = axes.barh(labels, lengths, color=colours, height=0.6, xerr=errors, ecolor="#999999")
    axes.bar_label(bars, [format(length, quantity.digits) for length in lengths], padding=3)
    axes.set_xlabel(quantity.words)
    axes.margins(x=0.25)
    axes.invert_yaxis()


def _draw_curve(axes: Axes, xs: np.ndarray, curve: Curve, style: Style, logarithmic: bool) -> None:
    """A rate without errors is an arrow at the rate that one error would have given."""
    ys, floors = np.array([(mark.y, mark.floor) for mark in curve.marks]).T
    low, high = np.array([mark.spread or (np.nan, np.nan) for mark in curve.marks]).T
    seen = (ys > 0) | (not logarithmic)
    if logarithmic:
        low = np.where(low > 0, np.maximum(low, floors), np.where(floors > 0, floors, ys))
    many = len(xs) > _MOST_MARKERS
    axes.plot(xs, np.where(seen, ys, np.nan), markevery=_marker_step(len(xs)), **style)
    if many and np.isfinite(high).any():
        axes.fill_between(xs, low, high, seen.tolist(), color=style["color"], alpha=0.15, linewidth=0)
    elif (spread := seen & np.isfinite(high)).any():
        axes.vlines(xs[spread], low[spread], high[spread], color=style["color"], alpha=0.45)
    for x, y in zip(xs[np.isinf(high)], ys[np.isinf(high)], strict=True):
        arrow = {"arrowstyle": "<-", "color": style["color"], "alpha": 0.6, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", (x, y), (0, _ARROW_POINTS), textcoords="offset points", arrowprops=arrow)
    if not seen.all():
        axes.plot(xs[~seen], floors[~seen], color=style["color"], **_NO_ERROR)


def _marker_step(marks: int) -> int:
    return marks // 8 if marks > _MOST_MARKERS else 1


def _label_plainly(axis: Axis) -> None:
    """Write 0.2 and 20 on a log axis, and not powers of ten, unless the numbers are too long."""
    if axis.get_data_interval()[1] > _LONGEST_PLAIN:
        return
    axis.set_major_locator(_LogTicks())
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


class _LogTicks(LogLocator):
    """Powers of ten alone would leave a short axis with one label."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        decades = math.log10(vmax / vmin)
        return LogLocator(subs=(1,) if decades > 3 else (1, 3) if decades > 1.4 else (1, 2, 5)).tick_values(vmin, vmax)


def _scale_x(axes: Axes, x: str, curves: Sequence[Curve], values: Sequence[Value]) -> None:
    places = np.array(values, float)
    if _suits_a_log_scale(x, curves, places):
        axes.set_xscale("log")
        _label_plainly(axes.xaxis)
        places = np.log(places)
    elif x in QUANTITIES:
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=not (places % 1).any(), steps=[1, 2, 4, 5, 10]))
    apart = np.all(np.diff(places) >= np.ptp(places) / (1.5 * _MOST_TICKS))
    if x not in QUANTITIES and len(places) <= _MOST_TICKS and apart:
        axes.xaxis.set_major_locator(FixedLocator([float(value) for value in values]))


def _suits_a_log_scale(x: str, curves: Sequence[Curve], places: np.ndarray) -> bool:
    """A log scale suits costs that differ widely, error rates, and settings that were stepped by factors."""
    if places[0] <= 0 or x == BY_ROUND or x.endswith("-db"):
        return False
    if x not in QUANTITIES:
        return bool(places[-1] >= _WIDE_SPAN * places[0] and np.median(places) < places[0] + np.ptp(places) / 3)
    if BY_ROUND in curves[0].marks[0].row:
        places = np.sort([float(curve.marks[-1].x) for curve in curves])
    return QUANTITIES[x].logarithmic or (QUANTITIES[x].adds_up and bool(places[-1] >= _WIDE_SPAN * places[0]))
