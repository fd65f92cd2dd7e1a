"""Runs on the federation give the simulation's result, however they are submitted and interrupted."""

import subprocess
from pathlib import Path

import tomli_w
from build_image import ROOT
from federation import docker, wait_for

from aircomp_lab.offline import offline_environment


def course(summary):
    return [[entry[key] for key in ("devices", "sum_ber", "accuracy", "loss")] for entry in summary["rounds"]]


def test_every_round_equals_the_simulations(deployment, first_run):
    _, summary = first_run
    assert course(summary) == course(deployment.simulate("quickstart", "num-server-rounds=4"))


def test_a_stopped_run_resumes_through_compose_and_through_flwr_run(deployment, first_run, tmp_path):
    def stop_after_a_round(settings):
        before = len(deployment.summary("broken")["rounds"])
        with deployment.running("quickstart", f"num-server-rounds=4 out=results/broken {settings}") as runner:
            wait_for(lambda: len(deployment.summary("broken")["rounds"]) > before, "a round")
            docker("stop", runner)
        assert docker("wait", runner) == "130"
        return docker("logs", runner)

    stop_after_a_round("")
    assert "resuming after round" in stop_after_a_round("resume=true")
    assert not deployment.summary("broken")["finished"]

    environment = offline_environment(tmp_path)
    connection = {
        "address": f"127.0.0.1:{deployment.port}",
        "root-certificates": str(deployment.folder / ".federation" / "public" / "ca.crt"),
    }
    config = Path(environment["FLWR_HOME"], "config.toml")
    config.parent.mkdir()
    config.write_text(tomli_w.dumps({"superlink": {"compose": connection}}))
    changes = f'devices={deployment.devices} num-server-rounds=4 out="results/broken" resume=true'
    command = [
        "flwr",
        "run",
        ROOT / "scenarios" / "quickstart",
        "compose",
        "--stream",
        "--run-config",
        changes,
    ]
    subprocess.run(command, env=environment, check=True)

    assert deployment.summary("broken")["finished"]
    assert course(deployment.summary("broken")) == course(first_run[1])
