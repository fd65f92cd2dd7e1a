"""What would fail a point, found before the first one starts."""

from collections.abc import Sequence

from aircomp_phy import LinkSettings
from aircomp_phy.preflight import preflight
from aircomp_phy.support.parts import is_own
from aircomp_phy.uplink.link import warn_of_ignored
from aircomp_server.preparation import prepare
from aircomp_server.settings import RunSettings

from .points import AnySettings, devices_in_a_round


def check_points(points: Sequence[AnySettings], finished: Sequence[AnySettings] = ()) -> list[str]:
    """Fetch the data, and try each combination of parts once. Raises as the point would, and returns warnings.

    Points that are ``finished`` need no data, but their results deserve the link's warnings as much as new ones.
    """
    warnings = _ignored_by_all([*finished, *points])
    waiting = {_parts_of(point): point for point in points}
    for parts, point in ({_parts_of(point): point for point in finished} | waiting).items():
        if isinstance(point, RunSettings) and parts in waiting:
            warnings += prepare(point)[1]
        else:
            trained = range(point.devices if isinstance(point, RunSettings) else 0)
            link = LinkSettings.taken_from(point)
            warnings += preflight(link, point.part("strategy"), devices_in_a_round(point), trained)
    return list(dict.fromkeys(warnings))


def _ignored_by_all(points: Sequence[AnySettings]) -> list[str]:
    """A setting that only some points ignore is meant for the others."""
    lines = [warn_of_ignored(point.strategy, point) for point in points]
    return [line for own in lines for line in own] if all(lines) else []


def _parts_of(point: AnySettings) -> tuple[object, ...]:
    config = point.to_config()
    parts = {key for key, definition in point.definitions().items() if definition.names_a_part}
    starts = parts | {"strategy", "devices", "data"}  # an error rate's strategy is a plain choice
    if is_own(point.channel):
        starts |= {"repeats", "frame", "group"}  # they decide whether a trace is replayed
    return tuple((key, config[key]) for key in config if key.partition("-")[0] in starts)
