"""How the processor time of whole commands grows with their count of tiny configurations, curves and rounds."""

import contextlib
import io
import itertools
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import tomli_w

from ..cli import main
from ..experiments import run_scenario
from .timing import Figure

_TIMES = 10
_FRESH = itertools.count()
"""Gives each command settings of its own, which no earlier one has left in a cache."""


def growth() -> Iterator[Figure]:
    """A command's first call is not timed, since it also imports and compiles."""
    jobs: dict[str, tuple[Callable[[Path, int], Callable[[], object]], int]] = {
        "points of aircomp ber": (_error_rates, 50),
        "stored points of aircomp sweep": (_points, 50),
        "curves of aircomp sweep": (_curves, 20),
        "rounds of a run": (_rounds, 100),
    }
    for name, (prepare, few) in jobs.items():
        _, small, large = (_seconds(prepare, count) for count in (2, few, _TIMES * few))
        yield Figure(f"{few} {name}", small, "s")
        yield Figure(f"{_TIMES * few} {name}", large, "s")
        yield Figure(f"{name}, {_TIMES} x over 1 x", large / small, "times")


def _seconds(prepare: Callable[[Path, int], Callable[[], object]], count: int) -> float:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        job = prepare(Path(folder), count)
        started = time.process_time()
        job()
        return time.process_time() - started


def _aircomp(*words: object) -> None:
    if status := main(list(map(str, words))):
        raise OSError(f"aircomp {words[0]} ended with status {status}")


def _grid(count: int) -> dict[str, str]:
    return {"snr-db": f"0.125:{count / 8}:0.125", "frames": "1", "decoder": "psud", "seed": str(next(_FRESH))}


def _measure(folder: Path, grid: dict[str, str]) -> None:
    _aircomp("ber", *(f"--{key}={value}" for key, value in grid.items()), "--out", folder)


def _error_rates(folder: Path, count: int) -> Callable[[], object]:
    return lambda: _measure(folder, _grid(count))


def _stored_sweep(folder: Path, grid: dict[str, str], document: dict[str, object]) -> Callable[[], object]:
    """The sweep finds all its configurations measured, so it only checks, names, reads and draws them."""
    _measure(folder, grid)
    (file := folder / "grid.toml").write_text(tomli_w.dumps({"settings": grid} | document))
    return lambda: _aircomp("sweep", file, "--out", folder)


def _points(folder: Path, count: int) -> Callable[[], object]:
    return _stored_sweep(folder, _grid(count), {})


def _curves(folder: Path, count: int) -> Callable[[], object]:
    curves = [{"max-cfo-hz": number + 1} for number in range(count)]
    return _stored_sweep(folder, _grid(2) | {"max-cfo-hz": f"1:{count}"}, {"curves": curves})


def _rounds(folder: Path, count: int) -> Callable[[], object]:
    """The run has so many devices that each holds only a few images."""
    cheap: dict[str, Any] = {"strategy": "ideal", "devices": 200, "local_epochs": 1, "evaluate_every": 10, "threads": 1}
    return lambda: run_scenario("quickstart", out=folder, num_server_rounds=count, **cheap)
