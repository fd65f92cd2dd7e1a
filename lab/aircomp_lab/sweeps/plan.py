"""A sweep file, format 1 or 2: the points to measure, and the curves and panels that they form."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from aircomp_phy import SettingError
from aircomp_phy.support.errors import suggest
from aircomp_phy.support.schema import canonical, canonical_keys
from aircomp_phy.support.sources import look_in
from aircomp_server.settings import RunSettings

from ..bundled import PROJECT_FILE, bundled_sweeps, pick
from ..error_rates.measure import PointSettings
from ..nmse.measure import NmseSettings
from ..scenario import Scenario
from ..toml_files import read_toml
from ..typed import check_count, combinations, count_combinations, users_path
from .points import AnySettings, kind_of
from .quantities import QUANTITIES

FORMAT = 2

BY_ROUND, BY_CURVE = "round", "curve"
"""What ``x`` may be beside a setting: each run's rounds, or one bar for each point."""

_PARTS = ("format", "title", "x", "y", "settings", "panels", "curves")
_SET_BY_THE_SWEEP = ("out", "resume")
_TRAINING_ONLY = RunSettings.definitions().keys() - PointSettings.definitions().keys()

Table = dict[str, Any]


@dataclass(frozen=True)
class Group:
    """The points of one ``[[curves]]`` table in one panel. Lists other than ``x`` make it several curves."""

    panel: str
    label: str
    points: list[AnySettings]


@dataclass(frozen=True)
class Sweep:
    """A sweep with every point checked. An empty ``x`` or ``y`` leaves the axis to the plot."""

    name: str
    title: str
    x: str
    groups: list[Group]
    y: str = ""

    @classmethod
    def find(cls, name: str, changes: Mapping[str, Any] | None = None) -> "Sweep":
        """Read a file, or a bundled sweep by name. ``changes`` replace entries of its ``[settings]``."""
        path = users_path(name)
        if not path.is_file():
            path = pick(name, bundled_sweeps(), "neither a file nor one of")
        document = read_toml(path)
        try:
            return cls._from_document(_table(document, "the file"), path, changes or {})
        except ValueError as error:
            raise SettingError(f"{path.name}: {error}") from None

    @classmethod
    def _from_document(cls, document: Table, path: Path, changes: Mapping[str, Any]) -> "Sweep":
        for key in document:
            if key not in _PARTS:
                raise ValueError(f"unknown part {key!r}{suggest(key, _PARTS) or '; settings go under [settings]'}")
        if str(version := document.get("format", FORMAT)) not in map(str, range(1, FORMAT + 1)):
            raise ValueError(f"it has format {version}, and this version reads up to {FORMAT}")
        if not document.keys() & {"settings", "panels", "curves"}:
            raise ValueError("it has no [settings]")
        shared = _table(document.get("settings", {}), "settings") | dict(changes)
        pairs = itertools.product(_named(document, "panels", "title"), _named(document, "curves", "label"))
        grids = [(title, label, shared | panel | curve) for (title, panel), (label, curve) in pairs]
        check_count(sum(count_combinations(grid) for _, _, grid in grids))
        y = canonical(str(document.get("y", "")))
        groups = [Group(title, label, list(_points(grid, path.parent, y))) for title, label, grid in grids]
        points = [point for group in groups for point in group.points]
        x, y = check_axis(document.get("x", ""), points), check_quantity(y, points)
        return cls(path.stem, str(document.get("title", "")), x, groups, y)

    @property
    def points(self) -> list[AnySettings]:
        """Every point, in the file's order."""
        return [point for group in self.groups for point in group.points]


def check_axis(x: object, points: Iterable[AnySettings]) -> str:
    """Return ``x`` as it is spelt here, if all the points can be drawn against it."""
    for kind in {type(point) for point in points} if x else ():
        if kind.owner_of(canonical(str(x))):
            continue
        extra = (BY_CURVE,) if kind is not RunSettings else (BY_CURVE, BY_ROUND)
        if canonical(str(x)) not in (known := (*kind.definitions(), *extra)):
            hint = suggest(canonical(str(x)), known)
            raise SettingError(f"x must be a setting or {' or '.join(extra)}, not {x!r}{hint}")
    return canonical(str(x))


def check_quantity(y: str, points: Iterable[AnySettings]) -> str:
    """Return ``y`` as it is spelt here, if all the points record it."""
    for kind in sorted({kind_of(point) for point in points}) if y else ():
        if canonical(y) not in (known := [name for name, each in QUANTITIES.items() if kind in each.kinds]):
            raise SettingError(f"y must be one of {', '.join(known)} here, not {y!r}{suggest(canonical(y), known)}")
    return canonical(y)


def _table(table: object, name: str) -> Table:
    if not isinstance(table, dict):
        raise ValueError(f"{name} must be a table of keys and values, not {table!r}")
    return canonical_keys(table)


def _named(document: Table, part: str, name_key: str) -> list[tuple[str, Table]]:
    """The name and the settings of each table in a list. Without the list, there is one that changes nothing."""
    entries = document.get(part) or [{}]
    tables = [_table(entry, part) for entry in (entries if isinstance(entries, list) else [entries])]
    return [(str(table.pop(name_key, "")), table) for table in tables]


def _points(grid: Table, folder: Path, y: str) -> Iterator[AnySettings]:
    """Training runs with a scenario. Without one, NMSEs with ``values`` or that ``y``, and else error rates."""
    if taken := grid.keys() & _SET_BY_THE_SWEEP:
        raise ValueError(f"{min(taken)} is set by the sweep itself; name the results' folder with --out")
    scenarios = cache(lambda name: _scenario(name, folder))
    for config in combinations(grid):
        look_in(folder)
        if "scenario" in config:
            yield scenarios(config.pop("scenario")).settings(config)
        elif learning := config.keys() & _TRAINING_ONLY:
            raise ValueError(f"{min(learning)} is a setting of training; name a scenario, such as near_realistic")
        else:
            yield (NmseSettings if "values" in config or y == "nmse" else PointSettings).from_config(config)


def _scenario(name: object, folder: Path) -> Scenario:
    """A path counts from the sweep file's folder."""
    if not isinstance(name, str):
        raise ValueError(f"scenario must be a name or a path, not {name!r}")
    beside = folder / users_path(name)
    scenario = Scenario.find(str(beside) if (beside / PROJECT_FILE).is_file() else name)
    if not scenario.has_our_apps:
        raise ValueError(f"scenario {name} has apps of its own; name its parts as module:name instead")
    return scenario
