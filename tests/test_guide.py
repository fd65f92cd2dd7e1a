"""Every step of the guide, as it stands there. Only the training is made small."""

import csv
import json
import math
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from aircomp_lab.cli import main

ROOT = Path(__file__).parents[1]
BLOCKS = re.findall(r"(?s)```(\w*)\n(.*?)```", (ROOT / "docs" / "guide.md").read_text())
SCHEME, CHECK = (text for language, text in BLOCKS if language == "python")
(SWEEP,) = (text for language, text in BLOCKS if language == "toml")
NMSE, INSPECT, COMPARE, PLOT = (
    shlex.split(text.replace("\\\n", "").replace("CLONE", shlex.quote(str(ROOT))))[1:]
    for language, text in BLOCKS
    if not language
)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "airfl_mem.py").write_text(SCHEME)
    yield tmp_path
    sys.modules.pop("airfl_mem", None)


def curves_in(file):
    return {row["curve"] for row in csv.DictReader(file.read_text().splitlines())}


def test_the_scheme_agrees_with_its_closed_form(folder):
    assert subprocess.check_output([sys.executable, "-c", CHECK], text=True).startswith("measured 0.1")


def test_its_fields_are_settings_and_its_memory_helps(folder, capsys):
    assert main([*NMSE, "--json"]) == 0
    out, err = capsys.readouterr()
    keys = "strategy-least-snr-db", "strategy-memory"
    errors = {tuple(map(point["settings"].get, keys)): point["cumulative_nmse"] for point in json.loads(out)}
    assert len(set(errors.values())) == 6
    assert round(10 * math.log10(errors[5, False] / errors[5, True])) == 5
    assert "warning: scheme" not in err


def test_a_round_of_it_is_inspected(folder, capsys):
    assert main([*INSPECT, "--set", "dataset=digits"]) == 0
    assert "The largest source of error is" in (folder / "inspection.html").read_text()
    assert "warning" not in capsys.readouterr().err


def test_the_comparison_fits_the_recorded_study(folder, capsys):
    assert main([*COMPARE, "--estimate"]) == 0
    (warning,) = (line for line in capsys.readouterr().out.splitlines() if "warning" in line)
    assert "num-server-rounds (" in warning
    assert "earlier release" not in warning


def test_it_learns_in_the_office_and_is_drawn_beside_the_baselines(folder):
    small = {"dataset": "digits", "num-server-rounds": 3, "local-epochs": 5, "seed": 0}
    changes = [word for key, value in small.items() for word in ("--set", f"{key}={value}")]
    (folder / "mem.toml").write_text(SWEEP)
    assert main(PLOT[:1] + PLOT[2:]) == 0
    assert curves_in(folder / "figure.csv") == {"Digital", "Ideal"}

    assert main(["sweep", "mem.toml", *changes, "--out", "small", "--jobs", "1"]) == 0
    rows = csv.DictReader((folder / "small" / "mem.table.csv").read_text().splitlines())
    accuracy = {row["scheme"]: float(row["accuracy"]) for row in rows}
    assert accuracy["AirFL-Mem"] > accuracy["Ideal"] - 0.1 > 0.3
