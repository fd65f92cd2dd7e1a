"""The wheel stands alone: it holds what is bundled, and clashes with no module of a user's."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True)
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder / "packages")
    return folder / "packages"


def python(site, *words, cwd, **variables):
    environment = os.environ | {"PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": "1"} | variables
    return subprocess.check_output([sys.executable, *words], cwd=cwd, env=environment, text=True)


def test_it_installs_only_prefixed_and_typed_packages(site):
    packages = [path for path in site.iterdir() if path.suffix != ".dist-info"]
    assert len(packages) == 5
    assert all(path.name.startswith("aircomp_") and (path / "py.typed").exists() for path in packages)


def test_it_holds_every_scenario_and_sweep(site, tmp_path):
    code = "from aircomp_lab.bundled import *; print(*bundled_scenarios().values(), *bundled_sweeps().values())"
    found = {
        Path(path).relative_to(site / "aircomp_lab/data") for path in python(site, "-c", code, cwd=tmp_path).split()
    }
    assert found == {path.relative_to(ROOT) for path in (*ROOT.glob("scenarios/*"), *ROOT.glob("sweeps/*.toml"))}
    assert (site / "aircomp_lab/data/sweeps/office-fedavg.csv").is_file()


def test_help_loads_no_heavy_library(site, tmp_path):
    code = "import sys, aircomp_lab.cli as cli\ntry: cli.main(['--help'])\nfinally: print(*sys.modules)"
    assert not {"numpy", "numba", "flwr", "torch"} & set(python(site, "-c", code, cwd=tmp_path).split())


def test_the_link_works_where_no_cache_can_be_written(site, tmp_path):
    """Files in the folders' places stop root, too."""
    for package in (site / "aircomp_phy").rglob("__init__.py"):
        shutil.rmtree(package.with_name("__pycache__"), ignore_errors=True)
        package.with_name("__pycache__").touch()
    code = "import aircomp_phy as p; print(p.transmit([0.5], p.Trigger(), 0).waveform.samples.shape, p.__file__)"
    output = python(site, "-c", code, cwd=tmp_path, XDG_CACHE_HOME=os.devnull, NUMBA_CACHE_DIR="")
    assert output.startswith(f"(1, 5080, 2) {site}")
