"""The table of training runs: how good each scheme became, and what it spent to come close to ``ideal``."""

import dataclasses
import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from aircomp_phy.config.parts import is_own
from aircomp_phy.uplink.link import needs_of

from ..results.points import AnySettings, device_snr_db, heeded, varied_keys
from ..results.quantities import LOSSES, METRICS, QUANTITIES, Values, is_score, scores_in
from ..results.store import Result
from .layout import Panel, noise_in
from .marks import Mark, mark_of, marks_by_round
from .tables import UNKNOWN, Table, cell
from .view import BY_CURVE, BY_ROUND
from .words import phrase

TASK_KEYS = ("task", "dataset", "model", "num-server-rounds")
"""Runs that differ in one of these have no common target."""

_MARGIN = 0.02
_SHARE_OF_THE_WAY = 0.95
_ROUNDING = 1e-9
_RECORDED = ("accuracy", "late-accuracy", "nmse", "airtime", "total-airtime", "energy", "model-broadcast")
_SECONDS = ("total-airtime", "model-broadcast")
_ONLY_IN_CSV = ("latency", "channel-uses")
_TO_TARGET = ("total-airtime", "energy")
_BUILT_IN_CLASSES = 10
_NEVER, _NOT_YET, _NO_IDEAL, _BY_CHANCE = "never", "not yet", "no ideal", "no target"
_COSTS = ("Total\nairtime\n(s)", "Airtime\nto target\n(s)", "Energy\nto target\n(s)", "Model's\nbroadcast\n(s)")
_MEANINGS = {
    _NEVER: "no tested round reached the target",
    _NOT_YET: "the run stopped short of the target",
    _NO_IDEAL: "there is no finished ideal run with the same data, model and rounds",
    _BY_CHANCE: "ideal learnt so little that guessing would reach the target",
    UNKNOWN: "the run did not record it",
}


@dataclass(frozen=True)
class Target:
    """A score as it is recorded. Training moves it up if ``direction`` is 1, down if -1, and nowhere if 0."""

    level: float
    direction: int = 1

    def is_met_by(self, score: float) -> bool:
        return self.direction * (score - self.level) >= -_ROUNDING * abs(self.level)


@dataclass(frozen=True)
class RepeatedRun:
    """The runs of one configuration, which differ only in their seed. ``score`` names the quantity that judges them."""

    panel: str
    label: str
    seeds: list[Result]
    score: str = "accuracy"
    target: Target | None = None

    @property
    def settings(self) -> AnySettings:
        """The settings of the first seed."""
        return self.seeds[0].settings

    def mark(self, y: str) -> Mark | None:
        """The whole runs' quantity, if every seed has recorded it."""
        known = all(QUANTITIES[y].of(values) is not None for values in self._values)
        has_no_decibels = y == "nmse" and needs_of(self.settings).exact
        return mark_of(self._values, BY_CURVE, y) if known and not has_no_decibels else None

    def scores(self) -> dict[int, float]:
        """The seeds' mean score in each tested round."""
        marks = marks_by_round(self._values, BY_ROUND, self.score)
        return {int(mark.x): mark.row[QUANTITIES[self.score].column] for mark in marks}

    def round_at_target(self) -> int | str:
        """The first tested round in which the seeds' mean score reaches the target, or why there is none."""
        scores = self.scores()
        if not scores:
            return UNKNOWN
        if self.target is None:
            return _NO_IDEAL
        if not self.target.direction or (self.score == "accuracy" and self.target.is_met_by(self._chance)):
            return _BY_CHANCE
        reached = (number for number, score in scores.items() if self.target.is_met_by(score))
        return next(reached, _NEVER if self.seeds[0].is_finished else _NOT_YET)

    def spent_to_target(self, y: str) -> float | str:
        """The seeds' mean of a quantity that adds up, at the end of that round, or why there is none."""
        number = self.round_at_target()
        if isinstance(number, str):
            return number
        spent = [cost for values in self._values for cost in QUANTITIES[y].by_round(values)[number - 1 : number]]
        known = [cost for cost in spent if cost is not None]
        return statistics.fmean(known) if len(known) == len(self.seeds) else UNKNOWN

    @property
    def _chance(self) -> float:
        """The accuracy of guessing, or 0 for custom data whose classes were not recorded."""
        if classes := self._values[0].get("classes"):
            return 1 / float(classes)
        is_built_in = "dataset" in heeded(self.settings) and not is_own(self.settings.to_config()["dataset"])
        return 1 / _BUILT_IN_CLASSES if is_built_in else 0.0

    @property
    def _values(self) -> list[Values]:
        return [seed.values for seed in self.seeds]


def repeated_runs(panels: Sequence[Panel]) -> list[RepeatedRun]:
    """Each configuration of training runs, with its target. Panels with one title list a configuration once."""
    distinct = {(run.panel, run.label, run.settings): run for panel in panels for run in _in_panel(panel)}.values()
    recorded = scores_in([seed.values for run in distinct for seed in run.seeds])
    score = next(filter(is_score, [*(panel.y for panel in panels), *recorded]), "accuracy")
    runs = [dataclasses.replace(run, score=score) for run in distinct]
    ideals = [run for run in runs if run.settings.strategy == "ideal" and run.seeds[0].is_finished]
    return [dataclasses.replace(run, target=_target(run, ideals)) for run in runs]


