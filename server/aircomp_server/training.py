"""A scenario's run: rounds of training, each evaluated on the server and followed by a checkpoint."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord
from flwr.serverapp import Grid

from aircomp_phy.support.parts import TRACEBACK, PartError
from aircomp_phy.support.schema import as_typed
from aircomp_phy.uplink.link import warn_of_ignored
from aircomp_task import Task

from .average import step_towards
from .console import describe_round, say
from .diagnostics import commonest_cause
from .mailbox import exchange
from .preparation import prepare
from .roster import Roster
from .run_folder import Progress, RunFolder, choose_folder
from .settings import RunSettings
from .slow_link import warn_of_slow_link
from .strategies import AirComp


def run(
    grid: Grid, settings: RunSettings, scenario: str, after_round: Callable[[int], object] = lambda number: None
) -> Path:
    """Train to the last round, from the start or from the run folder's checkpoint. Return that folder."""
    task, warnings = prepare(settings, progress=say)
    with RunFolder(choose_folder(settings, scenario), settings, scenario) as folder:
        progress = folder.load()
        say(f"results go to {folder.path}")
        for line in [*warn_of_ignored(settings.strategy, settings), *warnings]:
            say(f"warning: {line}")
        if progress is None:
            progress = Progress(task.initial_arrays())
        else:
            kept = "".join(
                f", with {key}={as_typed(then)} as it began"
                for key, (then, _) in settings.changes_from(folder.settings).items()
            )
            say(f"resuming after round {len(progress.rounds)}{kept}")
        if ahead := settings.num_server_rounds - len(progress.rounds):
            for line in warn_of_slow_link(folder.settings, sum(each.size for each in progress.model.values()), ahead):
                say(f"warning: {line}")
            for number in _train(grid, folder.settings, task, folder, progress):
                after_round(number)
        if not any(entry["devices"] for entry in progress.rounds):
            cause = commonest_cause({drop["device"]: drop["reason"] for drop in progress.rounds[-1]["dropped"]})
            raise ConnectionError(f"no round had a usable reply: {cause}")
        if not folder.is_finished():
            folder.finish(progress)
    if idle := sum(not entry["devices"] for entry in progress.rounds):
        say(f"no device transmitted in {idle} of {len(progress.rounds)} rounds")
    say(f"final accuracy {progress.rounds[-1]['accuracy']:.1%}; results are in {folder.path}")
    return folder.path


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
        examples=task.examples,
    )
    progress.missing_devices = _await_devices(roster, settings)
    options = {"link": settings.link, "seed": settings.seed, "weighting": settings.weighting}
    strategy = AirComp(scheme=settings.part("strategy"), survey=False, _roster=roster, **options)  # type: ignore[arg-type]
    warned = set()
    strategy.range_rule.levels = progress.range_levels
    while len(progress.rounds) < settings.num_server_rounds:
        entry = _train_round(grid, settings, task, strategy, progress)
        progress.rounds.append(entry)
        progress.range_levels = strategy.range_rule.levels
        folder.save(progress)
        for drop in entry["dropped"]:
            say(f"device {drop['device']} dropped out of round {entry['round']}: {drop['reason']}")
        for line in strategy.reports.pop(entry["round"]).warnings:
            if (kind := line.partition(":")[2]) not in warned:
                warned.add(kind)
                say(f"warning, in round {entry['round']} and perhaps later: {line}")
        say(describe_round(progress.rounds, settings.num_server_rounds))
        yield entry["round"]


def _await_devices(roster: Roster, settings: RunSettings) -> list[int]:
    say(f"waiting for {settings.devices} devices")
    if missing := roster.wait_for_devices(settings.startup_timeout):
        listed = f"devices missing after {settings.startup_timeout:g} s: {', '.join(map(str, missing))}"
        if settings.devices - len(missing) < settings.devices_per_round:
            raise TimeoutError(f"{listed}; too few are left for a round")
        say(f"{listed}; starting without them")
    if nodes := roster.shared_nodes:
        say(f"{nodes} Flower node{'s' * (nodes > 1)} will train whichever of the {settings.devices} devices are drawn")
    return missing


def _train_round(
    grid: Grid, settings: RunSettings, task: Task, strategy: AirComp, progress: Progress
) -> dict[str, Any]:
    """Advance ``progress.model`` by one round, and return the round's entry for the summary."""
    number = len(progress.rounds) + 1
    started = time.perf_counter()
    arrays = ArrayRecord({name: Array(array) for name, array in progress.model.items()})
    messages = strategy.configure_train(number, arrays, ConfigRecord({**settings.to_config()}), grid)
    replies = exchange(grid, messages, settings.round_timeout)
    for reply in replies:
        if reply.has_error() and (reply.error.reason or "").startswith(TRACEBACK):
            raise PartError(reply.error.reason)
    replied = time.perf_counter()
    averaged, metrics = strategy.aggregate_train(number, replies)
    del replies  # the waveforms are by far the largest thing in memory
    if averaged is not None:
        mean = {name: array.numpy() for name, array in averaged.items()}
        progress.model = step_towards(progress.model, mean, settings.server_rate)
    aggregated = time.perf_counter()
    is_due = number % settings.evaluate_every == 0 or number == settings.num_server_rounds
    loss, accuracy = task.evaluate(progress.model) if is_due else (None, None)
    ended = time.perf_counter()

    report = strategy.reports[number]
    return {
        "round": number,
        "devices": report.devices,
        "dropped": [{"device": device, "reason": reason} for device, reason in report.dropped.items()],
        "accuracy": accuracy,
        "loss": loss,
        "train_loss": metrics.get("train-loss") if metrics else None,
        "sum_ber": report.link.get("sum_ber"),
        "nmse": report.nmse,
        "airtime_seconds": report.link.get("airtime_seconds", 0.0),
        "energy": report.link.get("energy", 0.0),
        "clipped_share": report.clipped_share,
        "clipped_energy_share": report.clipped_energy_share,
        "side_information_bytes": report.side_information_bytes,
        "seconds": ended - started,
        "train_seconds": replied - started,
        "transmit_seconds": report.transmit_seconds,
        "link_seconds": aggregated - replied,
        "evaluate_seconds": ended - aggregated,
        "link": report.link,
    }
