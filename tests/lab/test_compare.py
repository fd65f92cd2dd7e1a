import csv
import json
import re

import pytest

from aircomp_lab import run_scenario
from aircomp_lab.cli import main
from aircomp_lab.measure.linked import linked
from aircomp_lab.results.points import identity
from aircomp_lab.results.store import Journal, Result
from aircomp_lab.scenario import Scenario
from aircomp_lab.sweeps.budget import fit, model_size, planned_airtime
from aircomp_lab.sweeps.comparison import RecordedRuns
from aircomp_lab.sweeps.plan import Sweep
from aircomp_server.scenario.settings import RunSettings

OWN = """
from aircomp_phy import Scheme


class Twice(Scheme):
    uses_levels = True

    def send(self, values, device):
        return device.modulate((values / device.scale).view("complex64"))

    def receive(self, air):
        air.points()
        return air.points().view("float32") * air.scale
"""
SHORT = ["--set", "num-server-rounds=2", "--set", "local-epochs=1", "--jobs", "1"]
FRAME_SECONDS = 254e-6  # two preambles of 16 us, 55 symbols of 4 us, and a gap of 2 us


def test_schemes_share_devices_and_seeds_and_fill_one_airtime(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "compared.py").write_text(OWN)
    words = ["compare", "quickstart", "--strategy", "digital,inversion,compared:Twice,ideal", "--seed", "0:1", *SHORT]
    assert main([*words, "--airtime", "digital", "--set", "bits=3", "--no-overhead"]) == 0
    folder = tmp_path / "results" / "compare-quickstart"
    digital, inversion, own, ideal = rows = list(csv.DictReader((folder / "table.csv").read_text().splitlines()))
    assert [row["scheme"] for row in rows] == ["Digital", "Channel inversion", "compared:Twice", "Ideal"]
    assert (digital["sends"], own["given_for_free"], ideal["nmse"]) == ("3 bits", "each tensor's RMS", "")
    repeats, spent = int(inversion["sends"].split()[0]), float(inversion["airtime_seconds"])
    assert spent <= float(digital["airtime_seconds"]) < spent * (repeats + 1) / repeats

    summaries = [json.loads(file.read_text()) for file in folder.glob("runs/*/summary.json")]
    assert len(summaries) == 8
    assert (
        len({(each["settings"]["seed"], str([entry["devices"] for entry in each["rounds"]])) for each in summaries})
        == 2
    )
    accuracies = [each["accuracy"] for each in summaries if each["settings"]["strategy"] == "ideal"]
    assert float(ideal["accuracy"]) == pytest.approx(sum(accuracies) / 2)
    said = capsys.readouterr().out
    assert "Mean and range of 2 seeds" in said
    printed = [re.split(r"  +", line) for line in said.partition("Model's broadcast (s)\n")[2].splitlines()[:4]]
    typeset = (folder / "compare.tex").read_text().replace("--", "-")
    assert [" & ".join(cells) in typeset for cells in printed] == [True] * 4
    assert float(printed[0][2]) == pytest.approx(float(digital["total_airtime_seconds"]), rel=0.01)
    assert (folder / "compare.png").is_file()


