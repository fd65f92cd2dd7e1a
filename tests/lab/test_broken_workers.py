"""A worker that dies or hangs never becomes a result. AIRCOMP_KILLS=3 gives the test its long form."""

import contextlib
import csv
import json
import multiprocessing
import os
import random
import re
import signal

import numpy as np
import pytest

from aircomp_client.app import app
from aircomp_lab import run_scenario
from aircomp_lab.cli import main
from aircomp_lab.sweeps.trainers import Trainers, WorkerError
from aircomp_server.scenario.settings import RunSettings
from aircomp_server.scenario.training import run
from aircomp_task.runner import Job

KILLS = int(os.environ.get("AIRCOMP_KILLS", "1"))
MODULE = """
import json, os, signal
from pathlib import Path
from torch import nn

class Net(nn.Sequential):
    def __init__(self, folder: str):
        super().__init__(nn.Flatten(), nn.Dropout(), nn.Linear(192, 10))  # dropout keeps it in the workers
        self.folder = Path(folder)

    def forward(self, images):
        if self.training and (summary := self.folder / "run/summary.json").exists():
            for fault in self.folder.glob(f"SIG*-{len(json.loads(summary.read_text())['rounds']) + 1}"):
                fault.unlink(missing_ok=True)
                os.kill(os.getpid(), getattr(signal, fault.name.partition("-")[0]))
        return super().forward(images)
"""
SECOND_ROUND_FAILS = """
from pathlib import Path
from torch import nn

class Net(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Flatten(), nn.Dropout(), nn.Linear(192, 10))

    def forward(self, images):
        if self.training and len(images) > 9 and Path("run/summary.json").exists():
            raise ValueError("my own mistake")
        return super().forward(images)
"""


@pytest.mark.parametrize("workers", [2, 1] if KILLS > 1 else [2])
def test_aircomp_run_ends_at_the_model_of_an_unbroken_run(tmp_path, monkeypatch, capsys, workers):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("aircomp_lab.sweeps.trainers.available_threads", lambda: workers)
    (tmp_path / "mortal.py").write_text(MODULE)
    settings = {"model": "mortal:Net", "model-folder": tmp_path, "num-server-rounds": 2 + 2 * KILLS}
    run_scenario("quickstart", out=tmp_path / "unbroken", **settings)
    struck = random.Random(0).sample(range(2, settings["num-server-rounds"] + 1), KILLS)
    for number in struck:
        (tmp_path / f"SIGKILL-{number}").touch()
    assert main(["run", "quickstart", "--out", "run", *(f"--set={key}={each}" for key, each in settings.items())]) == 0
    assert capsys.readouterr().out.count("doing that round again") == len(struck)
    np.testing.assert_equal(*(dict(np.load(tmp_path / name / "model.npz")) for name in ("run", "unbroken")))


def test_a_stopped_worker_costs_one_timeout_even_if_its_pipe_is_full():
    others = set(multiprocessing.active_children())
    with contextlib.closing(Trainers(1, 1, startup_timeout=600, round_timeout=1)) as trainers:
        (worker,) = set(multiprocessing.active_children()) - others
        assert trainers.train(RunSettings(), Job(1, {}, {}, {})) == {}  # it has started
        os.kill(worker.pid, signal.SIGSTOP)
        large = Job(1, {"weights": np.zeros(1_000_000)}, {}, {0: {}})
        with pytest.raises(WorkerError, match="no reply within round-timeout=1 s"):
            trainers.train(RunSettings(), large)
    assert not worker.is_alive()


def test_a_round_that_breaks_three_times_ends_the_command(monkeypatch, tmp_path, capsys):
    """Faults in earlier rounds do not count."""
    rounds_before_each_fault = [0, 0, 1, 0, 0]

    def breaking(grid, settings, scenario, after_round, prepared, workers):
        if rounds_before_each_fault.pop(0):
            after_round(1)
        raise WorkerError("no memory")

    monkeypatch.setattr("aircomp_lab.cli.run.run", breaking)
    assert main(["run", "quickstart", "--out", str(tmp_path)]) == 1
    assert rounds_before_each_fault == []
    assert "no memory" in capsys.readouterr().err


