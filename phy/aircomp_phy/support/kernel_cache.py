"""Gives numba a temporary cache where neither the install nor the user's cache can be written to.

numba tries those two by itself, and without either it would refuse to declare a kernel.
"""

import atexit
import os
import shutil
import tempfile
from pathlib import Path

import numba


def _can_make(folder: Path) -> bool:
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    return nearest.is_dir() and os.access(nearest, os.W_OK)


_USERS_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba").absolute()

if not (numba.config.CACHE_DIR or _can_make(Path(__file__).with_name("__pycache__")) or _can_make(_USERS_CACHE)):
    numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(prefix="aircomp-kernels-")
    atexit.register(shutil.rmtree, numba.config.CACHE_DIR, ignore_errors=True)