def test_a_new_run_stands_beside_recorded_ones_that_are_not_run_again(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("aircomp_lab.figures.files.save_pictures", lambda *_: None)
    (tmp_path / "study.toml").write_text(
        "curves = [{label = 'Theirs', bits = 4}, {strategy = 'ideal'}, {strategy = 'obda'}]\n"
        "[settings]\nscenario = 'quickstart'\nnum-server-rounds = 2\nlocal-epochs = 1\nsnr-db = 3"
    )
    values = {"accuracy": 0.53, "accuracy_by_round": [0, 0.53], "sum_ber": 0, "airtime_seconds": 7, "energy": 1}
    for point in Sweep.find("study.toml").points[:2]:
        Journal(tmp_path).add(Result(identity(point), values))
    words = ["compare", "quickstart", "--strategy", "inversion", "--beside", "study.toml", ".", "--out", "out"]
    assert main(words) == 2
    assert "give --set num-server-rounds=2" in capsys.readouterr().err

    (tmp_path / "out").mkdir()
    mine = Scenario.find("quickstart").settings({"strategy": "inversion", "num-server-rounds": 2, "local-epochs": 1})
    Journal(tmp_path / "out").add(Result(identity(mine), values | {"accuracy_by_round": [0.52, 0.53]}))
    assert main([*words, *SHORT]) == 0
    new, ideal, theirs = csv.DictReader((tmp_path / "out" / "table.csv").read_text().splitlines())
    assert [row["scheme"] for row in (new, theirs, ideal)] == ["Channel inversion", "Theirs", "Ideal"]
    assert (new["round_at_target"], theirs["round_at_target"], theirs["airtime_seconds"]) == ("1", "2", "7")
    assert not (tmp_path / "out" / "runs").exists()
    caveat = "The recorded runs differ from the new ones in snr-db. Only 2 of the 3 runs of study are recorded."
    said = capsys.readouterr().out
    assert f"warning: {caveat}" in said
    assert "hold no overhead, so only --no-overhead draws them" in said
    assert caveat in (tmp_path / "out" / "compare.tex").read_text()


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"antennas": 8}, "antennas (Few), cutoff (Strict)"),
        ({"antennas": 4, "cutoff": 0.5}, "cutoff (Few; Many), antennas"),
        ({"antennas": 8, "range": "per-tensor"}, "antennas (Few), cutoff (Strict)"),  # which auto stands for
        ({"strategy": "ideal"}, None),
    ],
)
def test_a_setting_is_named_although_some_recorded_curve_shares_it(tmp_path, changes, named):
    (study := tmp_path / "study.toml").write_text(
        "curves = [{label = 'Few', antennas = 2}, {label = 'Many'}, {label = 'Strict', cutoff = 0.5}]\n"
        "[settings]\nscenario = 'quickstart'\nnum-server-rounds = 1\nstrategy = 'inversion'\nantennas = 8"
    )
    values = {"accuracy": 0.5, "accuracy_by_round": [0.5], "sum_ber": 0, "airtime_seconds": 7, "energy": 1}
    for point in Sweep.find(str(study)).points:
        Journal(tmp_path).add(Result(identity(point), values))
    new = Scenario.find("quickstart").settings({"num-server-rounds": 1, "strategy": "inversion"} | changes)
    expected = f"The recorded runs differ from the new ones in {named}." if named else ""
    assert RecordedRuns.read(str(study), tmp_path, [new]).caveat == expected


@pytest.mark.parametrize(("flags", "seconds"), [([], "9"), (["--overhead"], "9"), (["--no-overhead"], "7")])
def test_the_figure_counts_the_overhead_unless_told_not_to(tmp_path, monkeypatch, flags, seconds):
    monkeypatch.setattr("aircomp_lab.figures.files.save_pictures", lambda *_: None)
    values = {"accuracy": 0.5, "accuracy_by_round": [0.5], "sum_ber": 0, "airtime_seconds": 7, "energy": 1}
    values |= {"airtime_seconds_by_round": [7], "total_airtime_seconds_by_round": [9]}
    Journal(tmp_path).add(Result(identity(Scenario.find("quickstart").settings({"num-server-rounds": 1})), values))
    words = ["compare", "quickstart", "--strategy", "digital", "--set", "num-server-rounds=1", "--out", str(tmp_path)]
    assert main([*words, *flags]) == 0
    by_airtime = list(csv.DictReader((tmp_path / "compare.csv").read_text().splitlines()))[1]
    assert seconds == (by_airtime.get("total_airtime_seconds") or by_airtime["airtime_seconds"])


@pytest.mark.parametrize(("seeds", "shown", "warns"), [([1], {1}, False), ([1, 7], {0, 1, 2}, True)])
def test_recorded_runs_are_cut_down_to_the_new_seeds_or_said_to_differ(tmp_path, seeds, shown, warns):
    (study := tmp_path / "study.toml").write_text("[settings]\nscenario='quickstart'\nnum-server-rounds=1\nseed='0:2'")
    values = {"accuracy": 0.5, "accuracy_by_round": [0.5], "sum_ber": 0, "airtime_seconds": 7, "energy": 1}
    for point in Sweep.find(str(study)).points:
        Journal(tmp_path).add(Result(identity(point), values))
    new = [Scenario.find("quickstart").settings({"num-server-rounds": 1, "seed": seed}) for seed in seeds]
    recorded = RecordedRuns.read(str(study), tmp_path, new)
    assert {point.seed for point in recorded.results} == shown
    assert recorded.caveat == "The recorded runs have other seeds, and so other devices and channels." * warns


@pytest.mark.parametrize(("strategy", "key", "count"), [("digital", "bits", 5), ("analog", "repeats", 25)])
def test_a_budget_is_filled_as_far_as_it_goes(strategy, key, count):
    """Of 5,200 values, a digital frame holds 260 at five bits and 216 at six. An analog one holds them all."""
    settings = RunSettings(strategy=strategy, num_server_rounds=10)
    frames = {"digital": 20, "analog": 25}[strategy]
    fitted = fit(settings, 5200, 10 * (frames + 0.5) * FRAME_SECONDS)
    assert getattr(fitted, key) == count
    assert planned_airtime(fitted, 5200) == pytest.approx(10 * frames * FRAME_SECONDS)


