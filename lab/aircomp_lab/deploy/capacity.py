"""Whether the Docker engine has the memory for a run. Docker Desktop's engine has only a part of the laptop's."""

import math

_GIB = 2**30
_CONTAINERS = 40
_SERVER_GIB, _DEVICE_GIB, _TURN_GIB = 1.8, 0.09, 0.8
"""Memory for the link, the gate and the runner; for an idle device; and for training ShuffleNet V2 on one."""


def warn_of_little_memory(engine_bytes: int, devices: int, devices_per_round: int) -> list[str]:
    """A line with the remedies, if the containers may need more than the engine has."""
    need = _SERVER_GIB + _DEVICE_GIB * min(devices, _CONTAINERS) + _TURN_GIB * min(devices_per_round, _CONTAINERS)
    if engine_bytes >= need * _GIB:
        return []
    return [
        f"the Docker engine has {engine_bytes / _GIB:.1f} GiB of memory, and {devices} devices with "
        f"{devices_per_round} in a round need about {need:.1f} GiB, so containers may be killed: give it "
        f"{math.ceil(need + 0.5)} GB (in Docker Desktop, under Settings > Resources; under WSL 2, as memory= in "
        ".wslconfig), lower devices-per-round, or start fewer devices as docs/deployment.md shows"
    ]
