"""What `make demo` checks before it installs, and that a failed try never blocks the next."""

import platform
import runpy
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LINUX = {"system": "Linux", "machine": "x86_64", "libc_ver": ("glibc", "2.36"), "python_version": "3.12.1"}
MAC = {"system": "Darwin", "machine": "arm64", "libc_ver": ("", ""), "mac_ver": ("14.0",)}


@pytest.mark.parametrize(
    ("facts", "problem"),
    [
        ({"python_version": "3.11.0"}, ""),
        ({"python_version": "3.14.2", "machine": "aarch64"}, ""),
        (MAC, ""),
        (MAC | {"mac_ver": ("26.1",)}, ""),
        ({"python_version": "3.9.18"}, "this is CPython 3.9.18"),
        ({"python_version": "3.15.0"}, "3.11 to 3.14"),
        ({"python_implementation": "PyPy"}, "this is PyPy"),
        (MAC | {"mac_ver": ("13.6.1",)}, "this is macOS 13.6.1"),
        (MAC | {"machine": "x86_64"}, "Intel Macs"),
        ({"libc_ver": ("glibc", "2.17")}, "has 2.17"),
        ({"libc_ver": ("", "")}, "glibc"),
        ({"machine": "armv7l"}, "armv7l"),
        ({"system": "Windows"}, "WSL"),
    ],
)
def test_a_platform_without_the_pinned_packages_is_named(monkeypatch, facts, problem):
    for name, value in (LINUX | facts).items():
        monkeypatch.setattr(platform, name, lambda value=value: value)
    found = runpy.run_path(str(ROOT / "tools" / "check_platform.py"))["problem"]()
    assert problem in found if problem else not found


# Stands in for a Python. Its virtualenv holds a copy of it, and its pip notes each installation.
PYTHON = """#!/bin/sh
case "$*" in
  *check_platform.py) exit {check};;
  "-m venv --clear .venv") rm -rf .venv; mkdir -p .venv/bin; cp "$0" .venv/bin/python;;
  "-m pip install"*) echo {name} >> installations; exit {pip};;
esac
"""


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_make_checks_first_and_replaces_only_a_virtualenv_that_failed(tmp_path):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "installations").touch()

    def install(name, *options, check=0, pip=0):
        (tmp_path / name).write_text(PYTHON.format(name=name, check=check, pip=pip))
        (tmp_path / name).chmod(0o755)
        done = subprocess.run(["make", "install", f"PYTHON=./{name}", *options], cwd=tmp_path, capture_output=True)
        return done.returncode == 0, (tmp_path / "installations").read_text().split()

    assert install("unfit", check=1) == (False, [])
    assert not (tmp_path / ".venv").exists()
    assert install("failing", pip=1) == (False, ["failing"])
    assert install("good") == (True, ["failing", "good"])
    assert install("unfit", "--what-if=pyproject.toml", check=1) == (True, ["failing", "good", "good"])
    (tmp_path / ".venv/bin/python").unlink()  # as when the system's Python is replaced
    assert install("newer") == (True, ["failing", "good", "good", "newer"])
