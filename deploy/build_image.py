"""Build the image for the Compose checks, even on a machine that cannot pull images.

With ``--source local``, the base image is a minimal Debian made by debootstrap. This machine's pip fetches the wheels,
and a web server on loopback serves them to the build, so that no image layer holds them.
"""

import argparse
import contextlib
import functools
import http.server
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import tomllib
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
IMAGE = "flwr-aircomp"
_SUITE, _SUITE_PYTHON = "bookworm", "3.11"
_BASE = f"{IMAGE}-base:{_SUITE}"
_PORT = 28503  # The address is a build argument, so a changing port would invalidate Docker's cache.


def _succeeds(*command: str | Path) -> bool:
    return subprocess.run(command, capture_output=True).returncode == 0


def _run(*command: str | Path) -> None:
    subprocess.run(command, check=True)


def _build_base() -> None:
    if not shutil.which("debootstrap"):
        _run("apt-get", "update")
        _run("apt-get", "install", "--yes", "debootstrap")
    with tempfile.TemporaryDirectory() as scratch:
        root, archive = Path(scratch, "root"), Path(scratch, "root.tar")
        _run("debootstrap", "--variant=minbase", "--include=python3,python3-venv", _SUITE, root)
        _run("tar", "--create", "--file", archive, "--directory", root, "--exclude=*.deb", ".")
        _run("docker", "import", archive, _BASE)


def _fill_index(index: Path) -> None:
    """Fetch every wheel that the image needs, and lay them out as a package index: a folder for each name."""
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    options = ["--quiet", "--only-binary=:all:", f"--python-version={_SUITE_PYTHON}", f"--dest={index}"]
    _run(sys.executable, "-m", "pip", "download", f"--constraint={ROOT / 'constraints.txt'}", *options, *wanted)
    for wheel in list(index.glob("*.whl")):
        folder = index / re.sub(r"[_.]+", "-", wheel.name.split("-")[0]).lower()
        folder.mkdir(exist_ok=True)
        wheel.rename(folder / wheel.name)


class _QuietHandler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, format: str, *arguments: object) -> None:
        """Log nothing, since pip already prints what it fetches."""


@contextlib.contextmanager
def _served(folder: str) -> Iterator[str]:
    handler = functools.partial(_QuietHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", _PORT), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{_PORT}"
        finally:
            server.shutdown()


def _build_locally() -> None:
    if not _succeeds("docker", "image", "inspect", _BASE):
        _build_base()
    with tempfile.TemporaryDirectory() as index, _served(index) as url:
        arguments = {"BASE_IMAGE": _BASE, "TORCH_INDEX": url, "PACKAGE_INDEX": url}
        build = ["docker", "build", "--force-rm", "--network=host"]
        build += [f"--build-arg={name}={value}" for name, value in arguments.items()]
        # While the index is empty, this succeeds only if Docker has the packages' layers already.
        if not _succeeds(*build, "--target=packages", ROOT):
            print("Fetching wheels for the image", flush=True)
            _fill_index(Path(index))
        _run(*build, "--tag", IMAGE, ROOT)


def main() -> None:
    can_bootstrap = os.geteuid() == 0 and shutil.which("apt-get")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--source",
        choices=["local", "registry"],
        default="local" if can_bootstrap else "registry",
        help="default: local for root on a system with apt-get, otherwise the Dockerfile's own defaults",
    )
    source = parser.parse_args().source
    try:
        if source == "local":
            _build_locally()
        else:
            _run("docker", "build", "--tag", IMAGE, ROOT)
        # Each rebuild leaves the previous image behind, untagged.
        _run("docker", "image", "prune", "--force", f"--filter=label=org.opencontainers.image.title={IMAGE}")
    except (subprocess.CalledProcessError, OSError) as error:
        sys.exit(f"cannot build the image: {error}")


if __name__ == "__main__":
    main()
