"""A run's console output. Each line starts with `MARK`, by which a launcher finds it in Flower's log."""

import datetime
import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

MARK = "[aircomp] "
ERROR = "error: "

_RECENT_ROUNDS = 5
_WORST = "worst-device-accuracy"


def say(line: str) -> None:
    """Print ``line`` after `MARK`, as one line and in a single write."""
    print(f"{MARK}{' '.join(line.splitlines())}\n", end="", flush=True)


def describe_test(entry: Mapping[str, Any]) -> str:
    """The round's accuracy or, for a task without one, its loss. The task's own metrics follow, but no one device's."""
    metrics = {name: number for name, number in entry.get("metrics", {}).items() if not name.startswith("device-")}
    known = {name: number for name, number in metrics.items() if number is not None}
    columns = [f"{name} {number:{'.1%' if name == _WORST else '.4g'}}" for name, number in known.items()]
    if entry["accuracy"] is not None:
        columns.insert(0, f"accuracy {entry['accuracy']:6.1%}")
    elif entry["loss"] is not None:
        columns.insert(0, f"loss {entry['loss']:.4g}")
    return "  ".join(columns) or "not tested     "


def describe_round(rounds: Sequence[Mapping[str, Any]], total: int) -> str:
    """Return the log line for the last entry of ``rounds``. The run has ``total`` rounds in all."""
    entry = rounds[-1]
    pace = statistics.median_low(each["seconds"] for each in rounds[-_RECENT_ROUNDS:])
    left = datetime.timedelta(seconds=round(pace * (total - len(rounds))))
    columns = [
        f"round {entry['round']:{len(str(total))}}/{total}",
        "devices " + (",".join(map(str, entry["devices"])) or "none").ljust(5),
        describe_test(entry),
        "SUM BER " + ("-" if entry["sum_ber"] is None else f"{entry['sum_ber']:.1e}"),
        "NMSE " + (f"{10 * math.log10(entry['nmse']):.1f} dB" if entry["nmse"] else "-"),
        f"airtime {entry['airtime_seconds']:.3g} s + {entry['overhead_seconds']:.2g} s overhead",
        f"latency {entry['latency_seconds']:.3g} s",
        f"took {entry['seconds']:.{1 if entry['seconds'] >= 1 else 3}f} s",
        f"{left} left",
    ]
    return "  ".join(columns)
