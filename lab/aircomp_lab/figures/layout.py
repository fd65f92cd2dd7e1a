"""Which results form which curve in which panel: as a sweep file says, or as their settings suggest."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from aircomp_phy import LinkSettings
from aircomp_phy.support.schema import Value
from aircomp_server.settings import RunSettings

from ..sweeps.plan import BY_ROUND, Group, Sweep, check_axis
from ..sweeps.points import KINDS, AnySettings, describe, identity, varied_keys
from ..sweeps.results import Result, Results
from .methods import METHOD_KEYS, method_of

_EFFORT = ("frames", "frame-errors")
_FEWEST_SNRS_ON_AN_AXIS = 3


@dataclass(frozen=True)
class Curve:
    """Results, each with its place on the x axis. Under `BY_ROUND` and `BY_CURVE` there is one, placed nowhere."""

    label: str
    points: list[tuple[Value, Result]]


@dataclass(frozen=True)
class Panel:
    """Curves of one kind."""

    title: str
    x: str
    curves: list[Curve]
    y: str = ""

    @property
    def is_learning(self) -> bool:
        return isinstance(self.curves[0].points[0][1].settings, RunSettings)


def panels_of_sweep(sweep: Sweep, results: Results, x: str = "") -> list[Panel]:
    """The sweep's panels, with those of its points that are finished."""
    finished = {key: result for key, result in results.items() if result.is_finished}
    panels = _panels(sweep.groups, finished, check_axis(x, sweep.points) or sweep.x)
    return [Panel(panel.title, panel.x, panel.curves, sweep.y) for panel in panels]


def panels_of_results(results: Results, x: str = "") -> list[Panel]:
    """A panel for each kind of result."""
    return _panels([Group("", "", list(results))], results, check_axis(x, results))


def _panels(groups: Sequence[Group], results: Results, x: str) -> list[Panel]:
    panels = []
    for title in dict.fromkeys(group.panel for group in groups):
        for kind in KINDS.values():
            members = [
                (group.label, point)
                for group in groups
                for point in group.points
                if group.panel == title and isinstance(point, kind)
            ]
            axis = x or _usual_axis([point for _, point in members])
            if curves := _curves(members, results, axis):
                panels.append(Panel(title, axis, curves))
    return panels


def _usual_axis(points: Sequence[AnySettings]) -> str:
    few_snrs = len({point.snr_db for point in points if not _is_ideal(point)}) < _FEWEST_SNRS_ON_AN_AXIS
    return BY_ROUND if few_snrs and all(isinstance(point, RunSettings) for point in points) else "snr-db"


def _curves(members: Sequence[tuple[str, AnySettings]], results: Results, x: str) -> list[Curve]:
    """Points with one label that differ in nothing but ``x`` form a curve."""
    curves: dict[str, dict[Value, Result]] = defaultdict(dict)
    places = sorted({point.to_config().get(x, "") for _, point in members if not _is_ideal(point)})
    for label in dict.fromkeys(label for label, _ in members):
        points = [point for own, point in members if own == label]
        keys = _telling_keys(points, x)
        for point in points:
            if result := results.get(identity(point)):
                bound = _is_ideal(point) and x in LinkSettings.definitions() and places
                for place in places if bound else [point.to_config().get(x, "")]:
                    curves[_label(label, point, keys, x)][place] = result
    return [Curve(label, sorted(points.items(), key=lambda item: item[0])) for label, points in curves.items()]


def _telling_keys(points: Sequence[AnySettings], x: str) -> list[str]:
    """The settings that tell curves apart."""
    return [key for key in varied_keys(points) if key != x and (key not in _EFFORT or _repeats_a_place(points))]


def _repeats_a_place(points: Sequence[AnySettings]) -> bool:
    """Whether two points differ in nothing but their effort."""
    configs = {tuple(item for item in point.to_config().items() if item[0] not in _EFFORT) for point in points}
    return len(configs) < len(set(points))


def _label(given: str, point: AnySettings, keys: Sequence[str], x: str) -> str:
    keys = [key for key in keys if key not in point.idle_keys()]
    if not given and x not in METHOD_KEYS:
        method = method_of(point)
        given, keys = method.name, [key for key in keys if key not in method.keys]
    return ", ".join(filter(None, [given, describe(point, keys)])) or x


def _is_ideal(point: AnySettings) -> bool:
    return point.strategy == "ideal"
