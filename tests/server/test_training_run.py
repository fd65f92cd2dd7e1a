"""Whole runs on the digits, in one process."""

import errno
import json
import os
from pathlib import Path

import numpy as np
import pytest
import sklearn.datasets
import torch
from flwr.serverapp.strategy import FedAvgM

from aircomp_client.app import app
from aircomp_lab.cli import main
from aircomp_lab.results.quantities import QUANTITIES
from aircomp_lab.results.store import Result
from aircomp_phy.config.schema import storable
from aircomp_phy.config.sources import look_in
from aircomp_server.scenario.preparation import prepare
from aircomp_server.scenario.run_folder import RunFolder, RunFolderError, choose_folder
from aircomp_server.scenario.settings import RunSettings
from aircomp_server.scenario.training import run
from aircomp_task import Dataset, Task
from aircomp_task.runner import TaskRunner

EXAMPLES = Path(__file__).parents[2] / "examples"
SHORT = {"dataset": "digits", "model": "small-cnn", "num-server-rounds": 3, "local-epochs": 1, "threads": 1}


@pytest.fixture(scope="module")
def run_in(local_grid):
    def start(folder, config=None, nodes=({}, {}), **grid_options):
        settings = RunSettings.from_config({**SHORT, "bits": 6, "out": str(folder), **(config or {})})
        run(local_grid(app, nodes, **grid_options), settings, "test")
        return json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)

    threads = torch.get_num_threads()
    yield start
    torch.set_num_threads(threads)


