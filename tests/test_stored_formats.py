"""What earlier releases wrote still opens. The files in tests/stored are never written again."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from aircomp_lab.cli import main

STORED = Path(__file__).with_name("stored") / "format-1"


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


def drawn(stored, *words):
    assert main(["plot", *map(str, words), "--out", str(stored / "drawn")]) == 0
    return list(csv.DictReader((stored / "drawn.csv").read_text().splitlines()))


def test_a_stopped_run_is_drawn_and_resumed(stored, local_grid):
    from aircomp_client.app import app
    from aircomp_server.settings import RunSettings
    from aircomp_server.training import run

    before = json.loads((stored / "run" / "summary.json").read_text())
    assert [float(row["accuracy"]) for row in drawn(stored, stored / "run")] == [
        entry["accuracy"] for entry in before["rounds"]
    ]
    settings = RunSettings.from_config(before["settings"] | {"out": str(stored / "run"), "resume": True})
    run(local_grid(app, [{}]), settings, "stored")
    after = json.loads((stored / "run" / "summary.json").read_text())
    assert (after["finished"], after["rounds"][:-1]) == (True, before["rounds"])
    assert after["rounds"][-1]["loss"] < before["rounds"][-1]["loss"]


def test_a_sweep_has_nothing_left_to_measure(stored, capsys):
    assert main(["sweep", str(stored / "sweep.toml"), "--out", str(stored / "sweep")]) == 0
    assert capsys.readouterr().out.startswith("4 points, of which 4 are finished\n")
    lines = [json.loads(line) for line in (stored / "sweep" / "points.jsonl").read_text().splitlines()]
    rows = csv.DictReader((stored / "sweep" / "sweep.csv").read_text().splitlines())
    assert sorted(float(row["sum_ber"]) for row in rows) == sorted(line["sum_ber"] for line in lines)


def test_error_rates_are_drawn(stored):
    points = json.loads((stored / "ber" / "ber.json").read_text())["points"]
    assert [float(row["sum_ber"]) for row in drawn(stored, stored / "ber")] == [point["sum_ber"] for point in points]


def test_a_recording_decodes_to_its_sums(stored):
    assert main(["decode", str(stored / "recording")]) == 0
    with np.load(stored / "recording.sums.npz") as found:
        np.testing.assert_array_equal(found["sums"], np.load(stored / "recording.truth.npy"))
