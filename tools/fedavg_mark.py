"""Writes the mark of plain FedAvg over Wi-Fi for the sweep ``office``: ``python -m tools.fedavg_mark``.

With float32 both ways, FedAvg trains as ``ideal`` does, so only its latency is measured. A float32 takes the frames of
two 16-bit values under TDMA. FedAvg needs no survey, ranges or side information, and is charged for none.
"""

import statistics
import tempfile
from pathlib import Path
from typing import Any

from aircomp_lab import run_scenario
from aircomp_lab.results.points import identity
from aircomp_lab.results.store import read_results
from aircomp_lab.sweeps.plan import Sweep
from aircomp_server.scenario.settings import RunSettings

ROOT = Path(__file__).parents[1]
_MEASURED_ROUNDS = 5
_PLAIN_TDMA: dict[str, Any] = {"strategy": "orthogonal", "bits": 16, "compressor": "none", "downlink": "exact"}


def latency_of(ideal: RunSettings) -> float:
    """The seconds that this run would take, from a few rounds in its placement. The first broadcast is free."""
    short: dict[str, Any] = {"num_server_rounds": _MEASURED_ROUNDS, "local_steps": 1, "threads": 1}
    with tempfile.TemporaryDirectory() as folder:
        summary = run_scenario("office", out=folder, model=ideal.model, seed=ideal.seed, **short, **_PLAIN_TDMA)
    rounds = summary["rounds"]
    uplink = 2 * statistics.fmean(map(_seconds_of_frames, rounds))
    broadcast = statistics.fmean(entry["model_broadcast_seconds"] for entry in rounds[1:])
    return ideal.num_server_rounds * (uplink + broadcast) - broadcast


def _seconds_of_frames(entry: dict[str, Any]) -> float:
    overhead = entry["overhead_by_cause"]
    return float(entry["airtime_seconds"] + overhead["triggers"] + overhead["acknowledgements"])


def main() -> None:
    points = Sweep.find("office").points
    ideals = [point for point in points if isinstance(point, RunSettings) and point.strategy == "ideal"]
    results = read_results([ROOT / "docs" / "results"])
    accuracy = statistics.fmean(results[identity(ideal)].values["accuracy"] for ideal in ideals)
    latency = statistics.fmean(map(latency_of, ideals))
    (ROOT / "sweeps" / "office-fedavg.csv").write_text(f"latency,FedAvg with float32\n{latency:.3g},{accuracy:.4f}\n")


if __name__ == "__main__":
    main()
