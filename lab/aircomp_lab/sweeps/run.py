"""Running the points that a folder still lacks, with their progress and the time left."""

import contextlib
import functools
import os
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from tqdm import tqdm

from aircomp_phy.support.chunks import available_threads
from aircomp_server.settings import RunSettings

from .checks import check_points
from .cost import expected_seconds
from .measure import measure, share_done
from .plan import Sweep
from .points import AnySettings, describe, identity, varied_keys
from .results import Journal, Result, read_results
from .workers import work_through

_TRUST_SECONDS = 60  # the first estimate weighs as much as this long on the clock
_BAR = "{percentage:3.0f}%|{bar}| {elapsed} so far{postfix}"


class Batch:
    """The points of some sweeps that have no result in ``folder`` yet. ``jobs`` run at once; 0 fills the cores."""

    def __init__(self, sweeps: Sequence[Sweep], folder: Path, jobs: int) -> None:
        self.folder = folder
        self._names = {point: name for sweep in sweeps for point, name in _named_points(sweep)}
        distinct = {identity(point): point for point in self._names}
        known = read_results([folder] if folder.is_dir() else [])
        self._total = len(distinct)
        self._waiting = [point for key, point in distinct.items() if not (key in known and known[key].is_finished)]
        self._costs = {point: expected_seconds(point) for point in self._waiting}
        self._shares = {point: share_done(folder, point) for point in self._waiting}
        self._work = sum(cost * (1 - self._shares[point]) for point, cost in self._costs.items())
        threads = max((point.threads for point in self._waiting if isinstance(point, RunSettings)), default=1)
        self._jobs = max(1, min(jobs or available_threads() // threads, len(self._waiting)))
        self._cores = min(available_threads(), self._jobs * threads)

    def forecast(self) -> str:
        """One line on the work ahead."""
        line = f"{self._total} points, of which {self._total - len(self._waiting)} are finished"
        if not self._waiting:
            return line
        return f"{line}; expect about {_duration(self._work / self._cores)} for the rest, {self._jobs} at a time"

    def run(self) -> int:
        """Measure and store the points. Return how many failed."""
        self._prepare()
        journal, failures = Journal(self.folder), []
        shares, started, ended = dict(self._shares), time.monotonic(), 0
        threads = max(1, available_threads() // self._jobs)
        reports = work_through(functools.partial(measure, self.folder), self._waiting, self._jobs, threads)
        total, done = self._work, 0.0
        with contextlib.closing(reports), tqdm(total=total, bar_format=_BAR, leave=False, disable=None) as bar:
            for report in reports:
                done += (report.share - shares[report.job]) * self._costs[report.job]
                shares[report.job] = report.share
                pace = (time.monotonic() - started + _TRUST_SECONDS) / (done + _TRUST_SECONDS * self._cores)
                left = f"{_duration((total - done) * pace)} left"
                bar.set_postfix_str(left, refresh=False)
                bar.update(min(done, total) - bar.n)
                if not report.ended:
                    continue
                ended += 1
                name = self._names[report.job]
                if report.failure is None:
                    journal.add(report.result)
                else:
                    failures.append(f"{name}: {report.failure}")
                outcome = f"failed: {report.failure}" if report.failure else _outcome(report.result)
                bar.write(f"{ended}/{len(self._waiting)}  {name}: {outcome}  ({left})")
                sys.stdout.flush()
        for failure in failures:
            print(f"aircomp: a point failed, and the next start tries it again: {failure}", file=sys.stderr)
        return len(failures)

    def _prepare(self) -> None:
        """Refuse now what would fail every point."""
        for line in check_points(self._waiting):
            print(f"warning: {line}")
        self.folder.mkdir(parents=True, exist_ok=True)
        if not os.access(self.folder, os.W_OK):
            raise ValueError(f"--out {self.folder} cannot be written to")


def _named_points(sweep: Sweep) -> Iterator[tuple[AnySettings, str]]:
    """Each point with enough words to find it in its file."""
    for group in sweep.groups:
        name = (group.panel, group.label)
        peers = [each for other in sweep.groups if (other.panel, other.label) == name for each in other.points]
        keys = varied_keys([each for each in peers if type(each) is type(group.points[0])])
        for point in group.points:
            yield (
                point,
                ", ".join(
                    filter(
                        None,
                        [
                            sweep.name,
                            group.panel,
                            group.label,
                            describe(point, [key for key in keys if key not in point.idle_keys()]),
                        ],
                    )
                ),
            )


def _outcome(result: Result) -> str:
    if "accuracy" in result.values:
        return f"accuracy {result.values['accuracy']:.1%}"
    if "nmse" in result.values:
        return f"NMSE {result.values['nmse_db']:.1f} dB"
    return "SUM BER {sum_ber:.2e} in {frames} frames".format(**result.values)


def _duration(seconds: float) -> str:
    """A time, no more exactly than a guess deserves.

    >>> _duration(42.2), _duration(600), _duration(9000)
    ('42 s', '10 min', '2.5 h')
    """
    if seconds < 100:
        return f"{max(seconds, 0):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
