"""A figure's three files: PNG, PDF, and the numbers as CSV."""

import dataclasses
import io
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import matplotlib

from aircomp_phy.uplink.link import needs_of
from aircomp_server.plot import in_users_style
from aircomp_server.summary import TROUBLES

from ..output import replace_file, save_table
from ..sweeps.plan import Sweep
from ..sweeps.points import identity
from ..sweeps.results import Results
from .draw import draw
from .layout import Panel, noise_in, panels_of_sweep
from .view import View

SUFFIXES = (".png", ".pdf", ".csv")


def save_figure(panels: Sequence[Panel], view: View, name: Path) -> str:
    """Write ``name`` with each of the `SUFFIXES`, and return a line that says so. Equal results give equal bytes."""
    name.parent.mkdir(parents=True, exist_ok=True)
    save_pictures(panels, view, name, ("png", "pdf"))
    curves = [(panel.title, curve) for panel in panels for curve in panel.curves]
    with_noise = bool(noise_in(panels))
    troubles = [key for key in TROUBLES if any(curve.troubles[key] for _, curve in curves)]
    rows = [
        {"panel": title, "curve": curve.label}
        | mark.row
        | ({"device_snr_db": mark.device_snr_db} if with_noise else {})
        | {key: curve.troubles[key] for key in troubles}
        for title, curve in curves
        for mark in curve.marks
    ]
    save_table(rows, Path(f"{name}.csv"))
    left_out = "; ".join(dict.fromkeys(label for panel in panels for label in panel.left_out))
    return f"Wrote {name}{', '.join(SUFFIXES)}" + (f" (nothing to draw for: {left_out})" if left_out else "")


def save_pictures(panels: Sequence[Panel], view: View, name: Path, formats: Sequence[str]) -> None:
    """Write ``name`` in each of the formats."""

    def render() -> list[bytes]:
        figure, files = draw(panels, view.title, view.size, view.note), {each: io.BytesIO() for each in formats}
        with matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
            for each, file in files.items():
                figure.savefig(file, format=each, metadata={"CreationDate": None} if each == "pdf" else None)
        return [file.getvalue() for file in files.values()]

    for each, content in zip(formats, in_users_style(render, partial(print, file=sys.stderr)), strict=True):
        replace_file(Path(f"{name}.{each}"), content)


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
