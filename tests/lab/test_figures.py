import csv
import itertools
import json
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import pytest
from matplotlib.text import Text

from aircomp_lab.bundled import bundled_sweeps
from aircomp_lab.cli import main
from aircomp_lab.figures.draw import caption, draw
from aircomp_lab.figures.files import save_figure
from aircomp_lab.figures.layout import panels_of_results
from aircomp_lab.figures.marks import bounds
from aircomp_lab.figures.methods import method_of
from aircomp_lab.figures.view import Group, View
from aircomp_lab.measure.nmse import NmseSettings
from aircomp_lab.results.points import identity
from aircomp_lab.results.store import Journal, Result
from aircomp_lab.sweeps.drawing import panels_of_sweep, save_sweep
from aircomp_lab.sweeps.plan import Sweep
from aircomp_server.scenario.settings import RunSettings

RECORDED = Path(__file__).parents[2] / "docs" / "results"
OF_FORMAT_1 = {"accuracy": 0.5, "accuracy_by_round": [0.25, 0.5], "sum_ber": 0, "airtime_seconds": 3, "energy": 1}


def runs(*configs, **values):
    points = [identity(RunSettings.from_config({"num-server-rounds": 2} | config)) for config in configs]
    return {point: Result(point, OF_FORMAT_1 | values) for point in points}


def drawn(results, **view):
    (panel,) = panels_of_results(results, View(**view))
    return {curve.label: [(mark.x, mark.y) for mark in curve.marks] for curve in panel.curves}


@pytest.mark.parametrize(
    ("configs", "labels"),
    [
        (
            [{"strategy": "ideal"}, {"strategy": "analog", "combining": "best"}, {}],
            ["Ideal", "Analog, genie-aided", "Digital"],
        ),
        ([{"decoder": "psud"}, {}, {"states": 128}], ["PSUD", "RSJD-512", "RSJD-128"]),
        ([{"decoder": "psud"}, {}, {"strategy": "ideal"}], ["Digital, PSUD", "Digital, RSJD-512", "Ideal"]),
        ([{"repeats": 2}, {"strategy": "analog", "combining": "mmse", "repeats": 13}], ["Digital", "Analog, MMSE"]),
        (
            [{"strategy": "analog", "combining": "best", "repeats": each} for each in (1, 13)],
            ["Analog, sent once", "Analog, 13 repeats, genie-aided"],
        ),
        (
            [{"channel": "multipath", "delay-spread-ns": each} for each in (50, 75)],
            ["Delay spread 50 ns", "Delay spread 75 ns"],
        ),
    ],
)
def test_curves_are_named_in_words_by_what_tells_them_apart(configs, labels):
    assert list(drawn(runs(*configs))) == labels


def test_a_run_that_x_cannot_change_is_a_level_line():
    curves = drawn(runs({"bits": 8}, {"bits": 4}, {"strategy": "ideal"}, {"strategy": "obda"}), x="bits")
    assert curves == {label: [(4, 50), (8, 50)] for label in ("Digital", "Ideal", "One-bit vote (OBDA)")}


def test_seeds_give_one_curve_with_their_mean_and_range():
    results = runs({"seed": 0}, nmse=0.1) | runs({"seed": 1}, nmse=0.019) | runs({"seed": 2}, nmse=0.001)
    (panel,) = panels_of_results(results, View(x="snr-db", y="nmse"))
    ((mark,),) = (curve.marks for curve in panel.curves)
    assert (mark.y, *mark.spread) == pytest.approx((-13.98, -30, -10), abs=0.01)  # the mean is 0.04
    assert caption([panel]) == (
        "CIFAR-10, ShuffleNet V2, 40 devices, 2 devices a round, 2 rounds, near-realistic channel, SNR 10 dB, "
        "13 bits. Mean and range of 3 seeds."
    )


def test_the_caption_says_whose_a_setting_is():
    words = caption(panels_of_results(runs({"signatures": False}, {"strategy": "obda", "vote-step": 0.1})))
    assert words.endswith("SNR 10 dB. Digital: 13 bits, no signatures. One-bit vote (OBDA): step 0.1 RMS. One seed.")


def test_late_accuracy_is_the_mean_of_the_last_ten_rounds():
    results = runs({"num-server-rounds": 12}, accuracy_by_round=[0, 0, *[0.2, 0.4] * 5])
    assert drawn(results, x="snr-db", y="late-accuracy") == {"Digital": [(10, pytest.approx(30))]}


def test_against_airtime_a_curve_joins_bits_or_else_follows_the_rounds():
    by_bits = runs({"bits": 8}, airtime_seconds=8) | runs({"bits": 4}, airtime_seconds=4, accuracy=0.25)
    assert drawn(by_bits, x="airtime") == {"Digital": [(4, 25), (8, 50)]}
    assert drawn(runs({}, airtime_seconds_by_round=[1, 2]), x="airtime") == {"Digital": [(1, 25), (3, 50)]}
    assert drawn(runs({}), x="airtime") == {"Digital": [(3, 50)]}