def training_table(runs: Sequence[RepeatedRun]) -> Table:
    """The runs' table, with a note on the target and on each word that stands in place of a number."""
    sections = defaultdict(list)
    for run in runs:
        total, broadcast = (mark.y if mark else UNKNOWN for mark in map(run.mark, _SECONDS))
        costs = [total, *map(run.spent_to_target, _TO_TARGET), broadcast]
        cells = [cost if isinstance(cost, str) else f"{cost:.3g}" for cost in costs]
        sections[run.panel].append([run.label, cell(run.score, run.mark(run.score)), *cells])
    score = runs[0].score
    if score == "accuracy":
        heading, digits = "Final\naccuracy\n(%)", ".1%"
        rule = "two percentage points below the final accuracy of ideal"
    else:
        name = score.removeprefix(METRICS).replace("-", " ")
        heading, digits = f"Final\n{name}", ".3g"
        rule = f"{_SHARE_OF_THE_WAY:.0%} of the way from the first {name} of ideal to its last"
        if QUANTITIES[score].logarithmic:
            rule += ", on a log scale"
    targets = " or ".join(dict.fromkeys(format(run.target.level, digits) for run in runs if run.target))
    subject = f"The target, {targets}," if targets else "The target"
    said = {words for rows in sections.values() for row in rows for words in row[1:]}
    notes = [
        f"{subject} is {rule}.",
        "Airtime includes the overhead, but not the broadcast. Energy is in seconds of one device's power.",
        *(f"{word.capitalize()}: {meaning}." for word, meaning in _MEANINGS.items() if word in said),
    ]
    return Table(["Scheme", heading, *_COSTS], dict(sections), " ".join(notes))


def training_rows(runs: Sequence[RepeatedRun], panels: Sequence[Panel]) -> list[dict[str, Any]]:
    """The same table for a CSV file, with all else that the runs record. What is unknown is left empty."""
    with_noise = bool(noise_in(panels))
    with_panel = any(run.panel for run in runs)
    scores = scores_in([seed.values for run in runs for seed in run.seeds])
    rows = []
    for run in runs:
        row: dict[str, Any] = {"panel": run.panel, "scheme": run.label} if with_panel else {"scheme": run.label}
        for mark in filter(None, map(run.mark, [*_RECORDED, *_ONLY_IN_CSV, *scores])):
            row |= mark.row
        row |= {QUANTITIES[y].column: None for y in (*_SECONDS, *_ONLY_IN_CSV) if not run.mark(y)}
        if with_noise:
            row["device_snr_db"] = device_snr_db(run.settings)
        row[f"target_{QUANTITIES[run.score].column}"] = run.target and run.target.level
        row["round_at_target"] = run.round_at_target()
        for y in (*_TO_TARGET, *_ONLY_IN_CSV):
            spent = run.spent_to_target(y)
            row[f"{QUANTITIES[y].column}_to_target"] = None if isinstance(spent, str) else spent
        rows.append(row)
    return rows


def _in_panel(panel: Panel) -> Iterator[RepeatedRun]:
    """A curve that joins several configurations gives each the words that tell it from the others."""
    on_the_axis = {panel.x} & {*varied_keys([run.settings for runs in panel.results.values() for run in runs])}
    for label, runs in panel.results.items():
        keys = dict.fromkeys([*varied_keys([run.settings for run in runs]), *on_the_axis])
        seeds = defaultdict(list)
        for run in runs:
            seeds[dataclasses.replace(run.settings, seed=0)].append(run)
        for settings, alike in seeds.items():
            config = heeded(settings)
            words = [phrase(key, config[key]) for key in keys if key in config and key != "seed"]
            yield RepeatedRun(panel.title, ", ".join([label, *words]), alike)


def _target(run: RepeatedRun, ideals: Sequence[RepeatedRun]) -> Target | None:
    """The target of the ideal run whose settings are nearest. In a tie, the hardest counts."""
    config = run.settings.to_config()
    candidates = {}
    for ideal in ideals:
        differing = {key for key, value in heeded(ideal.settings).items() if value != config.get(key)} - {"seed"}
        if ideal.mark(ideal.score) and differing.isdisjoint(TASK_KEYS):
            target = _set_by(ideal)
            candidates[-len(differing), abs(target.direction), target.direction * target.level] = target
    return candidates[max(candidates)] if candidates else None


def _set_by(ideal: RepeatedRun) -> Target:
    """Only an accuracy has a scale of its own. Any other score gets scale and direction from ideal's progress."""
    scores = list(ideal.scores().values())
    if ideal.score == "accuracy":
        return Target(scores[-1] - _MARGIN)
    progress = scores[-1] - scores[0]
    is_lost = not progress or (ideal.score in LOSSES and progress > 0)
    direction = 1 if progress > 0 else -1
    level = scores[0] + _SHARE_OF_THE_WAY * progress
    if QUANTITIES[ideal.score].logarithmic and scores[0] > 0:
        last = next(score for score in reversed(scores) if score > 0)
        level = scores[0] * (last / scores[0]) ** _SHARE_OF_THE_WAY
    return Target(level, 0 if is_lost else direction)
