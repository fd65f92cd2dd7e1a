"""Run a scenario on the containers, print their memory use, and compare the round time with the simulation's.

Memory is the proportional set size (PSS) of the containers' processes, in which a shared page counts once. It is read
from the host, so the host must run the Docker engine itself, and this script needs root.
"""

import argparse
import collections
import itertools
import os
import statistics
import sys
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import psutil
from federation import Federation, docker, federation
from meter import Meter, Usage, cpu_seconds, with_shared_files

_RUN = "measured"
_SAMPLE_SECONDS = 2
_REST_SECONDS = 20
_IDLE_MIB = 200
_MIB, _GIB = 2**20, 2**30


@dataclass
class Memory:
    """The containers' memory during a run, in bytes.

    ``after_turns`` has, for each device and each round that it trained in, its container's lowest memory before it next
    trained. At the very end of a round, a device may still hold its reply, which it frees within `_REST_SECONDS`.
    """

    at_peak: dict[str, int] = field(default_factory=dict)
    shared_peak: int = 0
    own_peak: int = 0
    least_available: float = float("inf")
    after_turns: dict[int, list[int]] = field(default_factory=lambda: collections.defaultdict(list))

    def add(self, usages: dict[str, Usage], finished: list[int]) -> None:
        """Add a sample of each service's memory. ``finished`` has the devices whose round ended since the last."""
        sample = {service: each.pss for service, each in usages.items()}
        self.shared_peak = max(self.shared_peak, with_shared_files(usages.values()))
        self.own_peak = max(self.own_peak, sum(each.own for each in usages.values()))
        self.at_peak = max(self.at_peak, sample, key=lambda each: sum(each.values()))
        self.least_available = min(self.least_available, psutil.virtual_memory().available)
        for device in finished:
            self.after_turns[device].append(sample[f"device-{device}"])
        for device, sizes in self.after_turns.items():
            sizes[-1] = min(sizes[-1], sample[f"device-{device}"])


def _watch(deployment: Federation) -> tuple[Memory, list[float]]:
    """Sample the containers until the runner ends. Also return the federation's CPU seconds at each round's end."""
    containers = deployment.containers()
    pids = docker("inspect", "--format={{.State.Pid}}", *containers.values()).split()
    roots = dict(zip(containers, map(int, pids), strict=True))
    memory, meter, seen, spent = Memory(), Meter(roots), 0, []
    while roots["runner"]:  # 0 if it has ended already
        rounds = deployment.summary(_RUN)["rounds"]
        sample = meter.sample(fresh=len(rounds) > seen)
        memory.add(sample, [device for entry in rounds[seen:] for device in entry["devices"]])
        if len(rounds) > seen:
            used = sum(cpu_seconds(pid) for service, pid in roots.items() if service != "runner")
            spent += [used] * (len(rounds) - seen)
        seen = len(rounds)
        if not sample["runner"].pss:
            break
        time.sleep(_SAMPLE_SECONDS)
    time.sleep(_REST_SECONDS)
    memory.add(meter.sample(fresh=True), [])
    return memory, spent


def _print_memory(memory: Memory, available_before: int) -> None:
    print("\nMiB in each device's idle container, after each round that it trained in")
    for device, sizes in sorted(memory.after_turns.items()):
        print(f"  device {device:2}: " + "  ".join(f"{size / _MIB:.0f}" for size in sizes))
    steps = [later - size for sizes in memory.after_turns.values() for size, later in itertools.pairwise(sizes)]
    if steps:
        median, most = statistics.median(steps) / _MIB, max(steps) / _MIB
        print(f"Growth between those rounds, {len(steps)} times: median {median:+.1f} MiB, at most {most:+.1f}")
    print(f"Peak of all containers: {sum(memory.at_peak.values()) / _GIB:.2f} GiB")
    idle = [size for service, size in memory.at_peak.items() if "device" in service and size < _IDLE_MIB * _MIB]
    for service, size in sorted(memory.at_peak.items()):
        if "device" not in service or size >= _IDLE_MIB * _MIB:
            print(f"  {service}: {size / _MIB:.0f} MiB")
    print(f"  {len(idle)} idle devices: {sum(idle) / _MIB:.0f} MiB")
    print(f"Peak with each file held once, as under overlay2: {memory.shared_peak / _GIB:.2f} GiB")
    print(f"Peak of the memory that is not file-backed: {memory.own_peak / _GIB:.2f} GiB")
    drop = available_before - memory.least_available
    print(f"Largest drop in the host's available memory: {drop / _GIB:.2f} GiB")


def _print_times(name: str, summary: dict[str, Any]) -> float:
    """Print and return the median seconds per round. Round 1 is left out, since it includes the libraries' start-up."""
    rounds = summary["rounds"][1:] or summary["rounds"]
    whole, train, link, evaluate = (
        statistics.median(entry[key] for entry in rounds)
        for key in ("seconds", "train_seconds", "link_seconds", "evaluate_seconds")
    )
    print(
        f"{name}: {whole:.1f} s a round (median of {len(rounds)}): devices and transport {train:.1f} s, "
        f"link {link:.1f} s, evaluation {evaluate:.1f} s"
    )
    return whole


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenario", default="near_realistic")
    parser.add_argument("--settings", default="", help="KEY=VALUE words, as in SETTINGS")
    parser.add_argument("--devices", type=int, default=40, help="how many device containers share the data")
    parser.add_argument("--rounds", type=int, default=25)
    parser.add_argument("--simulated-rounds", type=int, default=4, help="rounds of the simulation; 0 skips it")
    arguments = parser.parse_args()
    if os.geteuid():
        parser.error("reading the memory of the containers' processes needs root")
    scenario, settings = arguments.scenario, arguments.settings

    available_before = psutil.virtual_memory().available
    with federation(arguments.devices) as deployment:
        changes = f"{settings} num-server-rounds={arguments.rounds} out=results/{_RUN}"
        with deployment.running(scenario, changes) as runner:
            memory, spent = _watch(deployment)
        _print_memory(memory, available_before)
        if status := int(docker("wait", runner)):
            return status
        seconds = _print_times("Compose", deployment.summary(_RUN))
        if len(spent) > 1:
            print(f"Compose: {statistics.median(np.diff(spent)):.1f} CPU seconds a round, in all containers")
        sys.stdout.flush()
        if arguments.simulated_rounds:
            docker("kill", *(each for name, each in deployment.containers().items() if name != "runner"))
            simulation = deployment.simulate(scenario, f"{settings} num-server-rounds={arguments.simulated_rounds}")
            print(
                f"Compose takes {seconds / _print_times('Simulation', simulation):.2f} times as long",
                flush=True,
            )
    return 0


if __name__ == "__main__":
    sys.exit(main())
