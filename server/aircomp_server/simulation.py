"""A fault of Flower's simulation runtime is no dropout. Flower would go on using a worker that has died or hangs."""

import contextlib
from collections.abc import Sequence

import psutil
from flwr.app import Message
from flwr.common.constant import ErrorCode
from flwr.serverapp import Grid

from .exchange import describe_error

BROKEN = "the simulation broke"
"""How the message of a `SimulationError` starts. A launcher that reads it may start the simulation anew."""

_WORKER = "ray::ClientAppActor"


class SimulationError(RuntimeError):
    """A round has not been recorded, and the run can be resumed before it."""


def is_simulation(grid: Grid) -> bool:
    """Whether Flower's simulation runtime stands behind this grid. Its class is slow to import elsewhere."""
    return any(base.__name__ == "InMemoryGrid" for base in type(grid).__mro__)


def check_workers(messages: Sequence[Message], replies: Sequence[Message], number: int, timeout: float) -> None:
    """Raise `SimulationError` unless each message was answered, if only by a device that refuses to transmit."""
    causes = [
        describe_error(each)
        for each in replies
        if each.has_error() and each.error.code != ErrorCode.MOD_FAILED_PRECONDITION
    ]
    if len(replies) < len(messages):
        causes.append(f"a worker gave no reply within round-timeout={timeout:g} s")
    if causes:
        _end_workers()
        raise SimulationError(f"{BROKEN} in round {number}, and the run can be resumed from there: {causes[0]}")


def _end_workers() -> None:
    """One that hangs would keep the simulation from ending."""
    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if "".join(process.cmdline()[:1]).startswith(_WORKER):
                process.kill()
