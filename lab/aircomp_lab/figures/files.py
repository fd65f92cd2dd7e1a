"""A figure's three files: PNG, PDF, and the numbers as CSV."""

import csv
import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib

from aircomp_phy.uplink.link import needs_of

from ..sweeps.plan import Sweep
from ..sweeps.points import identity
from ..sweeps.results import Results
from .draw import draw
from .layout import Panel, noise_in, panels_of_sweep
from .view import View

SUFFIXES = (".png", ".pdf", ".csv")

_STARTS_OF_FORMULAS = ("=", "+", "-", "@", "\t", "\r")


def save_figure(panels: Sequence[Panel], view: View, name: Path) -> str:
    """Write ``name`` with each of the `SUFFIXES`, and return a line that says so. Equal results give equal bytes."""
    name.parent.mkdir(parents=True, exist_ok=True)
    figure = draw(panels, view.title, view.size, view.note)
    figure.savefig(f"{name}.png")
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        figure.savefig(f"{name}.pdf", metadata={"CreationDate": None})
    curves = [(panel.title, curve) for panel in panels for curve in panel.curves]
    with_noise = bool(noise_in(panels))
    rows = [
        {"panel": title, "curve": curve.label}
        | mark.row
        | ({"device_snr_db": mark.device_snr_db} if with_noise else {})
        for title, curve in curves
        for mark in curve.marks
    ]
    save_table(rows, Path(f"{name}.csv"))
    left_out = "; ".join(dict.fromkeys(label for panel in panels for label in panel.left_out))
    return f"Wrote {name}{', '.join(SUFFIXES)}" + (f" (nothing to draw for: {left_out})" if left_out else "")


def save_sweep(sweep: Sweep, results: Results, name: Path) -> str:
    """As `save_figure`, for a sweep. Where points are missing, the title and the returned line say so."""
    wanted = set(map(identity, sweep.points))
    found = {point for point in wanted if point in results and results[point].is_finished}
    if not found:
        return f"{sweep.name} has no finished point to draw"
    if found != wanted and all(needs_of(point).exact for point in found):  # other sweeps share these
        return f"{sweep.name} has no finished point to draw beside the ideal runs"
    if not (panels := panels_of_sweep(sweep, results)):
        return f"{sweep.name} has no point that records what its axes ask for"
    gap = "" if found == wanted else f" ({len(found)} of {len(wanted)} points)"
    return save_figure(panels, dataclasses.replace(sweep.view, title=sweep.view.title + gap), name) + gap


def save_table(rows: Sequence[Mapping[str, Any]], path: Path) -> None:
    """As CSV, with the columns of all rows."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list({key: None for row in rows for key in row}), lineterminator="\n")
        writer.writeheader()
        writer.writerows({key: _as_text(value) for key, value in row.items()} for row in rows)


def _as_text(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(_STARTS_OF_FORMULAS) else value
