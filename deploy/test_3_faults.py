"""A run survives the loss of ten containers. This test leaves nine devices dead, so it comes last."""

import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from federation import docker, wait_for

ROUNDS = 6
TRAINING, TRANSMITTING = "Received successfully", "Sending: train"


def kill_during_turn(container, moment, since):
    """Kill a device's container when its log shows ``moment`` while it handles a training message."""
    command = ["docker", "logs", "--follow", f"--since={since}", container]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as log:
        for awaited in ("Receiving: train", moment):
            assert any(awaited in line for line in log.stdout)
        docker("kill", container)


def test_a_run_ends_properly_although_ten_containers_are_killed(deployment):
    if deployment.devices < 14:
        pytest.skip("needs 14 devices")
    everyone = range(deployment.devices)
    settings = f"num-server-rounds={ROUNDS}"
    rehearsal = deployment.simulate("quickstart", f"{settings} strategy=ideal local-epochs=1")
    plan = [entry["devices"] for entry in rehearsal["rounds"]]
    order = list(dict.fromkeys(device for devices in plan for device in devices))
    busy = dict(zip(order[2:5], [TRANSMITTING, TRANSMITTING, TRAINING], strict=True))
    returning = order[-1]
    idle = [returning, *[device for device in everyone[::-1] if device not in {*order[:6], returning}][:6]]
    containers = deployment.containers()
    container = {device: containers[f"device-{device}"] for device in everyone}

    with ThreadPoolExecutor(len(busy)) as pool:
        try:
            with deployment.running("quickstart", f"{settings} out=results/faults") as runner:
                for device, moment in busy.items():
                    pool.submit(kill_during_turn, container[device], moment, since="1s")
                wait_for(lambda: deployment.summary("faults")["rounds"], "the first round")
                docker("kill", *(container[device] for device in idle))
                docker("start", container[returning])
                assert docker("wait", runner) == "0"
            running = docker("ps", "--quiet").split()
        finally:
            docker("stop", *(container[device] for device in busy))  # ends any thread that still follows their logs

    summary = deployment.summary("faults")
    dead = {device for device in everyone if container[device] not in running}
    dropped = {drop["device"] for entry in summary["rounds"] for drop in entry["dropped"]}
    assert dead == {*busy, *idle} - {returning}
    assert summary["finished"]
    assert len(summary["rounds"]) == ROUNDS
    assert dropped <= {*busy, *idle}
    assert {busy.get(device) for device in dropped} >= {TRAINING, TRANSMITTING}
    assert any(returning in entry["devices"] for entry in summary["rounds"][1:])
    assert summary["accuracy"] > 0.7
