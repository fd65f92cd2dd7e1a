"""What a comparison ends with: one table and one picture."""

from collections.abc import Sequence
from typing import Any

from aircomp_phy.uplink.link import link_of
from aircomp_server.settings import RunSettings

from ..figures.layout import Panel, panels_of_sweep
from ..figures.marks import Mark, mark_of
from ..figures.view import BY_CURVE, BY_ROUND
from ..figures.words import phrase
from ..sweeps.noise import unequal_noise
from ..sweeps.plan import Sweep
from ..sweeps.quantities import QUANTITIES
from ..sweeps.results import Results
from .budget import spending_key

_HEADINGS = {
    "accuracy": "accuracy %",
    "late-accuracy": "last ten rounds %",
    "nmse": "NMSE dB",
    "airtime": "airtime s",
    "total-airtime": "with overhead s",
    "energy": "energy",
}


def picture(sweep: Sweep, results: Results, airtime: str = "airtime") -> list[Panel]:
    """Accuracy and NMSE by round, and accuracy by what has been spent. ``airtime`` names the quantity to use."""
    axes = ((BY_ROUND, "accuracy"), (BY_ROUND, "nmse"), (airtime, "accuracy"), ("energy", "accuracy"))
    views = [sweep.viewed({"x": x, "y": y, "along": BY_ROUND}) for x, y in axes]
    panels = [panel for view in views for panel in panels_of_sweep(view, results)]
    return [panel for panel in panels if any(mark.x for curve in panel.curves for mark in curve.marks)]


def table(sweep: Sweep, results: Results) -> tuple[str, list[dict[str, Any]]]:
    """A row for each scheme with a finished run: as text, and as the numbers for a CSV file."""
    lines, rows = [["scheme", "sends", *_HEADINGS.values(), "given for free"]], []
    with_noise = bool(unequal_noise(sweep.points))
    for panel in panels_of_sweep(sweep.viewed({"x": BY_CURVE, "y": "accuracy"}), results):
        for curve in panel.curves:
            first = curve.points[0]
            assert isinstance(first, RunSettings)
            marks = {y: mark_of([results[point].values for point in curve.points], BY_CURVE, y) for y in _HEADINGS}
            if (link := link_of(first)).needs.exact:
                marks["nmse"] = None
            given, sends = "; ".join(link.given()), _sends(first)
            name = ", ".join(words for words in curve.label.split(", ") if words != sends) or curve.method.name
            lines.append([name, sends or "-", *(_cell(y, mark) for y, mark in marks.items()), given or "nothing"])
            numbers = {key: value for mark in marks.values() if mark for key, value in mark.row.items()}
            noise = {"device_snr_db": curve.marks[0].device_snr_db} if with_noise else {}
            rows.append({"scheme": name, "sends": sends, **numbers, **noise, "given_for_free": given})
    return _aligned(lines), rows


def _sends(settings: RunSettings) -> str:
    key = spending_key(settings)
    return "" if key in settings.idle_keys() else phrase(key, settings.to_config()[key])


def _cell(y: str, mark: Mark | None) -> str:
    if mark is None:
        return "-"
    digits = QUANTITIES[y].digits
    low, high = (format(end, digits) for end in mark.spread or (0, 0))
    return format(mark.y, digits) + (f" ({low} to {high})" if low != high else "")


def _aligned(lines: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
