"""Runs that are judged by a loss or a metric, and the axes that older results lack."""

import csv
import json

import numpy as np
import pytest

from aircomp_lab.cli import main
from aircomp_lab.figures.draw import draw
from aircomp_lab.figures.layout import panels_of_results
from aircomp_lab.figures.view import Group, View
from aircomp_lab.results.store import Journal, Result, read_results
from aircomp_lab.sweeps.comparison import comparison_panels, comparison_tables
from aircomp_lab.sweeps.plan import Sweep
from aircomp_phy.config.schema import FORMAT, storable
from aircomp_server.scenario.settings import RunSettings

COSTS = {"airtime_seconds": 1.0, "total_airtime_seconds": 2.0, "energy": 1.0, "nmse": 0.1}


def summary(strategy, entries, **costs):
    rounds = [{"accuracy": None, "loss": None} | COSTS | costs | entry for entry in entries]
    totals = {key: len(rounds) * number for key, number in COSTS.items()}
    settings = storable(RunSettings(strategy=strategy, num_server_rounds=len(rounds)).to_config())
    return {"format": FORMAT, "accuracy": None, "seconds": 1, **totals, "settings": settings, "rounds": rounds}


def results_of(*summaries):
    return {result.settings: result for result in map(Result.of_run, summaries)}


def compared(results, y=""):
    panels = comparison_panels(Sweep("a", View(y=y), [Group("", "", list(results))]), results, "total-airtime")
    return panels, *comparison_tables(panels)


def losses(*numbers):
    return [{"loss": number, "train_loss": 1.0} for number in numbers]


def metric(name, *numbers):
    return [{"metrics": {} if number is None else {name: number}} for number in numbers]


def test_a_task_without_accuracy_is_compared_on_its_loss_and_its_latency():
    digital = summary("digital", losses(11, 5, 1.5, 1.2), latency_seconds=3.0, channel_uses=100)
    panels, text, (ours, ideal) = compared(results_of(digital, summary("ideal", losses(11, 1.4, 1.1, 1))))
    assert [(panel.x, panel.y) for panel in panels if panel.y != "nmse"] == [
        (x, "loss") for x in ("round", "total-airtime", "latency", "energy")
    ]
    assert (ours["loss"], ours["target_loss"], ours["round_at_target"]) == (1.2, 1.5, 3)  # 11 - 0.95 * 10
    assert (ours["latency_seconds"], ours["latency_seconds_to_target"], ours["channel_uses"]) == (12, 9, 400)
    assert (ideal["round_at_target"], ideal["latency_seconds"]) == (2, None)
    assert "Final loss" in text
    assert "Latency (s)" in text
    assert "accuracy" not in text


def test_a_metric_that_rises_is_reached_from_below_and_ends_at_its_last_value():
    runs = summary("digital", metric("BLEU", None, 10, 28, 29.5)), summary("ideal", metric("BLEU", None, 10, 29, 30))
    panels, _, (ours, _) = compared(results_of(*runs))
    assert panels[0].y == "metrics.bleu"
    assert (ours["metrics.bleu"], ours["target_metrics.bleu"], ours["round_at_target"]) == (29.5, 29, 4)


def test_a_loss_that_rises_under_ideal_sets_no_target():
    _, _, (ours, _) = compared(results_of(summary("digital", losses(1, 9)), summary("ideal", losses(1, 2))))
    assert ours["round_at_target"] == "no target"


def test_the_optimality_gap_comes_before_the_loss_on_a_log_axis_and_survives_the_journal(tmp_path):
    entries = [gap | {"loss": 1.0} for gap in metric("optimality-gap", 1, 1e-4, -1e-17)]
    Journal(tmp_path).add(Result.of_run(summary("ideal", entries)))
    (axes,) = draw(panels_of_results(read_results([tmp_path]))).axes
    assert (axes.get_ylabel(), axes.get_yscale()) == ("Optimality gap", "log")
    assert [line.get_ydata().tolist() for line in axes.lines] == [[1, 1e-4]]


def test_plot_takes_a_metric_without_its_prefix(tmp_path, monkeypatch):
    monkeypatch.setattr("aircomp_lab.figures.files.save_pictures", lambda *_: None)
    entries = [entry | {"loss": 1.0} for entry in metric("perplexity", 50, 20)]
    (tmp_path / "summary.json").write_text(json.dumps(summary("ideal", entries, channel_uses=7)))
    assert main(["plot", str(tmp_path), "--x", "channel-uses", "--y", "perplexity", "--out", str(tmp_path / "a")]) == 0
    rows = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert [(float(row["channel_uses"]), float(row["metrics.perplexity"])) for row in rows] == [(7, 50), (14, 20)]


@pytest.mark.parametrize("y", ["loss", "train-loss"])
def test_a_run_with_an_accuracy_is_judged_by_it_unless_y_names_another_score(y):
    results = results_of(summary("ideal", [entry | {"accuracy": 0.5} for entry in losses(2, 1)]) | {"accuracy": 0.5})
    assert "Final accuracy" in compared(results)[1]
    assert f"Final {y.replace('-', ' ')}" in compared(results, y)[1]


def test_the_target_for_an_optimality_gap_lies_on_its_log_scale():
    ideal = summary("ideal", metric("optimality-gap", 1, 1e-10, 1e-20, -1e-17))
    digital = summary("digital", metric("optimality-gap", 1, 1e-2, 1e-18, 1e-20))
    _, text, (ours, _) = compared(results_of(digital, ideal))
    assert np.log10(ours["target_metrics.optimality-gap"]) == pytest.approx(-19)
    assert ours["round_at_target"] == 4
    assert "on a log scale" in " ".join(text.split())
