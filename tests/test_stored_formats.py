"""What earlier releases wrote still opens. The files in tests/stored are never written again."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from aircomp_lab.cli import main

STORED = Path(__file__).with_name("stored")


@pytest.fixture(params=["format-1", "format-2", "format-3"])
def stored(tmp_path, request):
    return shutil.copytree(STORED / request.param, tmp_path / "stored")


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
    assert capsys.readouterr().out.startswith("4 configurations, of which 4 are finished\n")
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


def test_a_stopped_run_of_the_releases_sweep_is_found_under_its_old_name(tmp_path):
    from aircomp_lab.sweeps.measure import share_done
    from aircomp_server.settings import RunSettings

    run = shutil.copytree(STORED / "format-1" / "run", tmp_path / "runs" / "0123456789abcdef")
    summary = json.loads((run / "summary.json").read_text())
    settings = RunSettings.from_config(summary["settings"])
    assert share_done(tmp_path, settings) == len(summary["rounds"]) / settings.num_server_rounds > 0


def test_the_same_seed_gives_the_releases_error_rates():
    from aircomp_lab import measure_error_rate

    for point in json.loads((STORED / "format-1" / "ber" / "ber.json").read_text())["points"]:
        again = measure_error_rate(**point["settings"])
        # Another processor rounds differently, which may move a few errors.
        assert again["sum_errors"] == pytest.approx(point["sum_errors"], rel=0.05)
