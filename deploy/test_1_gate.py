"""A device reaches only the API calls that a SuperNode needs, and the host reaches all of them.

`make test-compose` and CI run this file.
"""

import contextlib
import hashlib
import http.client
import json
import ssl

import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from federation import docker, wait_for
from flwr.proto import control_pb2, fleet_pb2
from flwr.proto.fab_pb2 import Fab
from flwr.supercore.primitives.asymmetric import public_key_to_bytes

from aircomp_lab.scenario import Scenario

ASK = """
import http.client, ssl, sys
host, method, target, body = sys.argv[1:]
trust = ssl.create_default_context(cafile="/identity/ca.crt")
link = http.client.HTTPSConnection(host, 8000, timeout=10 if host != "link" else 120, context=trust)
try:
    link.request(method, target, bytes.fromhex(body), {"Content-Type": "application/protobuf"})
    print(link.getresponse().status)
except ssl.SSLError:
    print("connected")
except OSError:
    print("unreachable")
"""


def ask_from_device(deployment, target, body=b"", method="POST", host="link"):
    """Send a request from device 0, and return the HTTP status. `http.client` does not normalise ``target``."""
    return docker("exec", deployment.containers()["device-0"], "python", "-c", ASK, host, method, target, body.hex())


def ask_from_host(deployment, port, target, body=b""):
    trust = ssl.create_default_context(cafile=deployment.folder / ".federation" / "public" / "ca.crt")
    with contextlib.closing(http.client.HTTPSConnection("127.0.0.1", port, context=trust)) as link:
        link.request("POST", target, body, {"Content-Type": "application/protobuf"})
        answer = link.getresponse()
        return answer.status, answer.read()


def runs_and_keys(deployment):
    """Return the SuperLink's run ids and registered node keys, queried through the host's port."""
    status, runs = ask_from_host(deployment, deployment.port, "/v1/control/list-runs")
    assert status == 200
    status, nodes = ask_from_host(deployment, deployment.port, "/v1/control/list-nodes")
    assert status == 200
    keys = {node.public_key for node in control_pb2.ListNodesResponse.FromString(nodes).nodes_info}
    return set(control_pb2.ListRunsResponse.FromString(runs).run_dict), keys


@pytest.fixture(scope="module", autouse=True)
def gate_is_open(deployment):
    """Wait for the SuperLink's 401 to an unsigned call, so that the refusals below cannot come from a dead gate."""
    wait_for(lambda: ask_from_device(deployment, "/v1/fleet/pull-messages") == "401", "the gate", seconds=300)


def test_a_device_can_neither_list_runs_nor_submit_one_nor_register_a_key(deployment):
    scenario = Scenario.find("quickstart")
    bundle = scenario.bundle(scenario.settings({}))
    key = public_key_to_bytes(ec.generate_private_key(ec.SECP256R1()).public_key())
    requests = {
        "/v1/control/list-runs": control_pb2.ListRunsRequest(),
        "/v1/control/start-run": control_pb2.StartRunRequest(
            fab=Fab(hash_str=hashlib.sha256(bundle).hexdigest(), content=bundle)
        ),
        "/v1/control/register-node": control_pb2.RegisterNodeRequest(public_key=key),
        "/v1/fleet/register-node": fleet_pb2.RegisterNodeFleetRequest(public_key=key),
    }
    before = runs_and_keys(deployment)
    for target, request in requests.items():
        assert ask_from_device(deployment, target, request.SerializeToString()) == "403", target
    assert runs_and_keys(deployment) == before
    assert len(before[1]) == 40


@pytest.mark.parametrize(
    ("method", "target"),
    [
        ("POST", "/v1/fleet/../control/list-runs"),
        ("POST", "/v1/fleet/get-run/%2e%2e/%2e%2e/control/list-runs"),
        ("POST", "/v1/fleet/get-run%2f..%2f..%2fcontrol%2flist-runs"),
        ("POST", "/v1/control/list-runs?/v1/fleet/get-run"),
        ("POST", "/v1/control/../fleet/get-run"),
        ("POST", "https://link/v1/control/list-runs"),
        ("POST", "/v1/runtime/acquire-task"),
        ("GET", "/v1/fleet/get-run"),
    ],
)
def test_no_other_spelling_or_call_passes(deployment, method, target):
    assert ask_from_device(deployment, target, method=method) == "403"


def test_a_device_has_no_way_around_the_gate(deployment):
    def networks(service):
        return json.loads(docker("inspect", "--format={{json .NetworkSettings.Networks}}", containers[service]))

    containers = deployment.containers()
    (own,) = networks("device-0")
    (link,) = networks("link").values()
    assert docker("network", "inspect", "--format={{.Internal}}", own) == "true"
    assert ask_from_device(deployment, "/v1/control/list-runs", host=link["IPAddress"]) == "unreachable"


def test_the_port_for_other_machines_is_on_loopback_and_behind_the_gate(deployment):
    host, port = docker("port", deployment.containers()["gate"], "8000").split(":")
    assert host == "127.0.0.1"
    assert ask_from_host(deployment, port, "/v1/fleet/pull-messages")[0] == 401
    assert ask_from_host(deployment, port, "/v1/control/list-runs")[0] == 403