@pytest.fixture(scope="module")
def unbroken(run_in, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    return folder, run_in(folder)


def course(summary):
    return [(entry["devices"], entry["sum_ber"], entry["loss"]) for entry in summary["rounds"]]


def model_in(folder, name="model.npz"):
    with np.load(folder / name, allow_pickle=False) as arrays:
        return {key: array.tolist() for key, array in arrays.items()}


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def in_round(number, fault):
    def tamper(message, reply):
        config = message.content.get("config", {})
        return fault() if config.get("server-round") == number else reply

    return tamper


def interrupt():
    raise KeyboardInterrupt


def test_the_run_folder(unbroken):
    folder, summary = unbroken
    assert {"summary.json", "model.npz", "checkpoint.npz", "rounds.png"} <= set(files_in(folder))
    assert (summary["format"], summary["finished"]) == (4, True)
    assert summary["settings"] == storable(RunSettings.from_config(SHORT | {"bits": 6}).to_config())
    assert [entry["round"] for entry in summary["rounds"]] == [1, 2, 3]
    assert summary["accuracy"] == summary["rounds"][-1]["accuracy"]
    # 43,226 values at 216 to a frame, in frames of 5,080 samples at 20 MS/s
    assert summary["airtime_seconds"] == pytest.approx(3 * 201 * 5080 / 20e6)


def test_nodes_with_devices_of_their_own_give_the_same_result(run_in, unbroken, tmp_path):
    summary = run_in(tmp_path, nodes=[{"device": device} for device in reversed(range(40))])
    assert course(summary) == course(unbroken[1])


@pytest.mark.parametrize("strategy", ["ideal", "analog", "analog-aligned", "orthogonal"])
def test_every_strategy_draws_the_same_devices(run_in, unbroken, tmp_path, strategy):
    summary = run_in(tmp_path, {"strategy": strategy, "repeats": 1})
    assert [entry["devices"] for entry in summary["rounds"]] == [drawn for drawn, *_ in course(unbroken[1])]
    assert summary["airtime_seconds"] != unbroken[1]["airtime_seconds"]
    if strategy != "orthogonal":  # without errors, TDMA delivers the very bits that digital does
        assert course(summary) != course(unbroken[1])


def test_the_server_rate_is_that_of_flowers_fedavgm_and_spares_the_statistics(run_in, federate, tmp_path):
    config = {"strategy": "ideal", "num-server-rounds": 1}
    plain = run_in(tmp_path / "plain", config)
    run_in(tmp_path / "longer", config | {"server-rate": 2.5})
    mean, longer = model_in(tmp_path / "plain"), model_in(tmp_path / "longer")
    start = prepare(RunSettings.from_config(plain["settings"]))[0].initial_arrays()
    statistics = {name for name in start if "running" in name or "tracked" in name}
    assert statistics
    assert all(longer[name] == mean[name] for name in statistics)
    weights = {name: start[name] for name in start.keys() - statistics}
    trained = {name: np.float32(mean[name]) for name in weights}
    _, theirs = federate(FedAvgM(server_learning_rate=2.5, fraction_evaluate=0), lambda *_: (trained, 1), weights)
    for name in weights:
        np.testing.assert_allclose(longer[name], theirs[name], atol=1e-6)


def test_the_example_that_shrinks_the_mean_ends_where_a_lower_server_rate_does(run_in, tmp_path):
    look_in(EXAMPLES)
    config = {"num-server-rounds": 1, "range": "fixed"}
    run_in(tmp_path / "own", config | {"strategy": "shrunk_mean:ShrunkMean", "strategy-share": 0.5})
    run_in(tmp_path / "rate", config | {"strategy": "ideal", "server-rate": 0.5})
    own, rate = model_in(tmp_path / "own"), model_in(tmp_path / "rate")
    for name in rate:
        np.testing.assert_allclose(own[name], rate[name], atol=1e-6)


def test_the_warm_start_example_begins_with_the_stored_model(tmp_path):
    look_in(EXAMPLES)
    config = {"dataset": "digits", "model": "shufflenet"}
    stored = prepare(RunSettings.from_config(config | {"seed": 1}))[0].initial_arrays()
    np.savez(tmp_path / "model.npz", **stored)
    config |= {"model": "warm_start:shufflenet", "model-file": str(tmp_path / "model.npz")}
    np.testing.assert_equal(prepare(RunSettings.from_config(config))[0].initial_arrays(), stored)


def test_infinity_is_stored_as_strict_json_and_resumes(run_in, tmp_path):
    config = {"strategy": "ideal", "margin": "inf", "num-server-rounds": 1}
    assert run_in(tmp_path, config)["settings"]["margin"] == "inf"
    assert run_in(tmp_path, config | {"resume": True})["finished"]


def test_a_round_without_devices_leaves_the_model(run_in, tmp_path):
    summary = run_in(tmp_path, {"round-timeout": 1}, tamper=in_round(2, lambda: None))
    first, second, third = summary["rounds"]
    assert (second["devices"], second["loss"], second["airtime_seconds"]) == ([], first["loss"], 0)
    assert [drop["reason"] for drop in second["dropped"]] == ["no reply in time"] * 2
    assert len(third["devices"]) == 2


def test_start_up_goes_on_without_the_missing_unless_too_few_are_left(run_in, tmp_path, capsys):
    config = {"devices": 20, "startup-timeout": 1, "num-server-rounds": 1, "strategy": "ideal"}
    with pytest.raises(TimeoutError, match=r"missing after 1 s: 0, 1, 3, .*too few"):
        run_in(tmp_path, config, nodes=[{"device": 2}])
    assert run_in(tmp_path, config, nodes=[{"device": n} for n in range(18)])["missing_devices"] == [18, 19]
    assert "missing after 1 s: 18, 19" in capsys.readouterr().out


@pytest.mark.parametrize("broken_in", [1, 3])
def test_resume_reaches_the_unbroken_result(run_in, unbroken, tmp_path, broken_in):
    with pytest.raises(KeyboardInterrupt):
        run_in(tmp_path, tamper=in_round(broken_in, interrupt))
    assert course(run_in(tmp_path, {"resume": True, "round-timeout": 99})) == course(unbroken[1])
    assert model_in(tmp_path) == model_in(unbroken[0])


def test_a_full_disk_leaves_the_last_checkpoint_whole(run_in, unbroken, tmp_path, monkeypatch):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"checkpoint\.npz: No space left"):
        run_in(tmp_path, {"round-timeout": 1}, tamper=in_round(2, lambda: patch.setattr(os, "fsync", no_space)))
    assert not list(tmp_path.glob("*.partial"))
    assert course(run_in(tmp_path, {"resume": True})) == course(unbroken[1])


def test_a_finished_run_is_never_overwritten(run_in, unbroken):
    folder, _ = unbroken
    before = files_in(folder)
    with pytest.raises(RunFolderError, match="already holds a run"):
        run_in(folder)
    with pytest.raises(RunFolderError, match=r"snr-db was 10\.0, not 3\.0, seed was 0, not 1"):
        run_in(folder, {"resume": True, "seed": 1, "snr-db": 3})
    run_in(folder, {"resume": True})
    assert files_in(folder) == before


@pytest.mark.parametrize("length", [0, 100, 100_000])
def test_a_damaged_checkpoint_is_named(run_in, unbroken, tmp_path, length):
    (tmp_path / "checkpoint.npz").write_bytes((unbroken[0] / "checkpoint.npz").read_bytes()[:length])
    with pytest.raises(RunFolderError, match=r"checkpoint\.npz is missing or damaged"):
        run_in(tmp_path, {"resume": True})


