"""Returns memory to the system after a waveform has passed through a long-lived Flower process.

The buffers of a large message end up in reference cycles and in the allocator's free lists. Left alone, each
SuperNode keeps a few times the size of its last reply for good.
"""

import ctypes
import gc
import os
import platform
import threading
import time

import psutil

_LOOK_SECONDS = 0.5
_LONGEST_SECONDS = 10
_MOVEMENT_BYTES = 16 << 20
_M_ARENA_MAX = -8
_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def save_memory() -> None:
    """Make this process and its children prefer memory to speed. Call this before any thread starts.

    With one heap for all threads, what one thread frees serves the next, and all of it can be handed back.
    """
    os.environ.update(AIRCOMP_SAVE_MEMORY="1", MALLOC_ARENA_MAX="1")
    if _GLIBC:
        _GLIBC.mallopt(_M_ARENA_MAX, 1)


def trim() -> None:
    """Collect garbage, and hand free pages back if the C library is glibc."""
    gc.collect()
    if _GLIBC:
        _GLIBC.malloc_trim(0)


def keep_trimming() -> None:
    """From now on, call `trim` often while a message passes, and seldom at rest. Call this once imports are done."""

    def loop() -> None:
        process = psutil.Process()
        while True:
            trimmed = process.memory_info().rss
            for _ in range(round(_LONGEST_SECONDS / _LOOK_SECONDS)):
                time.sleep(_LOOK_SECONDS)
                if process.memory_info().rss > trimmed + _MOVEMENT_BYTES:
                    break
            trim()

    gc.freeze()  # Collections skip the modules' own objects, which makes an idle one nearly free.
    threading.Thread(target=loop, name="trim-memory", daemon=True).start()
