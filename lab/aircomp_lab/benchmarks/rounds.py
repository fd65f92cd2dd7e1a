"""Full-size training rounds on Flower: what the link adds to an ideal round, and the memory of all processes."""

import contextlib
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from .timing import Figure

_ROUNDS = 3
_SCENARIOS = ("near_realistic", "office")


def training_rounds() -> Iterator[Figure]:
    """The median round after the first, which also starts the workers."""
    for scenario in _SCENARIOS:
        seconds = {}
        for scheme in ("ideal", "digital"):
            summary, peak_bytes = _run([scenario, "--set", f"strategy={scheme}"])
            seconds[scheme] = statistics.median(entry["seconds"] for entry in summary["rounds"][1:])
            yield Figure(f"{scenario}, {scheme} round", seconds[scheme], "s")
            yield Figure(f"{scenario}, {scheme} peak memory", peak_bytes / 2**30, "GiB")
        yield Figure(f"{scenario}, digital round over ideal", seconds["digital"] / seconds["ideal"], "times")


def _run(words: list[str]) -> tuple[dict, int]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "aircomp_lab", "run", *words, "--out", folder]
        peak = 0
        with psutil.Popen([*command, "--set", f"num-server-rounds={_ROUNDS}"], stdout=subprocess.DEVNULL) as run:
            while run.poll() is None:
                peak = max(peak, _memory(run))
                time.sleep(1)
        if run.returncode:
            raise OSError(f"aircomp run {' '.join(words)} ended with status {run.returncode}")
        return json.loads(Path(folder, "summary.json").read_text()), peak


def _memory(root: psutil.Process) -> int:
    """The memory of a process and its descendants, with shared pages counted once where the system can tell."""
    total = 0
    for process in [root, *root.children(recursive=True)]:
        with contextlib.suppress(psutil.Error):
            usage = process.memory_full_info()
            total += getattr(usage, "pss", usage.rss)
    return total