def test_what_was_not_recorded_is_named_and_leaves_no_empty_panel(tmp_path, capsys):
    journal, plot = Journal(tmp_path), ["plot", str(tmp_path), "--y", "loss", "--out", str(tmp_path / "plot")]
    journal.add(*runs({}).values())
    assert main(plot) == 2
    assert "none of these results records" in capsys.readouterr().err
    journal.add(*runs({"strategy": "obda"}, loss_by_round=[None, 1.5]).values())
    assert main(plot) == 0
    assert "nothing to draw for: Digital" in capsys.readouterr().out
    (row,) = csv.DictReader((tmp_path / "plot.csv").read_text().splitlines())
    assert (row["round"], row["loss"]) == ("2", "1.5")


def test_a_sweep_is_not_drawn_from_its_ideal_runs_alone(tmp_path):
    ideal = runs({"strategy": "ideal"})
    sweep = Sweep("mine", View(), [Group("", "", [*ideal, *runs({})])])
    assert "no finished result" in save_sweep(sweep, ideal, tmp_path / "mine")
    assert list(tmp_path.iterdir()) == []


def test_a_caption_states_nothing_of_a_custom_scheme_that_it_may_have_overridden():
    shared = {"compressor": "rotate", "vote-step": 1, "estimator": "genie"}
    mine = shared | {"strategy": "absent:Mine", "strategy-source": "sha-1", "strategy-budget": 5}
    alone = caption(panels_of_results(runs(mine)))
    assert not re.search("rotated|step|bits", alone)
    assert "perfect CSI" in alone
    beside = caption(panels_of_results(runs(mine, shared, shared | {"strategy": "inversion"})))
    assert "Built-in schemes: rotated updates." in beside
    assert " absent:Mine: strategy budget 5." in beside


def test_a_custom_scheme_has_one_look_with_and_without_digital():
    mine = {"strategy": "absent:Mine", "strategy-source": "sha-1"}
    (alone,), (beside, digital) = (draw(panels_of_results(runs(mine, *more))).axes[0].lines for more in ([], [{}]))
    assert (alone.get_color(), alone.get_marker()) == (beside.get_color(), beside.get_marker())
    assert alone.get_color() != digital.get_color()


def test_a_figure_takes_the_users_axis_labels_and_leaves_the_caption_to_the_paper():
    panels = panels_of_results(results := runs({}))
    view = View().changed({"xlabel": "Cost in $ or $", "ylabel": "Score", "caption": "false"}, results)
    texts = {text.get_text() for text in draw(panels, view).findobj(Text)}
    assert {r"Cost in \$ or \$", "Score", "Digital"} <= texts
    assert not any("One seed" in text for text in texts)


def test_own_parts_are_drawn_by_their_own_settings_without_being_imported():
    own = {"channel": "absent:rician", "channel-source": "sha-0"}
    scheme = {"strategy": "absent:Mine", "strategy-source": "sha-1"}
    results = runs(own | {"channel-k-factor": 3}, own | {"channel-k-factor": 0.5}, own, scheme)
    assert list(drawn(results)) == [
        *(f"Digital, channel absent:rician, {k}" for k in ("channel k factor 3", "channel k factor 0.5")),
        "Digital, channel absent:rician, default channel k factor",
        "absent:Mine, near-realistic channel",
    ]
    panels = panels_of_results(results, View().changed({"x": "channel-k-factor"}, results))
    assert [[mark.x for mark in curve.marks] for curve in panels[0].curves] == [[0.5, 3]] * 3
    (axes,) = draw(panels).axes
    assert (axes.get_xlabel(), len({(line.get_color(), line.get_fillstyle()) for line in axes.lines})) == (
        "Channel k factor",
        3,
    )


def looks(*configs):
    lines = draw(panels_of_results(runs(*configs))).axes[0].lines
    return [(line.get_color(), line.get_marker()) for line in lines]


def test_a_method_keeps_its_look():
    vote, analog = {"strategy": "obda"}, {"strategy": "analog"}
    assert looks(vote, analog) == looks({}, analog, vote)[:0:-1]


@pytest.mark.parametrize(
    "configs",
    [
        [{"bits": bits} for bits in range(3, 9)],
        [{"strategy": name} for name in ("digital", "analog", "inversion", "obda", "fsk-vote", "orthogonal")],
    ],
)
def test_six_curves_differ_in_colour_and_in_marker(configs):
    assert [len(set(each)) for each in zip(*looks(*configs), strict=True)] == [6, 6]


def test_a_scheme_that_the_figures_do_not_know_gets_a_name():
    assert method_of(SimpleNamespace(strategy="new-vote")).name == "New vote"


