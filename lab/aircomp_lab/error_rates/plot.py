"""SUM BER against SNR, on a log scale."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from .measure import Point

_NOT_A_CURVE = ("snr-db", "frames", "frame-errors")
_MARKERS = "osD^Px*h"
_LINES = ("-", "--", "-.", ":")


def varied_settings(configs: Sequence[Mapping[str, object]]) -> list[str]:
    """The settings that tell curves apart."""
    return [key for key in configs[0] if key not in _NOT_A_CURVE and len({config[key] for config in configs}) > 1]


def label(point: Point, keys: Sequence[str]) -> str:
    """These settings of a point, as they would be typed."""
    return ", ".join(f"{key}={point['settings'][key]}".lower().removesuffix(".0") for key in keys)


def plot_error_rates(points: Sequence[Point]) -> Figure:
    """One curve for each combination of settings, with 95% intervals. A point without errors shows as a bound."""
    first = points[0]["settings"]
    varied = varied_settings([point["settings"] for point in points]) or ["decoder"]
    curves: dict[str, list[Point]] = defaultdict(list)
    for point in sorted(points, key=lambda point: point["snr_db"]):
        curves[label(point, varied)].append(point)

    figure = Figure(figsize=(6.6, 5), dpi=130, layout="constrained")
    axes = figure.subplots()
    styles = zip(itertools.cycle(_MARKERS), itertools.cycle(_LINES))
    for number, ((name, curve), (marker, line)) in enumerate(zip(curves.items(), styles, strict=False)):
        seen = [point for point in curve if point["sum_errors"]]
        snrs, colour = [point["snr_db"] for point in seen], f"C{number}"
        rates = [point["sum_ber"] for point in seen]
        axes.plot(snrs, rates, marker=marker, linestyle=line, color=colour, fillstyle="none", label=name)
        lows = [max(point["sum_ber_low"], 1 / point["sums"]) for point in seen]
        axes.vlines(snrs, lows, [point["sum_ber_high"] for point in seen], color=colour, alpha=0.35)
        for point in curve:
            if not point["sum_errors"]:
                axes.plot(
                    point["snr_db"],
                    1 / point["sums"],
                    marker=r"$\downarrow$",
                    markersize=10,
                    color=colour,
                )
    if not all(point["sum_errors"] for point in points):
        axes.plot(
            [], [], " ", marker=r"$\downarrow$", markersize=10, color="grey", label="none wrong: drawn at one wrong sum"
        )
    shared = ", ".join(f"{key}={first[key]}" for key in ("channel", "estimator", "devices") if key not in varied)
    axes.set(xlabel="SNR (dB)", ylabel="SUM BER", yscale="log", title=shared)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, fontsize="small", frameon=False)
    return figure