@pytest.mark.parametrize(
    ("changes", "width", "frames"),
    [
        ({}, 1300, 10),
        ({"strategy": "analog"}, 5280, 2),
        ({"compressor": "random-k", "compressor-share": 0.9}, 1300, 10),
    ],
)
def test_a_budget_below_one_bit_or_one_repeat_is_met_by_a_share_of_the_values(changes, width, frames):
    settings = Scenario.find("quickstart").settings({"num-server-rounds": 1} | changes)
    whole = model_size(Scenario.find("quickstart").settings({}))
    fitted = fit(settings, model_size(settings), (frames + 0.5) * FRAME_SECONDS)
    assert fitted.compressor == changes.get("compressor", "rotated-k")
    assert fitted.compressor_share == pytest.approx(frames * width / whole - 0.005, abs=0.006)
    assert planned_airtime(fitted, model_size(fitted)) == pytest.approx(frames * FRAME_SECONDS)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--strategy", "digital,anlog"], "did you mean analog"),
        (["--strategy", "digital", "--set", "strategy=analog"], "given twice"),
        (["--strategy", "digital", "--airtime", "analog"], "a scheme in --strategy"),
        (["--strategy", "digital", "--beside", "office", "nowhere"], "holds no finished training run of office"),
        (["--strategy", "digital", "--airtime", "nan"], "seconds above 0"),
        (["--strategy", "digital", "--airtime", "1e-5"], "too little for digital, which needs"),
        (["--strategy", "digital", "--airtime", "1", "--set", "bits=4"], "--airtime chooses bits"),
        (["--strategy", "digital,ideal", "--airtime", "ideal"], "takes none"),
        (["--strategy", "digital,obda", "--airtime", "digital", "--set", "bits=4,8"], "not a list"),
        (["--strategy", "digital,analog", "--set", "group-size=0", "--set", "devices-per-round=8"], "group-size"),
    ],
)
def test_a_bad_comparison_gets_one_line_before_any_run(tmp_path, capsys, words, cause):
    assert main(["compare", "quickstart", *words, "--out", str(tmp_path / "out")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "changes", [{"compressor": "random-k"}, {"statistics": "air"}, {"strategy": "digital", "bits": 5}], ids=str
)
def test_the_planned_airtime_is_that_of_what_is_sent(tmp_path, changes):
    changes = {"strategy": "analog", "repeats": 2, "num-server-rounds": 1, "local-epochs": 1} | changes
    settings, summary = (
        Scenario.find("quickstart").settings(changes),
        run_scenario("quickstart", out=tmp_path, **changes),
    )
    planned = planned_airtime(settings, model_size(settings), overhead=True)
    assert planned == pytest.approx(summary["total_airtime_seconds"], rel=0.02)


def test_the_forecast_in_a_cell_is_for_the_devices_of_the_runs_own_seed(tmp_path):
    """Under this seed, the devices stand so far off that they need a quarter more airtime than under seed 0."""
    changes = {"link": "office", "strategy": "digital", "num-server-rounds": 3, "seed": 5}
    summary = run_scenario("textbook", out=tmp_path, **changes)
    settings = Scenario.find("textbook").settings(linked(RunSettings, changes))
    forecast = planned_airtime(settings, model_size(settings), seeds=[5])
    assert forecast == pytest.approx(summary["airtime_seconds"], rel=0.07)


def test_a_study_of_several_budgets_gives_each_curves_run_with_the_nearest_rounds(tmp_path):
    (study := tmp_path / "study.toml").write_text(
        "x = 'latency'\nalong = 'num-server-rounds'\n"
        "curves = [{label = 'A', num-server-rounds = [2, 9, 30]}, {label = 'B', bits = 4, num-server-rounds = 1},"
        " {label = 'B', bits = 4, num-server-rounds = 4}]\n[settings]\nscenario = 'quickstart'"
    )
    for point in Sweep.find(str(study)).points:
        values = {"accuracy": 0.5, "accuracy_by_round": [0.5] * point.num_server_rounds}
        Journal(tmp_path).add(Result(identity(point), values | {"sum_ber": 0, "airtime_seconds": 7, "energy": 1}))
    recorded = RecordedRuns.read(str(study), tmp_path, [Scenario.find("quickstart").settings({"num-server-rounds": 8})])
    shown = [(group.label, point.num_server_rounds) for group in recorded.groups for point in group.points]
    assert shown == [("A", 9), ("B", 4)]
    assert "num-server-rounds" in recorded.caveat
