"""``aircomp run`` on Flower's real runtime. AIRCOMP_KILLS=20 gives the kill test its long form."""

import json
import os
import random
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from aircomp_lab.cli import main
from aircomp_lab.scenario import Scenario

KILLS = int(os.environ.get("AIRCOMP_KILLS", "1"))
ROUNDS = 2 + 3 * KILLS
SHORT = ["quickstart", "--set", f"num-server-rounds={ROUNDS}", "--set", "local-epochs=1"]


def launch(arguments, folder):
    """Start the command as a user whose home is ``folder``, and who has switched nothing off."""
    folder.mkdir(exist_ok=True)
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("FLWR_", "RAY_"))}
    environment |= {"HOME": str(folder), "XDG_CACHE_HOME": str(Path.home() / ".cache")}
    command = [Path(sys.executable).with_name("aircomp"), "run", *arguments]
    return subprocess.Popen(
        command, cwd=folder, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def finish(process):
    output, errors = process.communicate(timeout=900)
    return process.returncode, output, errors


def result_in(folder):
    summary = json.loads((folder / "summary.json").read_text())
    with np.load(folder / "model.npz", allow_pickle=False) as arrays:
        model = {name: array.tobytes() for name, array in arrays.items()}
    return [(entry["devices"], entry["sum_ber"], entry["accuracy"]) for entry in summary["rounds"]], model


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["quickstrat"], "quickstart"),
        (["quickstart", "--set", "snr=3"], "snr-db"),
        (["quickstart", "--set", "snr-db=3,5"], "snr-db"),
        (["quickstart", "--set", "bits"], "KEY=VALUE"),
        (["quickstart", "--set", "devices=5000"], "devices"),
        (["quickstart", "--out", "/dev/null/results"], "out"),
    ],
)
def test_bad_input_gets_one_line_before_anything_starts(arguments, named, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["run", *arguments]) == 2
    output, errors = capsys.readouterr()
    assert (output, len(errors.splitlines()), list(tmp_path.iterdir())) == ("", 1, [])
    assert named in errors


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    home = tmp_path_factory.mktemp("user")
    return home, *finish(launch(SHORT, home))


def test_a_run_shows_its_rounds_and_leaves_only_its_results(unbroken):
    home, status, output, errors = unbroken
    assert (status, errors) == (0, "")
    rounds = [line for line in output.splitlines() if line.startswith("round")]
    assert len(rounds) == ROUNDS
    assert all(line.endswith(" left") for line in rounds)
    assert output.splitlines()[-1].endswith(str(home / "results" / "quickstart-001"))
    assert [path.name for path in home.iterdir()] == ["results"]


def test_a_sweep_gives_the_same_run_without_flowers_runtime(unbroken, tmp_path):
    (tmp_path / "one.toml").write_text(f"[settings]\nscenario='quickstart'\nnum-server-rounds={ROUNDS}\nlocal-epochs=1")
    assert main(["sweep", str(tmp_path / "one.toml"), "--out", str(tmp_path)]) == 0
    (folder,) = (tmp_path / "runs").iterdir()
    assert result_in(folder) == result_in(unbroken[0] / "results" / "quickstart-001")


def test_killed_runs_leave_no_process_and_resume_to_the_same_model(unbroken, tmp_path):
    moments = random.Random(0)
    arguments = [*SHORT, "--out", "my résultats", "--resume"]
    for kill in range(KILLS):
        process = launch(arguments, tmp_path)
        # Every other kill falls among the rounds, and the rest into some stage of the start-up.
        cue, span = (moments.choice(["starting", "results", "waiting"]), 2) if kill % 2 else ("round", 0.5)
        assert any(line.startswith(cue) for line in process.stdout)
        time.sleep(moments.uniform(0.1, span))
        started = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        finish(process)
        assert started
        psutil.wait_procs(started, timeout=30)
        assert [each for each in started if is_alive(each)] == []
    status, output, _ = finish(launch(arguments, tmp_path))
    assert status == 0
    assert "resuming after round" in output or "already finished" in output
    assert result_in(tmp_path / "my résultats") == result_in(unbroken[0] / "results" / "quickstart-001")


def test_a_crashed_server_gives_a_failing_status(tmp_path):
    scenario = (Scenario.find("quickstart").folder / "pyproject.toml").read_text()
    (tmp_path / "pyproject.toml").write_text(scenario.replace("aircomp_server.app", "crashing"))
    (tmp_path / "crashing.py").write_text(
        "from flwr.serverapp import ServerApp\napp = ServerApp()\napp.main()(lambda grid, context: 1 / 0)\n"
    )
    status, _, errors = finish(launch([".", "--out", "out"], tmp_path))
    assert status == 1
    assert "division by zero" in errors
    assert "Traceback" in (tmp_path / "out" / "flower.log").read_text()