def test_a_fault_in_a_custom_part_shows_its_traceback_and_is_not_repeated(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "failing.py").write_text(SECOND_ROUND_FAILS)
    assert main(["run", "quickstart", "--out", "run", "--set=model=failing:Net", "--set=devices-per-round=1"]) == 1
    output, errors = capsys.readouterr()
    assert re.search(r'(?s)failing.py", line \d+, in forward.*ValueError: my own mistake', errors)
    assert "again" not in output


def test_a_device_that_hangs_costs_one_timeout_and_is_drawn_again_once_it_answers(local_grid, tmp_path, capsys):
    hanging = set()
    grid = local_grid(
        app,
        [{"device": n} for n in range(3)],
        lambda message, reply: None if message.metadata.dst_node_id in hanging else reply,
    )

    def after(number):
        hanging.update([100] if number == 1 else [])
        if number == 4:  # it wakes, and answers the question that was waiting
            hanging.clear()
            grid._replies |= {
                each.metadata.message_id: grid.deliver(each)
                for each in list(grid.sent)
                if each.metadata.message_type == "query"
            }

    config = {"dataset": "digits", "model": "small-cnn", "strategy": "ideal", "devices": 3, "devices-per-round": 3}
    config |= {"num-server-rounds": 5, "local-epochs": 1, "round-timeout": 1, "threads": 1, "out": str(tmp_path)}
    run(grid, RunSettings.from_config(config), "test", after)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert [(len(each["devices"]), len(each["dropped"])) for each in summary["rounds"]] == [
        (3, 0),
        (2, 1),
        (2, 0),
        (2, 0),
        (3, 0),
    ]
    assert (summary["rounds_with_dropouts"], summary["rounds_diverged"]) == (3, 0)
    assert "but 3 of 5 rounds lost devices; results are in" in capsys.readouterr().out


def test_a_sweep_counts_the_rounds_that_diverged(tmp_path, capsys):
    from aircomp_lab.figures.draw import caption
    from aircomp_lab.figures.layout import panels_of_results
    from aircomp_lab.results.store import read_results

    sweep = tmp_path / "s.toml"
    sweep.write_text(
        '[settings]\nscenario = "quickstart"\nnum-server-rounds = 4\nstrategy = "ideal"\nlearning-rate = 100'
    )
    main(["sweep", str(sweep), "--out", str(tmp_path / "out")])
    [summary] = [json.loads(file.read_text()) for file in tmp_path.glob("out/runs/*/summary.json")]
    count = sum(bool(each["dropped"]) or each["loss"] is None for each in summary["rounds"])
    assert count > 0
    assert f"{count} of 4 rounds diverged" in capsys.readouterr().out
    assert f"{count} of 4 rounds diverged" in caption(panels_of_results(read_results([tmp_path / "out"])))
    assert {row["rounds_diverged"] for row in csv.DictReader((tmp_path / "out/s.csv").read_text().splitlines())} == {
        str(count)
    }


@pytest.mark.parametrize("strategy", ["ideal", "inversion", "digital"])
def test_training_that_explodes_in_double_precision_is_blamed_on_its_learning_rate(tmp_path, capsys, strategy):
    """Gradient descent on a quadratic diverges at a rate above two over its largest curvature."""
    config = {"task": "ridge", "learning_rate": 50, "devices": 2, "devices_per_round": 2, "snr_db": 40}
    summary = run_scenario("textbook", strategy=strategy, num_server_rounds=8, out=tmp_path, **config)
    said = capsys.readouterr().out
    assert summary["rounds_diverged"] == summary["rounds_with_dropouts"] > 0
    assert "Training has diverged: lower learning-rate" in said
    assert "raise snr-db" not in said
