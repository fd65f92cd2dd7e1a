import platform
import subprocess
import sys

import pytest

# Small buffers in a cycle, with a survivor above them on the heap: neither Python nor malloc lets go alone.
LITTER = """
import gc, psutil
from aircomp_lab.deploy.memory import trim

gc.disable()
buffers = [b"x" * 50_000 for _ in range(4000)]
buffers.append(buffers)
survivor = b"y" * 50_000
del buffers
before = psutil.Process().memory_info().rss
trim()
print(before - psutil.Process().memory_info().rss)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
def test_trimming_returns_what_a_message_left_behind():
    assert int(subprocess.check_output([sys.executable, "-c", LITTER])) > 0.9 * 4000 * 50_000