def test_a_folder_in_use_is_refused(run_in, tmp_path):
    with RunFolder(tmp_path, RunSettings()), pytest.raises(RunFolderError, match="in use by another run"):
        run_in(tmp_path)


def test_runs_without_out_get_folders_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    chosen = [choose_folder(RunSettings(resume=resume), "demo") for resume in (True, False, False, True)]
    assert chosen == [tmp_path / "results" / f"demo-00{number}" for number in (1, 2, 3, 3)]


def test_a_run_in_which_no_device_was_ever_heard_fails_with_the_cause(run_in, tmp_path):
    with pytest.raises(ConnectionError, match="no round had a usable reply: no reply in time"):
        run_in(tmp_path, {"round-timeout": 1, "num-server-rounds": 1}, tamper=in_round(1, lambda: None))


def test_weighting_by_examples_is_fedavgs_mean_of_the_devices_models(run_in, tmp_path):
    config = {"strategy": "ideal", "weighting": "examples", "split": "dirichlet", "num-server-rounds": 1}
    (entry,) = run_in(tmp_path, config)["rounds"]
    task = Task("digits", "small-cnn", 40, 0, split="dirichlet")
    options = {"round": 1, "rounds": 1, "epochs": 1, "learning_rate": 0.05}
    models, metrics = zip(
        *(task.train(task.initial_arrays(), device=n, **options) for n in entry["devices"]), strict=True
    )
    counts = [each["num-examples"] for each in metrics]
    assert counts[0] != counts[1]
    expected = np.average([model["fc.weight"] for model in models], axis=0, weights=counts)
    np.testing.assert_allclose(model_in(tmp_path)["fc.weight"], expected, atol=1e-6)


def test_evaluating_less_often_changes_nothing_but_the_record(run_in, unbroken, tmp_path, capsys):
    folder, whole = unbroken
    sparse = run_in(tmp_path, {"evaluate-every": 2})
    first, second, third = (entry["accuracy"] for entry in whole["rounds"])
    assert [entry["accuracy"] for entry in sparse["rounds"]] == [None, second, third]
    assert model_in(tmp_path) == model_in(folder)
    assert "not tested" in capsys.readouterr().out
    late = QUANTITIES["late-accuracy"]
    assert late.by_round(Result.of_run(sparse).values) == [None, second, pytest.approx((second + third) / 2)]
    assert late.of(Result.of_run(whole).values) == pytest.approx((first + second + third) / 3)
    assert main(["plot", str(tmp_path), "--out", str(tmp_path / "plot")]) == 0
    assert [row.split(",")[-2] for row in (tmp_path / "plot.csv").read_text().splitlines()[1:]] == ["2", "3"]


@pytest.mark.parametrize("strategy", ["digital", "inversion", "ideal"])
def test_a_round_goes_on_with_the_devices_that_are_still_online(local_grid, tmp_path, capsys, strategy):
    config = SHORT | {"devices": 5, "devices-per-round": 5, "num-server-rounds": 4, "strategy": strategy}
    settings = RunSettings.from_config(
        config | {"snr-db": 30, "signatures": strategy == "digital", "out": str(tmp_path)}
    )
    grid = local_grid(app, [{"device": device} for device in range(5)])
    leaving = {1: [100], 2: [102, 103, 104]}
    run(grid, settings, "test", lambda number: [grid.nodes.pop(node) for node in leaving.get(number, [])])
    rounds = json.loads((tmp_path / "summary.json").read_text())["rounds"]
    assert [entry["devices"] for entry in rounds] == [[0, 1, 2, 3, 4], [1, 2, 3, 4], [1], [1]]
    assert max(entry["nmse"] for entry in rounds) < 0.1
    assert "round 2 and perhaps later: only 4 of the round's 5 devices are online" in capsys.readouterr().out


def test_a_device_whose_examples_are_in_another_order_does_not_train(run_in, tmp_path, monkeypatch):
    def shuffled(run, **config):
        digits = sklearn.datasets.load_digits()
        data = Dataset(digits.images[::-1], digits.target[::-1], digits.images, digits.target)
        return TaskRunner(config | {"dataset": lambda: data})

    monkeypatch.setattr("aircomp_client.app.runner_of", shuffled)
    with pytest.raises(ConnectionError, match="is not in the order of the server's"):
        run_in(tmp_path, {"num-server-rounds": 1})
