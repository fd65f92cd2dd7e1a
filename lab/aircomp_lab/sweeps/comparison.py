"""What ``aircomp compare`` shows: its panels, its tables, and any recorded runs that stand beside the new ones."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aircomp_phy import LinkSettings, SettingError
from aircomp_phy.config.automatic import chosen
from aircomp_phy.config.parts import Value, is_own
from aircomp_phy.config.schema import FORMAT, as_typed
from aircomp_phy.config.settings import FormatSettings
from aircomp_phy.uplink.link import link_of, needs_of

from ..figures.layout import Panel
from ..figures.methods import method_of
from ..figures.tables import Table, aligned, cell
from ..figures.training_table import TASK_KEYS, repeated_runs, training_rows, training_table
from ..figures.view import BY_ROUND, Group
from ..figures.words import phrase
from ..measure.target import spending_key
from ..results.points import AnySettings, identity, kind_of
from ..results.quantities import QUANTITIES
from ..results.store import Results
from .drawing import panels_of_sweep, read_for_drawing
from .plan import Sweep

_ROUNDS = "num-server-rounds"
_FREE_TO_DIFFER = ("strategy", "seed", "threads", "data-dir", "out")
_HEADINGS = {
    "late-accuracy": "Last ten rounds (%)",
    "nmse": "NMSE (dB)",
    "airtime": "Airtime without overhead (s)",
    "latency": "Latency (s)",
    "energy": "Energy (s)",
}


def comparison_panels(sweep: Sweep, results: Results, airtime: str) -> list[Panel]:
    """The score and the NMSE by round, and the score by what has been spent. ``airtime`` names the quantity to use."""
    score = sweep.view.y  # if empty, the results decide
    axes = ((BY_ROUND, score), (BY_ROUND, "nmse"), (airtime, score), ("latency", score), ("energy", score))
    views = [sweep.viewed({"x": x, "y": y, "along": BY_ROUND}) for x, y in axes]
    panels = [panel for view in views for panel in panels_of_sweep(view, results)]
    return [panel for panel in panels if any(mark.x for mark in panel.marks)]


def comparison_tables(panels: Sequence[Panel]) -> tuple[str, list[dict[str, Any]]]:
    """The figure's table as text, after one of what else the runs record, and the numbers of both for a CSV file."""
    runs = repeated_runs(panels)
    headings = dict(_HEADINGS)
    if runs[0].score != "accuracy":
        del headings["late-accuracy"]
    sections, rows = defaultdict(list), []
    for run, numbers in zip(runs, training_rows(runs, panels), strict=True):
        given = "; ".join(link_of(run.settings).given())
        key = spending_key(run.settings)
        sends = "" if key in run.settings.idle_keys() else phrase(key, run.settings.to_config()[key])
        name = ", ".join(words for words in run.label.split(", ") if words != sends) or method_of(run.settings).name
        cells = [cell(y, run.mark(y), unknown="-") for y in headings]
        sections[run.panel].append([name, sends or "-", *cells, given or "nothing"])
        rows.append({"scheme": name, "sends": sends} | numbers | {"scheme": name, "given_for_free": given})
    details = Table(["Scheme", "Sends", *headings.values(), "Given for free"], dict(sections))
    return f"{aligned(details)}\n\n{aligned(training_table(runs))}", rows


