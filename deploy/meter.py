"""Reads the memory and the CPU time of containers from the host, which needs root."""

import collections
import contextlib
import functools
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import psutil

_MOVEMENT_BYTES = 2**20


@dataclass
class Usage:
    """One container's memory, in bytes.

    ``pss`` is the container's proportional set size. ``own`` is the part of ``pss`` that is not file-backed, and
    ``files`` has the resident size of each mapped file.
    """

    pss: int = 0
    own: int = 0
    files: collections.Counter[str] = field(default_factory=collections.Counter)

    def add(self, process: psutil.Process) -> None:
        """Count one more of the container's processes."""
        lines = Path(f"/proc/{process.pid}/smaps_rollup").read_text().splitlines()[1:]
        sizes = {name: 1024 * int(kib) for name, kib, _ in map(str.split, lines)}
        self.pss += sizes.get("Pss:", 0)
        self.own += sizes.get("Pss:", 0) - sizes.get("Pss_File:", 0)
        self.files |= _mapped_files(process, process.memory_info().shared // _MOVEMENT_BYTES)


@functools.cache
def _mapped_files(process: psutil.Process, _total_mib: int) -> collections.Counter[str]:
    """Return the resident bytes of each file that ``process`` maps.

    Reading every mapping is slow, so the result is cached until their total, ``_total_mib``, changes.
    """
    files = (each for each in process.memory_maps() if each.path.startswith("/"))
    return collections.Counter({each.path: each.rss - each.anonymous for each in files})


def with_shared_files(containers: Iterable[Usage]) -> int:
    """Return the containers' total bytes if each file counts once, at its largest resident size in any process.

    Files are shared in this way under overlay2, Docker's usual storage driver. Under fuse-overlayfs, each container has
    a separate copy.
    """
    own, files = 0, collections.Counter[str]()
    for each in containers:
        own, files = own + each.own, files | each.files
    return own + files.total()


class Meter:
    """Measures the memory of each service's process tree. ``roots`` maps each service to its root's process id.

    Reading every PSS at each sample would take a tenth of the machine's CPU time, so a tree's PSS is read again only
    when its RSS has changed.
    """

    def __init__(self, roots: dict[str, int]) -> None:
        self._roots = roots
        self._known: dict[str, tuple[int, Usage]] = {}

    def sample(self, fresh: bool) -> dict[str, Usage]:
        """Return each service's memory. With ``fresh``, every service is read again, even if its RSS is unchanged."""
        children = collections.defaultdict(list)
        for process in psutil.process_iter(["ppid", "memory_info"]):
            children[process.info["ppid"]].append(process)

        def below(pid: int) -> list[psutil.Process]:
            return [each for child in children[pid] for each in (child, *below(child.pid))]

        for service, root in self._roots.items():
            processes = below(root) if root else []  # the root itself is only Docker's init
            rss = sum(each.info["memory_info"].rss for each in processes)
            if fresh or service not in self._known or abs(rss - self._known[service][0]) > _MOVEMENT_BYTES:
                usage = Usage()
                for process in processes:
                    with contextlib.suppress(psutil.NoSuchProcess, OSError):
                        usage.add(process)
                self._known[service] = rss, usage
        return {service: usage for service, (_, usage) in self._known.items()}


def cpu_seconds(pid: int) -> float:
    """Return the CPU seconds that the container of process ``pid`` has used, under cgroups v1 or v2."""
    groups = Path(f"/proc/{pid}/root/sys/fs/cgroup")
    if (groups / "cpu.stat").exists():
        return int(dict(map(str.split, (groups / "cpu.stat").read_text().splitlines()))["usage_usec"]) / 1e6
    return int((groups / "cpuacct" / "cpuacct.usage").read_text()) / 1e9
