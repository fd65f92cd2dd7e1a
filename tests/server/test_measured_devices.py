"""Which devices a custom channel is asked for in a training run."""

import numpy as np

from aircomp_client import over_the_air
from aircomp_lab import run_scenario
from aircomp_server import AirComp


def test_a_flower_apps_channel_is_asked_only_for_the_devices_of_its_rounds(federate):
    asked = set()

    def channel(request):
        asked.update(request.devices)
        return request.arriving(np.ones((request.frames, request.slots, 1)))

    strategy = AirComp(scheme="inversion", channel=channel)
    assert not asked
    federate(strategy, lambda model, *_: ({"w": model["w"] + 1}, 1), {"w": np.zeros(9)}, mods=[over_the_air], nodes=3)
    assert asked == set(strategy.reports[1].devices)
    assert len(asked) == 3


def test_a_scenario_checks_the_gain_of_devices_that_its_rounds_never_draw(tmp_path, capsys):
    gains = np.sqrt([1, 1, 1, 1, 16])

    def channel(request):
        return request.arriving(np.ones((request.frames, 1, 1)) * gains[list(request.devices), None])

    settings = {"devices": 5, "num_server_rounds": 1, "strategy": "inversion"}
    run_scenario("quickstart", out=tmp_path / "run", channel=channel, **settings)
    assert "mean gain of +6.0 dB" in "".join(capsys.readouterr())
