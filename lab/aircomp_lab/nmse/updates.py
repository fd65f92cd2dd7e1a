"""Real updates for an NMSE: those of a scenario's devices in some round, or those in a user's file."""

import functools
import math
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from aircomp_phy.round.outcome import Average
from aircomp_phy.settings import SEED
from aircomp_phy.support.arrays import Arrays, Reals
from aircomp_phy.support.errors import SettingError
from aircomp_phy.support.schema import Settings, setting
from aircomp_phy.update.payload import Payload
from aircomp_phy.update.vector import Vector
from aircomp_server.preparation import load_task
from aircomp_server.settings import RunSettings
from aircomp_task import MODELS, Task
from aircomp_task.task import train_as_configured

from ..scenario import Scenario
from ..typed import users_path

if TYPE_CHECKING:
    from flwr.serverapp import Grid

Shapes = dict[str, tuple[int, ...]]

_ITS_OWN = "scenario"
_NO_LINK = {"strategy": "ideal", "compressor": "none", "error-feedback": False, "statistics": "control"}


def _is_file(name: str) -> bool:
    return name.lower().endswith((".npy", ".npz"))


def is_trained(settings: "UpdateSettings") -> bool:
    """Whether the updates come from a scenario."""
    return bool(settings.updates) and not _is_file(settings.updates)


@dataclass(frozen=True, kw_only=True)
class UpdateSettings(Settings):
    """Where the devices' values come from."""

    updates: str = setting(
        "",
        "Send real updates: those of a scenario's devices, or those in a .npy or .npz file whose arrays have a row for "
        "each device. Empty: independent Gaussian values.",
        since=3,
    )
    updates_round: int = setting(
        1,
        "The scenario's round. Those before it are trained with no channel.",
        low=1,
        high=100_000,
        when=is_trained,
        since=3,
    )
    updates_model: str = setting(
        _ITS_OWN, "The model to train in that scenario.", choices=(_ITS_OWN, *MODELS), when=is_trained, since=3
    )
    updates_seed: int = setting(
        -1,
        "The seed of that training. With -1 it is seed. Otherwise all seeds send the same updates.",
        low=-1,
        high=SEED.high,
        when=is_trained,
        since=3,
    )
    updates_share: float = setting(
        1.0,
        "Send only this share of each tensor, and scale the frames' airtime, triggers and energy to the whole update.",
        low=1e-9,
        high=1,
        when=lambda settings: bool(settings.updates),
        since=3,
    )


def real_updates(settings: UpdateSettings, devices: int, seed: int) -> tuple[Reals, Shapes]:
    """A float32 row for each device, and the tensors that lie in it, by name in sorted order."""
    if is_trained(settings):
        return _trained(run_of(settings, devices, seed), settings.updates_round, devices)
    arrays = _read(users_path(settings.updates), devices)
    shapes = _on_air({name: array[0] for name, array in arrays.items()})
    with np.errstate(over="ignore"):
        tensors = [arrays[name].reshape(devices, -1).astype(np.float32) for name in shapes]
    if not (tensors and np.isfinite(rows := np.hstack(tensors)).all() and rows.sum(axis=0).any()):
        raise SettingError(f"updates: {settings.updates} must hold floats that fit float32, and whose mean is not 0")
    return rows, shapes


def shapes_of(settings: UpdateSettings, devices: int, seed: int) -> Shapes:
    """The shapes that `real_updates` gives. This raises the same errors, but trains nothing."""
    if is_trained(settings):
        return _shapes_in(run_of(settings, devices, seed))
    return real_updates(settings, devices, seed)[1]


def sampled_shapes(shapes: Shapes, share: float) -> Shapes:
    """The tensors that are left of a ``share`` of each.

    >>> sampled_shapes({"weight": (10, 20), "bias": (10,)}, 0.05)
    {'weight': (10,), 'bias': (1,)}
    """
    return shapes if share == 1 else {name: (math.ceil(math.prod(shape) * share),) for name, shape in shapes.items()}


def sampled(rows: Reals, shapes: Shapes, share: float) -> Reals:
    """A random ``share`` of each tensor's columns, which is the same for any seed."""
    if share == 1:
        return rows
    random, kept = np.random.default_rng(0), sampled_shapes(shapes, share)
    tensors = np.split(rows, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1], axis=1)
    pairs = zip(tensors, kept.values(), strict=True)
    return np.hstack([tensor[:, random.choice(tensor.shape[1], size, replace=False)] for tensor, size in pairs])


