import csv
import json
import shutil
from pathlib import Path

import pytest

from aircomp_lab.bundled import bundled_sweeps
from aircomp_lab.cli import main
from aircomp_lab.figures.draw import draw
from aircomp_lab.figures.files import save_figure
from aircomp_lab.figures.layout import Curve, Panel, panels_of_results
from aircomp_lab.sweeps.points import identity
from aircomp_lab.sweeps.results import Result
from aircomp_server.settings import RunSettings

RECORDED = Path(__file__).parents[2] / "docs" / "results"


def runs(*configs):
    values = {"accuracy": 0.5, "accuracy_by_round": [0.25, 0.5], "sum_ber": 0, "airtime_seconds": 1, "energy": 1}
    points = [identity(RunSettings(num_server_rounds=2, **config)) for config in configs]
    return {point: Result(point, values) for point in points}


def test_curves_are_named_by_what_tells_them_apart():
    (panel,) = panels_of_results(runs({"strategy": "ideal"}, {"strategy": "analog"}, {"decoder": "psud"}, {}))
    assert panel.x == "round"
    assert [curve.label for curve in panel.curves] == ["ideal", "analog", "PSUD", "RSJD-512"]


@pytest.mark.parametrize(
    ("repeats", "labels"),
    [([13], ["RSJD-512", "analog"]), ([1, 13], ["RSJD-512", "analog, repeats=1", "analog, repeats=13"])],
)
def test_a_setting_is_named_only_where_it_matters(repeats, labels):
    (panel,) = panels_of_results(runs({"repeats": 13}, *({"strategy": "analog", "repeats": each} for each in repeats)))
    assert [curve.label for curve in panel.curves] == labels


def test_against_snr_the_ideal_run_is_a_level_line():
    grid = [{"snr_db": snr_db, "bits": bits} for snr_db in (9, 3, 6) for bits in (4, 8)]
    (panel,) = panels_of_results(runs(*grid, {"strategy": "ideal"}))
    assert {curve.label: [place for place, _ in curve.points] for curve in panel.curves} == {
        label: [3, 6, 9] for label in ("RSJD-512, bits=4", "RSJD-512, bits=8", "ideal")
    }


def test_a_method_keeps_its_look_and_curves_differ_without_colour():
    def looks(*configs):
        lines = draw(panels_of_results(runs(*configs))).axes[0].lines
        return [(line.get_color(), line.get_marker(), line.get_fillstyle()) for line in lines]

    psud, analog = {"decoder": "psud"}, {"strategy": "analog"}
    assert looks(psud, analog) == looks({}, analog, psud)[:0:-1]
    assert len({look[1:] for look in looks({}, {"bits": 4}, {"bits": 8}, psud, analog)}) == 5


def test_labels_stay_text(tmp_path):
    (result,) = runs({}).values()
    save_figure([Panel(r"$\nonsense$", "snr-db", [Curve("=1+1, _$^$", [(-2.0, result)])])], "$$", tmp_path / "a.b")
    (row,) = csv.DictReader((tmp_path / "a.b.csv").read_text().splitlines())
    assert (row["curve"], row["snr_db"]) == ("'=1+1, _$^$", "-2.0")
    assert (tmp_path / "a.b.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "holds no results"), ('{"format": 1, "rounds": [', "damaged"), ('{"format": 7}', "format 7")],
)
def test_what_cannot_be_drawn_is_named(tmp_path, capsys, content, cause):
    if content:
        (tmp_path / "summary.json").write_text(content)
    assert main(["plot", str(tmp_path), "--out", str(tmp_path / "plot")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_the_committed_figures_follow_from_the_committed_numbers(tmp_path):
    for file in RECORDED.glob("*.json*"):
        shutil.copy(file, tmp_path)
    assert main(["reproduce", "--draw", "--out", str(tmp_path)]) == 0
    committed = {file.name: file.read_text() for file in RECORDED.glob("*.csv")}
    assert {file.name: file.read_text() for file in tmp_path.glob("*.csv")} == committed
    assert {Path(name).stem for name in committed} <= set(bundled_sweeps())


def test_the_committed_numbers_name_no_local_path():
    texts = [text for file in RECORDED.glob("*.jsonl") for text in file.read_text().splitlines()]
    settings = [json.loads(text)["settings"] for text in (*texts, *map(Path.read_text, RECORDED.glob("*.json")))]
    assert {each.get(key, "") for each in settings for key in ("out", "data-dir")} == {""}
