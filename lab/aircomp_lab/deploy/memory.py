"""Returns memory to the system after a waveform has passed through a long-lived Flower process.

The buffers of a large message end up in reference cycles and in the allocator's free lists. Left alone, each
SuperNode keeps a few times the size of its last reply for good.
"""

import ctypes
import gc
import platform
import threading
import time

_INTERVAL_SECONDS = 10


def trim() -> None:
    """Collect garbage, and hand free pages back if the C library is glibc."""
    gc.collect()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def keep_trimming() -> None:
    """Call `trim` every few seconds from now on. Call this once the imports are done."""

    def loop() -> None:
        while True:
            time.sleep(_INTERVAL_SECONDS)
            trim()

    gc.freeze()  # Collections skip the modules' own objects, which makes an idle one nearly free.
    threading.Thread(target=loop, name="trim-memory", daemon=True).start()