@dataclass(frozen=True)
class RecordedRuns:
    """``groups`` have the sweep's panels and labels, and only its finished runs. ``caveat`` says what is unequal."""

    groups: list[Group]
    results: Results
    caveat: str

    @classmethod
    def read(cls, name: str, path: Path, new: Sequence[AnySettings]) -> "RecordedRuns":
        """Raises `SettingError` unless ``path`` holds runs of that sweep which learnt what the ``new`` ones will.

        If the sweep has all the new seeds, its other seeds are left out. A curve along the rounds gives one run.
        """
        sweep, stored = read_for_drawing(name, [path] if path.exists() else [])
        if main := [group for group in sweep.groups if not group.x]:  # a panel with an x of its own is a side study
            sweep = dataclasses.replace(sweep, groups=main)
        has_budgets = _ROUNDS in sweep.view.along
        if has_budgets:
            sweep = dataclasses.replace(sweep, groups=_nearest_in_rounds(sweep.groups, new[0].to_config()[_ROUNDS]))
        runs = {identity(point) for point in sweep.points if kind_of(point) == "learning"}
        seeds = {point.seed for point in new}
        has_the_seeds = seeds <= {run.seed for run in runs}
        if has_the_seeds:
            runs = {run for run in runs if run.seed in seeds}
        results = {run: stored[run] for run in runs if run in stored and stored[run].is_finished}
        if not results:
            raise SettingError(f"--beside: {path} holds no finished training run of {sweep.name}")
        groups = []
        for group in sweep.groups:
            if points := [point for point in group.points if identity(point) in results]:
                groups.append(Group(group.panel, group.label, points))
        for panel in dict.fromkeys(group.panel for group in groups):
            shown = [point for group in groups if group.panel == panel for point in group.points]
            if flags := _flags_for_task(new, shown, [key for key in TASK_KEYS if key != _ROUNDS or not has_budgets]):
                raise SettingError(f"--beside: the runs of {sweep.name} learnt another task; give {' '.join(flags)}")
        caveats = []
        if unequal := _unequal(new, groups):
            caveats.append(f"The recorded runs differ from the new ones in {', '.join(unequal)}.")
        if any(result.settings._format != FORMAT for result in results.values()):
            caveats.append("An earlier release measured the recorded runs.")
        if not has_the_seeds:
            caveats.append("The recorded runs have other seeds, and so other devices and channels.")
        if len(results) < len(runs):
            caveats.append(f"Only {len(results)} of the {len(runs)} runs of {sweep.name} are recorded.")
        return cls(groups, results, " ".join(caveats))

    @property
    def has_overhead(self) -> bool:
        """False if some run is of a format that did not count the overhead."""
        return all(QUANTITIES["total-airtime"].of(result.values) is not None for result in self.results.values())

    def beside(self, sweep: Sweep) -> Sweep:
        """The comparison, with its curves in each of the recorded panels."""
        panels = dict.fromkeys(group.panel for group in self.groups)
        own = [dataclasses.replace(group, panel=panel) for panel in panels for group in sweep.groups]
        return dataclasses.replace(sweep.viewed({"note": self.caveat}), groups=own + self.groups)


def _nearest_in_rounds(groups: Sequence[Group], rounds: Any) -> list[Group]:
    """Each curve, with only the runs whose number of rounds is nearest to ``rounds``."""
    curves = defaultdict[tuple[str, str], list[Any]](list)
    for group in groups:
        curves[group.panel, group.label] += group.points
    nearest = []
    for (panel, label), points in curves.items():
        best = min((point.num_server_rounds for point in points), key=lambda count: abs(count - rounds))
        nearest.append(Group(panel, label, [point for point in points if point.num_server_rounds == best]))
    return nearest


def _flags_for_task(new: Sequence[AnySettings], recorded: Sequence[AnySettings], keys: Sequence[str]) -> list[str]:
    """The flags that the new runs lack, to learn what some recorded run did."""
    flags = []
    for key in keys:
        theirs = [point.to_config()[key] for point in recorded]
        if any(point.to_config()[key] not in theirs for point in new):
            flags.append(f"--set {key}={as_typed(theirs[0])}")
    return flags


def _unequal(new: Sequence[AnySettings], groups: Sequence[Group]) -> list[str]:
    """Each setting in which any new run differs from any recorded one, with the curves that differ unless all do."""
    curves_by_key, agreed = defaultdict[str, list[str]](list), set[str]()
    for group in groups:
        for point in group.points:
            comparisons = [_compared(run, point) for run in new]
            for key in dict.fromkeys(key for comparison in comparisons for key in comparison):
                if all(comparison.get(key, True) for comparison in comparisons):
                    agreed.add(key)
                else:
                    curves_by_key[key].append(group.label or method_of(point).name)
    return [
        f"{key} ({'; '.join(dict.fromkeys(curves))})" if key in agreed else key for key, curves in curves_by_key.items()
    ]


def _compared(new: AnySettings, recorded: AnySettings) -> dict[str, bool]:
    """For each setting that both runs heed, whether it is equal. A custom setting counts if both have its part."""
    coded = link_of(new).needs.coded
    ours, theirs = _heeded(new, coded), _heeded(recorded, needs_of(recorded).coded)
    keys = [key for key in ours if key in theirs and not new.owner_of(key)]
    for key in ours | theirs:
        owner = new.owner_of(key)
        if owner and new.to_config()[owner] == recorded.to_config()[owner]:
            keys.append(key)
    unused = FormatSettings.definitions() if is_own(new.strategy) and not coded else ()
    typed_alike = dict(new.to_config().items() & recorded.to_config().items())  # such as auto, whatever it stands for
    return {key: key in typed_alike or ours.get(key) == theirs.get(key) for key in keys if key not in unused}


def _heeded(point: AnySettings, coded: bool) -> dict[str, Value]:
    """The settings that can change the result, with the values that ``auto`` stands for."""
    config = point.to_config() | chosen(LinkSettings.taken_from(point), coded=coded).to_config()
    unheeded = {*point.idle_keys(), *_FREE_TO_DIFFER}
    return {key: value for key, value in config.items() if key not in unheeded}
