"""The scenario office on all its containers gives the numbers of ``aircomp run``. It needs CIFAR-10."""

import pytest

_NUMBERS = ("devices", "nmse", "sum_ber", "total_airtime_seconds", "energy", "train_loss", "accuracy", "loss")


@pytest.mark.parametrize(
    ("name", "settings"),
    [("small", "model=small-cnn num-server-rounds=5"), ("full-size", "devices-per-round=4 num-server-rounds=1")],
)
def test_the_office_equals_the_simulation(deployment, name, settings):
    if deployment.devices < 16:
        pytest.skip("a round of the office has 16 devices")
    assert deployment.run("office", f"{settings} out=results/office-{name}") == 0
    deployed, simulated = (
        [{key: entry[key] for key in _NUMBERS} for entry in summary["rounds"]]
        for summary in (deployment.summary(f"office-{name}"), deployment.simulate("office", settings))
    )
    assert deployed == simulated
