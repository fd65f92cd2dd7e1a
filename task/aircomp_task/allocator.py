"""Stops the C library from returning a training step's memory to the system, since the next step needs it again."""

import contextlib
import ctypes
import os
import platform
from collections.abc import Iterator

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_MIB = 1 << 20


@contextlib.contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """Let this process keep up to 512 MiB of freed memory. Does nothing without glibc.

    If ``AIRCOMP_SAVE_MEMORY`` is set, as in the deployment's containers, that memory is returned after the last step.
    """
    libc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
    if libc:
        libc.mallopt(_M_MMAP_THRESHOLD, 32 * _MIB)
        libc.mallopt(_M_TRIM_THRESHOLD, 512 * _MIB)
    yield
    if libc and os.environ.get("AIRCOMP_SAVE_MEMORY"):
        libc.malloc_trim(0)
