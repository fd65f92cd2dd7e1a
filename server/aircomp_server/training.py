"""A scenario's run: rounds of training, each evaluated on the server and followed by a checkpoint."""

import time
from collections.abc import Callable, Iterator
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord
from flwr.serverapp import Grid

from aircomp_phy import SettingError
from aircomp_task import Task, prepare_data

from .console import describe_round, say
from .mailbox import exchange
from .roster import Roster
from .run_folder import Progress, RunFolder, choose_folder
from .settings import RunSettings
from .strategies import AirComp, AnalogAirComp, DigitalAirComp, IdealAverage


def open_task(settings: RunSettings) -> Task:
    """Fetch the data if need be, and split it. Raises ValueError or OSError with one line."""
    prepare_data(settings.dataset, settings.data_dir)
    try:
        return Task(settings.dataset, settings.model, settings.devices, settings.seed, settings.data_dir)
    except ValueError as error:  # such as more devices than the data set can be split over
        raise SettingError(str(error)) from None


def run(
    grid: Grid, settings: RunSettings, scenario: str, after_round: Callable[[int], object] = lambda number: None
) -> None:
    """Train to the last round, from the start or from the run folder's checkpoint."""
    task = open_task(settings)
    with RunFolder(choose_folder(settings, scenario), settings) as folder:
        progress = folder.load()
        say(f"results go to {folder.path}")
        if progress is None:
            progress = Progress(task.initial_arrays())
        else:
            say(f"resuming after round {len(progress.rounds)}")
        if len(progress.rounds) < settings.num_server_rounds:
            for number in _train(grid, settings, task, folder, progress):
                after_round(number)
        if not folder.is_finished():
            folder.finish(progress)
    if idle := sum(not entry["devices"] for entry in progress.rounds):
        say(f"no device transmitted in {idle} of {len(progress.rounds)} rounds")
    say(f"final accuracy {progress.rounds[-1]['accuracy']:.1%}; results are in {folder.path}")


def _train(grid: Grid, settings: RunSettings, task: Task, folder: RunFolder, progress: Progress) -> Iterator[int]:
    """Yield each round's number once it is on the disk."""
    import torch

    torch.set_num_threads(settings.threads)
    roster = Roster(
        grid,
        devices=settings.devices,
        per_round=settings.devices_per_round,
        seed=settings.seed,
        timeout=settings.round_timeout,
    )
    progress.missing_devices = _await_devices(roster, settings)
    strategy = _build_strategy(settings, roster)
    strategy.range_rule.levels = progress.range_levels
    while len(progress.rounds) < settings.num_server_rounds:
        entry = _train_round(grid, settings, task, strategy, progress)
        progress.rounds.append(entry)
        progress.range_levels = strategy.range_rule.levels
        folder.save(progress)
        for drop in entry["dropped"]:
            say(f"device {drop['device']} dropped out of round {entry['round']}: {drop['reason']}")
        say(describe_round(progress.rounds, settings.num_server_rounds))
        yield entry["round"]


def _await_devices(roster: Roster, settings: RunSettings) -> list[int]:
    say(f"waiting for {settings.devices} devices")
    if missing := roster.wait_for_devices(settings.startup_timeout):
        listed = f"devices missing after {settings.startup_timeout:g} s: {', '.join(map(str, missing))}"
        if settings.devices - len(missing) < settings.devices_per_round:
            raise TimeoutError(f"{listed}; too few are left for a round")
        say(f"{listed}; starting without them")
    return missing


def _build_strategy(settings: RunSettings, roster: Roster) -> AirComp:
    options: dict[str, Any] = {
        "link": settings.link,
        "seed": settings.seed,
        "survey": False,
        "_roster": roster,
    }
    if settings.strategy == "ideal":
        return IdealAverage(**options)
    if settings.strategy in ("analog", "analog-aligned"):
        return AnalogAirComp(aligned=settings.strategy == "analog-aligned", **options)
    return DigitalAirComp(orthogonal=settings.strategy == "orthogonal", **options)


def _train_round(
    grid: Grid, settings: RunSettings, task: Task, strategy: AirComp, progress: Progress
) -> dict[str, Any]:
    """Advance ``progress.model`` by one round, and return the round's entry for the summary."""
    number = len(progress.rounds) + 1
    started = time.perf_counter()
    arrays = ArrayRecord({name: Array(array) for name, array in progress.model.items()})
    messages = strategy.configure_train(number, arrays, ConfigRecord({**settings.to_config()}), grid)
    replies = exchange(grid, messages, settings.round_timeout)
    replied = time.perf_counter()
    averaged, metrics = strategy.aggregate_train(number, replies)
    del replies  # the waveforms are by far the largest thing in memory
    if averaged is not None:
        progress.model = {name: array.numpy() for name, array in averaged.items()}
    aggregated = time.perf_counter()
    loss, accuracy = task.evaluate(progress.model)
    ended = time.perf_counter()

    report = strategy.reports.pop(number)
    return {
        "round": number,
        "devices": report.devices,
        "dropped": [{"device": device, "reason": reason} for device, reason in report.dropped.items()],
        "accuracy": accuracy,
        "loss": loss,
        "train_loss": metrics.get("train-loss") if metrics else None,
        "sum_ber": report.link.get("sum_ber"),
        "airtime_seconds": report.link.get("airtime_seconds", 0.0),
        "energy": report.link.get("energy", 0.0),
        "clipped_share": report.clipped_share,
        "side_information_bytes": report.side_information_bytes,
        "seconds": ended - started,
        "train_seconds": replied - started,
        "transmit_seconds": report.transmit_seconds,
        "link_seconds": aggregated - replied,
        "evaluate_seconds": ended - aggregated,
        "link": report.link,
    }
