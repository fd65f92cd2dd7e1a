"""A run's record, as ``summary.json`` and ``rounds.csv``. Scenarios and custom apps write the same formats."""

import contextlib
import csv
import io
import math
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import pydantic_core

from aircomp_phy.config.schema import FORMAT
from aircomp_phy.report import Ledger
from aircomp_phy.round.outcome import RoundReport
from aircomp_phy.update.payload import NOT_FINITE

Entry = Mapping[str, Any]

SUMMARY, ROUNDS = "summary.json", "rounds.csv"
TROUBLES = {"rounds_with_dropouts": "lost devices", "rounds_diverged": "diverged"}
"""The keys that `count_troubles` returns, each with the phrase that `describe_troubles` uses for it."""

AIRTIMES = ("airtime_seconds", "overhead_seconds", "total_airtime_seconds")
LATENCIES = ("model_broadcast_seconds", "first_broadcast_seconds", "compute_seconds", "latency_seconds")
BY_CAUSE = "overhead_by_cause"

_NUMBER = (int, float, type(None))
_TOTALS = ("seconds", *AIRTIMES, *LATENCIES, "energy", "channel_uses", "side_information_bytes")


def entry_of(number: int, report: RoundReport) -> dict[str, Any]:
    """Return the link's part of the summary entry for round ``number``."""
    kept = ("heard", "left_out", "unreached", "late", "nmse", "numbers", "clipped_share", "clipped_energy_share")
    costs = ("side_information_bytes", "energies", *LATENCIES, "transmit_seconds")
    link = dict(report.link)
    return {
        "round": number,
        "devices": report.devices,
        "dropped": [{"device": device, "reason": reason} for device, reason in report.dropped.items()],
        "sum_ber": report.link.get("sum_ber"),
        **{key: report.link.get(key, 0.0) for key in (*AIRTIMES, "energy", "channel_uses")},
        BY_CAUSE: link.pop(BY_CAUSE, Ledger().overhead_by_cause),
        "turned_down": [{"device": device, "power": share} for device, share in report.turned_down.items()],
        "gain": report.gain,
        "cumulative_nmse": report.cumulative_nmse,
        **{key: getattr(report, key) for key in (*kept, *costs)},
        "link": link,
    }


def numbers_in(entry: Entry) -> dict[str, float | None]:
    """Flatten a round's entry into a dict of numbers. A list of devices becomes its length."""
    plain = {key: each for key, each in entry.items() if key not in ("heard", "energies")}
    flat = {key: len(each) if isinstance(each, list) else each for key, each in plain.items()}
    for table in ("link", BY_CAUSE, "numbers", "metrics"):
        flat |= {f"{table}.{key}": each for key, each in entry.get(table, {}).items()}
    return {key: each for key, each in flat.items() if isinstance(each, _NUMBER)}


def total_of(numbers: Iterable[float | None]) -> float | None:
    """Return the sum of ``numbers``, or None if any is None: rounds stored by older releases lack some fields."""
    numbers = list(numbers)
    return None if None in numbers else sum(each or 0 for each in numbers)


def count_troubles(rounds: Sequence[Entry]) -> dict[str, int]:
    """Count the rounds that lost devices, and the rounds in which an update or the test loss was not finite."""

    def diverged(entry: Entry) -> bool:
        loss = entry.get("loss", 0)
        lost_its_loss = entry.get("accuracy") is not None if loss is None else not math.isfinite(loss)
        return lost_its_loss or any(drop["reason"].endswith(NOT_FINITE) for drop in entry.get("dropped", ()))

    counts = sum(bool(entry.get("dropped") or entry.get("missing")) for entry in rounds), sum(map(diverged, rounds))
    return dict(zip(TROUBLES, counts, strict=True))


def describe_troubles(counts: Mapping[str, int], rounds: int) -> str:
    """Describe the nonzero ``counts`` of `count_troubles` in words.

    >>> describe_troubles({"rounds_with_dropouts": 3, "rounds_diverged": 0}, 10)
    '3 of 10 rounds lost devices'
    """
    return ", and ".join(
        f"{counts[key]} of {rounds} rounds {words}" for key, words in TROUBLES.items() if counts.get(key)
    )


class Summary:
    """Writes ``summary.json`` and ``rounds.csv`` in ``folder``.

    Both files are replaced after every round, so the rows and the sums of past rounds are kept.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._columns: dict[str, None] = {}
        self._rows: list[str] = []
        self._troubles = Counter[str]()
        self._totals: dict[str, float | None] = dict.fromkeys(_TOTALS, 0)
        self._by_cause: dict[str, float | None] = dict(Ledger().overhead_by_cause)
        self._heard = Counter[int]()
        self._energies: dict[int, float | None] = {}

    def write(self, rounds: Sequence[Entry], *, finished: bool, **facts: Any) -> None:
        """Write both files. ``facts`` are additional keys of ``summary.json``, such as ``settings``."""
        for entry in rounds[len(self._rows) :]:
            numbers = numbers_in(entry)
            self._columns |= dict.fromkeys(numbers)
            self._rows.append(csv_line(numbers.get(column) for column in self._columns))
            self._troubles.update(count_troubles([entry]))
            self._totals = {key: total_of([total, entry.get(key)]) for key, total in self._totals.items()}
            causes = entry.get(BY_CAUSE, {})
            self._by_cause = {key: total_of([total, causes.get(key)]) for key, total in self._by_cause.items()}
            self._add_devices(entry)
        with replacing(self._folder / ROUNDS) as file:
            file.write("".join([csv_line(self._columns), *self._rows]).encode())
        latest = next((entry["accuracy"] for entry in reversed(rounds) if entry["accuracy"] is not None), None)
        head = {"format": FORMAT, "finished": finished, "accuracy": latest, **self._totals, **self._troubles}
        head[BY_CAUSE] = self._by_cause
        head["by_device"] = [
            {"device": device, "share_of_rounds": self._heard[device] / len(rounds), "energy": energy}
            for device, energy in sorted(self._energies.items())
        ]
        with replacing(self._folder / SUMMARY) as file:
            file.write(strict_json(head | facts | {"rounds": rounds}))

    def _add_devices(self, entry: Entry) -> None:
        unknown = [None] * len(entry["devices"])
        columns = entry["devices"], entry.get("heard") or unknown, entry.get("energies") or unknown
        for device, heard, energy in zip(*columns, strict=True):
            self._heard[device] += heard != 0
            self._energies[device] = total_of([self._energies.get(device, 0), energy])


def strict_json(document: Mapping[str, Any]) -> bytes:
    """JSON in which a number that is not finite, such as a diverged loss, is null."""
    return pydantic_core.to_json(document, indent=1, inf_nan_mode="null")


def csv_line(cells: Iterable[object]) -> str:
    csv.writer(line := io.StringIO(), lineterminator="\n").writerow(cells)
    return line.getvalue()


@contextlib.contextmanager
def replacing(path: Path, draft: str = "") -> Iterator[IO[bytes]]:
    """Open a temporary file that replaces ``path`` atomically on success. ``draft`` can change its temporary name."""
    partial = path.with_name(f".{draft or path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        partial.unlink(missing_ok=True)
