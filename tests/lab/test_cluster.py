"""Sweeps on a Ray cluster of two nodes on loopback, against the same sweeps on this machine alone."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest

from aircomp_lab.cli import main
from aircomp_lab.offline import LOOPBACK, free_port, offline_environment
from aircomp_lab.results.store import read_results
from aircomp_lab.sweeps.node import Order, carry_out

PARTS = '''
import os, pathlib, threading
from torch import nn
from aircomp_task import processor

processor._was_given_a_gpu = lambda: False  # the second node only claims one

def hold_after_a_round(log):
    """This module lies beside the node's own copy of the run folder."""
    for summary in pathlib.Path(__file__).parents[1].glob("runs/*/summary.json"):
        log.with_name(f"{summary.parent.name}.held").touch()
        threading.Event().wait()

def linear(shape, classes):
    class Model(nn.Sequential):
        def eval(self):
            log = pathlib.Path(os.environ["TEST_LOG"]) if "TEST_LOG" in os.environ else None
            if log and (node := os.environ.get("TEST_NODE")):
                with log.open("a") as file:
                    print(node, os.environ.get("CUDA_VISIBLE_DEVICES") or "-", __file__, file=file)
                if node == "second":
                    hold_after_a_round(log)
            return super().eval()
    return Model(nn.Flatten(), nn.Linear(shape[0] * shape[1] * shape[2], classes))
'''
SWEEP = """
[settings]
scenario = "quickstart"
model = "cluster_parts:linear"
num-server-rounds = 3
local-epochs = 1
threads = 1
snr-db = [-3, -2]
decoder = "fsjd"
"""
GUARD = """
import os, socket, sys

def refuse_other_hosts(event, arguments):
    if event in ("socket.getaddrinfo", "socket.connect"):
        host = arguments[0] if event == "socket.getaddrinfo" else isinstance(arguments[1], tuple) and arguments[1][0]
        if host and host not in ("127.0.0.1", "::1", "localhost", socket.gethostname()):
            with open(os.environ["TEST_LOG"] + ".outside", "a") as file:
                print(host, sys.argv[0], file=file)
            raise OSError("refused by the test")

sys.addaudithook(refuse_other_hosts)
"""
NODES = """
import os, sys
from ray.cluster_utils import Cluster

def start(cluster):
    for name, gpus in ("head", 0), ("second", 1):
        os.environ["TEST_NODE"] = name
        node = cluster.add_node(num_cpus=1, num_gpus=gpus, include_dashboard=False, object_store_memory=10**8)
    print("ready", cluster.address, node.all_processes["raylet"][0].process.pid, flush=True)

for tries_left in reversed(range(5)):  # Ray gives a node a fixed 30 s, which a crowded machine may miss
    try:
        start(cluster := Cluster())
        break
    except Exception:
        if not tries_left:
            raise
        cluster.shutdown()
sys.stdin.read()
"""


def end(process):
    for each in [process, *process.children(recursive=True)]:
        with contextlib.suppress(psutil.NoSuchProcess):
            each.kill()


@contextlib.contextmanager
def two_nodes(log):
    """The head, and a second node that claims a GPU. `ray start` would look for a route off this machine."""
    with tempfile.TemporaryDirectory(prefix="ray-", ignore_cleanup_errors=True) as home:  # short, for its sockets
        Path(home, "sitecustomize.py").write_text(GUARD)
        path = os.pathsep.join(filter(None, [home, os.environ.get("PYTHONPATH")]))
        environment = offline_environment(Path(home)) | {"TEST_LOG": str(log), "PYTHONPATH": path}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with psutil.Popen([sys.executable, "-c", NODES], env=environment, cwd=home, **pipes) as nodes:
            try:
                _, address, raylet = next(line for line in nodes.stdout if line.startswith("ready")).split()
                assert address.startswith(LOOPBACK)
                yield address, psutil.Process(int(raylet)), environment
            finally:
                end(nodes)


def measured(folder):
    """A run that resumes gives its warnings once more."""
    return {point: result.values | {"seconds": 0, "warnings": []} for point, result in read_results([folder]).items()}


def held_summary(folder):
    """That of the run which the second node holds, once it has reached the sweep's folder."""
    files = (folder / "cluster" / "runs" / held.stem / "summary.json" for held in folder.glob("*.held"))
    return next(filter(Path.exists, files), None)


def test_a_sweep_with_own_parts_outlives_a_killed_node_and_gives_the_local_results(tmp_path):
    (tmp_path / "cluster_parts.py").write_text(PARTS)
    (tmp_path / "grid.toml").write_text(SWEEP)
    log, sweep = tmp_path / "log", ["sweep", str(tmp_path / "grid.toml"), "--out"]
    with two_nodes(log) as (address, second, environment):
        command = [sys.executable, "-m", "aircomp_lab", *sweep, tmp_path / "cluster", "--cluster", address]
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
            while not (summary := held_summary(tmp_path)):
                assert process.poll() is None
                time.sleep(0.05)
            arrived = json.loads(summary.read_text())["rounds"]
            end(second)
            said = process.communicate()[0]
        assert process.returncode == 0

    assert [file.read_text() for file in tmp_path.glob("*.outside")] == []
    nodes, gpus, files = zip(*map(str.split, log.read_text().splitlines()), strict=True)
    assert set(zip(nodes, gpus, strict=True)) == {("head", "-"), ("second", "0")}
    assert not any(file.startswith(str(tmp_path)) for file in files)
    assert "2 at a time" in said
    assert len(arrived) == 1
    assert json.loads(summary.read_text())["rounds"][:1] == arrived  # with its very times, so it was not done again
    assert all(f"snr-db={snr_db}: warning, in round 1" in said for snr_db in (-3, -2))
    assert [json.loads(file.read_text())["finished"] for file in tmp_path.glob("cluster/runs/*/summary.json")] == [1, 1]
    assert main([*sweep, str(tmp_path / "local"), "--jobs", "1"]) == 0
    assert len(measured(tmp_path / "local")) == 2
    assert measured(tmp_path / "cluster") == measured(tmp_path / "local")


@pytest.mark.parametrize(
    ("address", "cause"),
    [("auto", "must be HOST:PORT"), (f"{LOOPBACK}:70000", "must be HOST:PORT"), (None, "nothing answers")],
)
def test_a_wrong_address_is_named_before_anything_is_written(tmp_path, capsys, address, cause):
    address = address or f"{LOOPBACK}:{free_port()}"
    assert main(["reproduce", "ber-good", "--out", str(tmp_path / "out"), "--cluster", address]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_node_with_other_source_measures_nothing(monkeypatch):
    monkeypatch.setattr(os, "environ", dict(os.environ))
    outcome, _ = carry_out(Order("error-rates", {"frames": 1}, {}, {}, 1, "another"), print)
    assert outcome == {"failure": "the node has another version of flwr-aircomp"}


@pytest.fixture(scope="module", autouse=True)
def _undo_the_modules_patch():
    from aircomp_task import processor

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(processor, "_was_given_a_gpu", processor._was_given_a_gpu)
        yield
