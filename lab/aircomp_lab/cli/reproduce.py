"""``aircomp reproduce``: the paper's figures and the manual's, from the bundled sweeps."""

from pathlib import Path
from typing import Any

import click

from aircomp_phy.config.formats import OLD_FORMAT
from aircomp_phy.config.schema import Setting

from ..bundled import bundled_sweeps
from ..progress import progress_line
from ..results.points import kind_of
from ..results.store import read_results
from ..sweeps.drawing import save_sweep
from ..sweeps.plan import Sweep
from ..sweeps.run import run_sweeps
from .flags import Command
from .plot import given_view, view_flags
from .sweep import sweep_flags

# What each preset changes in a sweep's [settings], by the sweep's kind.
_PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "quick": {
        "error-rates": {"snr-db": [4, 8, 16], "frames": 12},
        "nmse": {"values": 1320, "seed": 0},
        "real updates": {"updates": "quickstart", "seed": 0},
        "learning": {"snr-db": [6, 20], "dataset": "digits", "model": "small-cnn", "num-server-rounds": 2, "seed": 0},
    },
    "recorded": {},
    "full": {"learning": {"model": "shufflenet", "num-server-rounds": 100}},
}


@click.command(cls=Command, params=[*sweep_flags("reproduce-PRESET"), *view_flags(["size"])])
@click.argument("figures", nargs=-1)
@click.option(
    "--preset",
    type=click.Choice([*_PRESETS]),
    default="recorded",
    help="quick: a few minutes, on the digits, only to see the commands work. recorded: as in the docs. "
    "full: ShuffleNet V2 for 100 rounds throughout, for a GPU. Default: recorded.",
)
@click.option("--draw", is_flag=True, help="Measure nothing: draw the results that DIR holds.")
def command(figures: tuple[str, ...], preset: str, draw: bool, out: Path | None, size: str | None, **how: Any) -> int:
    """Regenerate FIGURES, which are names from `aircomp list sweeps`, or all. They share one folder and its runs.

    \b
    # Try one figure on a few frames
    aircomp reproduce ber-good --preset quick
    # Regenerate two figures as the manual shows them
    aircomp reproduce signatures ber-good
    """
    figure = Setting("all", "A bundled sweep.", choices=(*bundled_sweeps(), "all"))
    names = [figure.check("figure", name) for name in figures] or ["all"]
    with progress_line("reading the sweeps"):
        sweeps = [_with_preset(path, preset) for name, path in bundled_sweeps().items() if {name, "all"} & set(names)]
    sweeps = [sweep.viewed(given_view({"size": size})) for sweep in sweeps]
    folder = (out or Path("results", f"reproduce-{preset}")).absolute()
    if not draw:
        return run_sweeps(sweeps, folder, save_sweep, **how)
    if how["estimate"]:
        raise ValueError("--estimate is not allowed with --draw, which measures nothing")
    wanted = [point for sweep in sweeps for point in sweep.points]
    results = read_results([folder], wanted, OLD_FORMAT) if folder.is_dir() else {}
    if not results:
        raise ValueError(f"{folder} holds no results to draw")
    for sweep in sweeps:
        print(save_sweep(sweep, results, folder / sweep.name))
    return 0


def _with_preset(path: Path, preset: str) -> Sweep:
    recorded = Sweep.find(str(path))
    first = recorded.points[0]
    kind = "real updates" if getattr(first, "updates", "") else kind_of(first)
    changes = dict(_PRESETS[preset].get(kind, {}))
    if first.has_cell:
        changes.pop("snr-db", None)
    return Sweep.find(str(path), changes).viewed({"csv": []}) if changes else recorded  # those marks are of other runs
