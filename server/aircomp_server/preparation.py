"""All that can be checked or fetched before a run's first round."""

from collections.abc import Callable
from typing import Any

from aircomp_phy.preflight import preflight
from aircomp_phy.support.parts import is_own
from aircomp_task import Task, prepare_data
from aircomp_task.parts import SUPPLIED
from aircomp_task.task import task_of_config

from .settings import RunSettings


def prepare(settings: RunSettings, progress: Callable[[str], object] | None = None) -> tuple[Task, list[str]]:
    """Try the user's own parts, fetch the data if need be, and split it. Also return warnings.

    What the user can mend raises ValueError or OSError with one line. ``progress`` is told of a download.
    """
    warnings = preflight(settings.link, settings.part("strategy"), settings.devices_per_round, range(settings.devices))
    config: dict[str, Any] = settings.to_config() | {kind: settings.part(kind) for kind in SUPPLIED}
    prepare_data(config["dataset"], settings.data_dir, mirror=settings.data_mirror, progress=progress)
    task = task_of_config(config, settings.data_dir)
    if is_own(settings.model) or is_own(settings.dataset):
        warnings = [*warnings, *task.check()]
    return task, warnings
