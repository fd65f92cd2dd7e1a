"""``aircomp ber``: SUM BER and frame error rate against SNR."""

import argparse
import json
import os
import sys
import tempfile
import time
from pathlib import Path

from tqdm import tqdm

from ..error_rates.measure import Point, PointSettings, measure_point
from ..error_rates.store import JSON_NAME, save_points
from ..figures.draw import draw
from ..figures.layout import panels_of_results
from ..flags import add_setting_flags, given_settings
from ..sweeps.checks import check_points
from ..sweeps.noise import unequal_noise
from ..sweeps.points import describe, varied_keys
from ..sweeps.results import Result
from ..typed import choices, combinations, users_path

_HEADER = f"{'decoder':8}{'SNR dB':>7}{'frames':>9}{'wrong':>7}{'errors':>10}  {'frame error rate':32}SUM BER (95%)"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Any setting takes a list, as in 4,6 or fsjd,psud, or a range first:last:step, as in 0:20:2."
    add_setting_flags(parser, PointSettings)
    parser.add_argument("--out", type=users_path, metavar="DIR", help="Default: a new folder under results/.")
    parser.add_argument("--json", action="store_true", help="Print the points as JSON, and nothing else.")


def execute(arguments: argparse.Namespace) -> int:
    """Measure each point, and save all finished ones after each."""
    plan = _plan(arguments)
    for line in filter(None, [*check_points(plan), unequal_noise(plan)]):
        print(f"warning: {line}", file=sys.stderr)
    folder = _claim(arguments.out)
    table = sys.stderr if arguments.json else sys.stdout
    points: list[Point] = []
    varied = [key for key in varied_keys(plan) if key not in ("decoder", "snr-db")]
    print(_HEADER, file=table)
    try:
        for number, settings in enumerate(plan, 1):
            title = f"point {number}/{len(plan)}: {settings.decoder_name} at {settings.snr_db:g} dB"
            with tqdm(total=settings.frames, desc=title, unit="frame", leave=False, disable=None) as bar:
                points.append(measure_point(settings, bar.update))
            save_points(points, folder)
            row = f"{_row(points[-1])}{describe(settings, varied)}"
            print(row.rstrip(), file=table, flush=True)
    finally:
        if arguments.json:
            print(json.dumps(points, indent=1), flush=True)
        if points:
            _draw(points, folder / "ber.png")
            print(f"Results: {folder}", file=table)
    return 0


def _plan(arguments: argparse.Namespace) -> list[PointSettings]:
    """Every combination of the listed values, SNR by SNR."""
    given = given_settings(arguments)
    grid = dict(sorted(given.items(), key=lambda item: item[0] != "snr-db"))
    return [PointSettings.from_config(config) for config in combinations(choices(grid, PointSettings))]


def _draw(points: list[Point], file: Path) -> None:
    results = {result.settings: result for result in map(Result.of_point, points)}
    shared = [key for key in ("channel", "estimator", "devices") if key not in varied_keys(list(results))]
    draw(panels_of_results(results), describe(next(iter(results)), shared)).savefig(file)


def _claim(out: Path | None) -> Path:
    """Create the results' folder. Earlier results are never overwritten."""
    if out is None:
        Path("results").mkdir(exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=time.strftime("ber-%Y%m%d-%H%M%S-"), dir="results")).resolve()
    folder = out.resolve()
    if (folder / JSON_NAME).exists():
        raise ValueError(f"--out {folder} already holds error rates; name another folder")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise ValueError(f"--out {folder} cannot be written to")
    return folder


def _row(point: Point) -> str:
    def rate(name: str) -> str:
        if not point[name]:
            return f"< {point[f'{name}_high']:.1e}"
        return f"{point[name]:.2e} ({point[f'{name}_low']:.1e} to {point[f'{name}_high']:.1e})"

    counts = f"{point['frames']:9}{point['frame_errors']:7}{point['sum_errors']:10}"
    return f"{point['decoder']:7} {point['snr_db']:7g}{counts}  {rate('frame_error_rate'):32}{rate('sum_ber'):32}"
