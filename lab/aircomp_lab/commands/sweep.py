"""``aircomp sweep``: measure a grid of settings, and draw it."""

import argparse
from pathlib import Path

from ..figures.files import save_sweep
from ..figures.view import add_view_flags, given_view
from ..flags import add_worker_flags, given_jobs
from ..sweeps.plan import Sweep
from ..sweeps.results import read_results
from ..sweeps.run import run_sweeps
from ..typed import parse_overrides, users_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="A sweep's TOML file, or the name of a bundled one.")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="Change the file's [settings]; takes lists."
    )
    parser.add_argument("--out", type=users_path, metavar="DIR", help="Default: results/ and the file's name.")
    add_worker_flags(parser)
    add_view_flags(parser)


def execute(arguments: argparse.Namespace) -> int:
    """The status is 1 where a point failed."""
    sweep = Sweep.find(arguments.file, parse_overrides(arguments.set)).viewed(given_view(arguments))
    folder = (arguments.out or Path("results", sweep.name)).absolute()
    failed = run_sweeps([sweep], folder, given_jobs(arguments), arguments.cluster)
    print(save_sweep(sweep, read_results([folder], sweep.points), folder / sweep.name))
    return int(failed > 0)
