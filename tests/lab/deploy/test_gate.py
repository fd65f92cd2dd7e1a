import inspect
import re
from pathlib import Path

from flwr.supernode import fleet_http_client

CONFIG = Path(__file__).parents[3] / "deploy" / "gate.cfg"


def test_the_gate_lists_every_call_of_a_supernode_but_registration():
    """Fails when a new Flower adds or renames a call. `make test-compose-ci` tries the gate itself."""
    calls = set(re.findall(r'path="(.+)"', inspect.getsource(fleet_http_client)))
    listed = set(re.findall(r"acl needed url -m str (.+)", CONFIG.read_text()))
    assert calls ^ listed == {"/v1/fleet/register-node", "/v1/fleet/unregister-node"}
    assert listed < calls
