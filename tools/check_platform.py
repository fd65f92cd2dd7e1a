"""Says in one line why `make install` would fail with this Python, before it downloads anything.

It must start on a Python that is too old, so it keeps to old syntax and to the standard library.
"""

import importlib.util
import platform
import sys

OLDEST, NEWEST = (3, 11), (3, 14)
OLDEST_MACOS = 14
OLDEST_GLIBC = (2, 28)


def _numbers(version: str) -> tuple:
    return tuple(int(part) for part in version.split(".")[:2] if part.isdigit())


def problem() -> str:
    """What keeps the versions in constraints.txt from installing, and the remedy. Empty if nothing does."""
    system, machine = platform.system(), platform.machine().lower()
    if system == "Darwin" and machine != "arm64":
        return "torch has no build for Intel Macs; on Apple silicon, name an arm64 Python: make demo PYTHON=..."
    if system == "Darwin" and _numbers(platform.mac_ver()[0]) < (OLDEST_MACOS,):
        return f"torch needs macOS {OLDEST_MACOS} or newer, and this is macOS {platform.mac_ver()[0]}"
    if system not in ("Darwin", "Linux"):
        return f"make needs Linux or macOS here, not {system}; on Windows, use WSL"
    if machine not in ("x86_64", "aarch64", "arm64"):
        return f"torch has no build for {machine} processors"
    library, version = platform.libc_ver()
    if system == "Linux" and (library != "glibc" or _numbers(version) < OLDEST_GLIBC):
        return f"torch needs glibc 2.28 or newer, and this Linux has {version if library == 'glibc' else 'none'}"
    python = f"{platform.python_implementation()} {platform.python_version()}"
    if not python.startswith("CPython") or not OLDEST <= _numbers(platform.python_version()) <= NEWEST:
        return f"Python 3.11 to 3.14 is needed, and this is {python}; name one as in: make demo PYTHON=python3.12"
    if not importlib.util.find_spec("ensurepip"):
        return "this Python cannot make a virtualenv; on Debian or Ubuntu, install python3-venv"
    return ""


if __name__ == "__main__":
    sys.exit(problem() or None)
