"""A figure's three files: PNG, PDF, and the numbers as CSV."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib

from ..sweeps.plan import BY_CURVE, BY_ROUND, Sweep
from ..sweeps.points import identity
from ..sweeps.quantities import QUANTITIES
from ..sweeps.results import Results
from .draw import draw
from .layout import Panel, panels_of_sweep

SUFFIXES = (".png", ".pdf", ".csv")

_COLUMNS = ("accuracy", "sum_ber", "sum_ber_low", "sum_ber_high", "frames", "frame_errors", "airtime_seconds", "energy")
_STARTS_OF_FORMULAS = ("=", "+", "-", "@", "\t", "\r")


def save_figure(panels: Sequence[Panel], title: str, name: Path) -> str:
    """Write ``name`` with each of the `SUFFIXES`, and return a line that says so. Equal results give equal bytes."""
    name.parent.mkdir(parents=True, exist_ok=True)
    figure = draw(panels, title)
    figure.savefig(f"{name}.png")
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        figure.savefig(f"{name}.pdf", metadata={"CreationDate": None})
    rows = [row for panel in panels for row in _rows(panel)]
    with open(f"{name}.csv", "w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list({key: None for row in rows for key in row}), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    return f"Wrote {name}{', '.join(SUFFIXES)}"


def save_sweep(sweep: Sweep, results: Results, name: Path, x: str = "") -> str:
    """As `save_figure`, for a sweep. Where points are missing, the title and the returned line say so."""
    wanted = set(map(identity, sweep.points))
    found = sum(point in results and results[point].is_finished for point in wanted)
    if not found:
        return f"{sweep.name} has no finished point to draw"
    gap = "" if found == len(wanted) else f" ({found} of {len(wanted)} points)"
    return save_figure(panels_of_sweep(sweep, results, x), sweep.title + gap, name) + gap


def _rows(panel: Panel) -> Iterator[dict[str, Any]]:
    for curve in panel.curves:
        names = {"panel": _as_text(panel.title), "curve": _as_text(curve.label)}
        for place, result in curve.points:
            if panel.x == BY_ROUND:
                by_round = enumerate(result.values["accuracy_by_round"], 1)
                yield from (names | {BY_ROUND: number, "accuracy": accuracy} for number, accuracy in by_round)
            else:
                where = {} if panel.x == BY_CURVE else {panel.x.replace("-", "_"): place}
                drawn = {QUANTITIES[panel.y].column: QUANTITIES[panel.y].of(result.values)} if panel.y else {}
                yield names | {key: result.values[key] for key in _COLUMNS if key in result.values} | where | drawn


def _as_text(text: str) -> str:
    """A spreadsheet would run a label that starts like a formula."""
    return f"'{text}" if text.startswith(_STARTS_OF_FORMULAS) else text