@pytest.mark.parametrize(("size", "inches"), [("one-column", 3.5), ("two-column", 7.16)])
def test_all_of_a_figure_fits_the_width_of_a_paper(size, inches):
    results = runs(*({"strategy": "analog", "repeats": each, "signatures": True} for each in range(2, 8)))
    figure = draw(
        panels_of_results(results) * 2, View(title="A title that is long enough to need a second line " * 2, size=size)
    )
    figure.draw_without_rendering()
    box = figure.get_tightbbox()
    assert figure.get_figwidth() == inches
    assert 0 <= box.x0 < box.x1 <= inches
    assert figure.legends[0].get_window_extent().y1 <= min(axes.get_tightbbox().y0 for axes in figure.axes)


FOURTEEN = [
    *({"strategy": name} for name in ("digital", "mu-mimo", "analog-spread", "ideal")),
    *({"strategy": "orthogonal", "bits": bits} for bits in (2, 8)),
    *({"strategy": name, "repeats": n} for name in ("optimal-power", "beamforming", "blind", "obda") for n in (1, 4)),
]


@pytest.mark.parametrize("configs", [FOURTEEN, [{"bits": bits} for bits in range(2, 16)]])
def test_fourteen_curves_differ_in_grey_and_all_text_has_eight_points(configs):
    with matplotlib.rc_context({"axes.labelsize": 14, "legend.fontsize": 5}):
        figure = draw(panels_of_results(runs(*configs)), View(title="WIDE MMM " * 9, size="one-column"))
        figure.draw_without_rendering()
    (axes,), (legend,), box = figure.axes, figure.legends, figure.get_tightbbox()
    assert len({(line.get_marker(), line.get_fillstyle()) for line in axes.lines}) == 14
    assert {text.get_fontsize() for text in figure.findobj(Text) if text.get_text()} == {8}
    assert 0 <= box.x0 < box.x1 <= 3.5
    assert legend.get_window_extent().y1 <= axes.get_tightbbox().y0


def test_the_pdf_is_one_column_wide_with_truetype_fonts_under_any_style(tmp_path):
    with matplotlib.rc_context({"savefig.bbox": "tight", "pdf.fonttype": 3, "pdf.use14corefonts": True}):
        save_figure(panels_of_results(runs({})), View(size="one-column"), tmp_path / "a")
    pdf = (tmp_path / "a.pdf").read_bytes()
    assert re.findall(rb"/MediaBox \[ 0 0 (\S+)", pdf) == [b"252"]
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf


def test_the_bounds_are_the_textbook_ones_at_the_noise_of_a_group():
    point = NmseSettings(devices=20, snr_db=0, values=96)  # one symbol of 4 us, and five times the power of a group
    (_, uncoded), (_, shannon) = bounds([point], longest=12e-6)
    assert (uncoded[0].x, uncoded[-1].x) == pytest.approx((4e-6, 12e-6))
    assert [10 ** (-mark.y / 10) for mark in (uncoded[0], uncoded[-1], shannon[-1])] == pytest.approx([6, 16, 6**3])


def test_labels_stay_text(tmp_path):
    results = runs({"snr-db": -2})
    view = View(x="snr-db", title="$$", note="$^$")
    sweep = Sweep("mine", view, [Group(r"$\nonsense$", "=1+1, _$^$", list(results))])
    save_figure(panels_of_sweep(sweep, results), view, tmp_path / "a.b")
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


def test_the_committed_figures_follow_from_the_committed_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # only the numbers are compared
    for file in RECORDED.glob("*.json*"):
        shutil.copy(file, tmp_path)
    committed = {file.stem: file.read_text() for file in RECORDED.glob("*.csv") if ".table" not in file.suffixes}
    assert committed.keys() <= bundled_sweeps().keys()
    committed.pop("office-winner", None)  # its results would take 2 MB
    assert main(["reproduce", *committed, "--draw", "--out", str(tmp_path)]) == 0
    assert {name: (tmp_path / f"{name}.csv").read_text() for name in committed} == committed


def test_the_committed_numbers_name_no_local_path():
    texts = [text for file in RECORDED.glob("*.jsonl") for text in file.read_text().splitlines()]
    settings = [json.loads(text)["settings"] for text in (*texts, *map(Path.read_text, RECORDED.glob("*.json")))]
    assert {each.get(key, "") for each in settings for key in ("out", "data-dir")} == {""}


def test_the_labels_of_many_bars_do_not_overlap():
    view = View(x="curve", size="two-column")
    figure = draw(panels_of_results(runs(*({"snr-db": level} for level in range(30))), view), view)
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_yticklabels()]
    assert len(boxes) == 30
    assert not any(upper.overlaps(lower) for upper, lower in itertools.pairwise(boxes))
