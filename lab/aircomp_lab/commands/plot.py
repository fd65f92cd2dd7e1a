"""``aircomp plot``: draw any runs, sweeps and error rates together."""

import argparse
import dataclasses
import itertools
from pathlib import Path

from ..figures.files import SUFFIXES, save_figure, save_sweep
from ..figures.layout import panels_of_results, panels_of_sweep
from ..sweeps.plan import Sweep
from ..sweeps.results import read_results
from ..typed import users_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "results",
        nargs="+",
        type=users_path,
        metavar="PATH",
        help="Folders of runs, sweeps or error rates, or their JSON files.",
    )
    parser.add_argument("--sweep", metavar="FILE", help="Draw this sweep's points only, with its panels and labels.")
    parser.add_argument("--x", default="", metavar="KEY", help="A setting, round, or curve for bars.")
    parser.add_argument("--title", help="A line above the figure.")
    parser.add_argument(
        "--out",
        type=users_path,
        metavar="NAME",
        help=f"The files' name, before {', '.join(SUFFIXES)}. Default: the next free results/plot-NNN.",
    )


def execute(arguments: argparse.Namespace) -> int:
    """Results of one point from several folders are drawn once."""
    for path in arguments.results:
        if not path.exists():
            raise ValueError(f"{path} does not exist")
        if path.suffix == ".toml":
            raise ValueError(f"{path} holds no results: name their folder, and give a sweep's file with --sweep")
        if not read_results([path]):
            raise ValueError(f"{path} holds no results of a run, a sweep or aircomp ber")
    results = read_results(arguments.results)
    name = (arguments.out or _free_name()).absolute()
    name = name.with_suffix("") if name.suffix.lower() in SUFFIXES else name
    if arguments.sweep:
        sweep = Sweep.find(arguments.sweep)
        if not panels_of_sweep(sweep, results):
            raise ValueError(f"none of these results is a point of {sweep.name}")
        sweep = dataclasses.replace(sweep, title=sweep.title if arguments.title is None else arguments.title)
        print(save_sweep(sweep, results, name, arguments.x))
    else:
        print(save_figure(panels_of_results(results, arguments.x), arguments.title or "", name))
    return 0


def _free_name() -> Path:
    names = (Path("results", f"plot-{number:03}") for number in itertools.count(1))
    return next(name for name in names if not any(name.with_suffix(suffix).exists() for suffix in SUFFIXES))