def estimated_total(average: Average, devices: int) -> Reals:
    """The mean that the server would use, times the number of devices, in the order of their rows."""
    if isinstance(average.sections, Vector):
        return average.total * average.ranges[0] * (devices / average.divisor)
    return np.concatenate([average.model[name].ravel() for name in sorted(average.model)], dtype=float) * devices


def _on_air(model: Arrays) -> Shapes:
    return {
        name: model[name].shape + (2,) * (model[name].dtype.kind == "c") for name in Payload(model, "update").tensors
    }


def _read(path: Path, devices: int) -> dict[str, np.ndarray]:
    """The first rows of each array. No pickle is loaded."""
    try:
        with path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            arrays = {path.name: loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except OSError as error:
        raise SettingError(f"updates: cannot read {path}: {error.strerror or error}") from None
    except (EOFError, ValueError, zipfile.BadZipFile):
        raise SettingError(f"updates: {path} is not a whole NumPy file of numbers") from None
    rows = {np.shape(array)[:1] for array in arrays.values()}
    for name, array in arrays.items():
        if not (isinstance(array, np.ndarray) and array.dtype.kind in "biuf" and np.isfinite(array).all()):
            raise SettingError(f"updates: {name} must hold finite real numbers")
        if len(rows) > 1 or array.ndim < 1 + (len(arrays) == 1) or len(array) < devices:
            raise SettingError(
                f"updates: each array needs a row for each device, at least {devices}, but {name} has shape "
                f"{array.shape}" + (" and others start with other lengths" if len(rows) > 1 else "")
            )
    return {name: array[:devices] for name, array in arrays.items()}


def run_of(settings: UpdateSettings, devices: int, seed: int) -> RunSettings:
    """The scenario without its link. It trains on one thread, so that a sweep's workers get the same updates."""
    try:
        (scenario := Scenario.find(settings.updates)).check_apps()
    except ValueError as error:
        raise SettingError(f"updates names no .npy or .npz file, and {error}") from None
    model = {} if settings.updates_model == _ITS_OWN else {"model": settings.updates_model}
    seed = seed if settings.updates_seed < 0 else settings.updates_seed
    run = scenario.settings(_NO_LINK | model | {"seed": seed, "threads": 1, "evaluate-every": 100_000})
    if settings.updates_round > run.num_server_rounds:
        raise SettingError(f"updates-round must be at most the {run.num_server_rounds} rounds of {scenario.name}")
    if devices > run.devices:
        raise SettingError(f"devices must be at most the {run.devices} devices of {scenario.name}, not {devices}")
    return run


def _start(task: Task) -> dict[str, np.ndarray]:
    task.check()
    return task.initial_arrays()


@functools.lru_cache(maxsize=64)
def _shapes_in(run: RunSettings) -> Shapes:
    return _on_air(_start(load_task(run)))


@functools.lru_cache(maxsize=4)  # a grid of configurations comes back to each of a few seeds
def _trained(run: RunSettings, number: int, devices: int) -> tuple[Reals, Shapes]:
    from aircomp_server.roster import draw_order

    rows = np.array(
        [_update(run, number, each) for each in sorted(draw_order(run.devices, run.seed, number)[:devices])]
    )
    if not (np.isfinite(rows).all() and rows.any()):
        raise SettingError(f"updates: the scenario's training has diverged or stopped by round {number}")
    return rows, _on_air(_before_round(run, number)[1])


@functools.lru_cache(maxsize=64)  # a grid over the number of devices trains each device once
def _update(run: RunSettings, number: int, device: int) -> np.ndarray:
    task, model = _before_round(run, number)
    config: dict[str, Any] = run.to_config() | {"server-round": number, "device": device}
    return Payload(model, "update").exact(train_as_configured(task, model, config)[0], 1)


@functools.lru_cache(maxsize=4)
def _before_round(run: RunSettings, number: int) -> tuple[Task, Arrays]:
    """The task, and the global model with which a round starts."""
    from aircomp_client.app import app
    from aircomp_server.roster import Roster
    from aircomp_server.rounds import Rounds
    from aircomp_server.run_folder import Progress

    from ..sweeps.local_grid import LocalGrid

    task, grid = load_task(run), cast("Grid", LocalGrid(app, [{}]))
    roster = Roster(
        grid, devices=run.devices, per_round=run.devices_per_round, seed=run.seed, timeout=run.round_timeout
    )
    rounds = Rounds(grid, run, task, roster, progress := Progress(_start(task)))
    for _ in range(number - 1):
        rounds.play()
    return task, progress.model
