"""Flower's server optimisers, wrappers and mods, over a clean link and under Flower's own strategies."""

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord
from flwr.clientapp.mod import LocalDpMod, adaptiveclipping_mod, fixedclipping_mod
from flwr.serverapp import strategy as flower
from flwr.serverapp.exception import AggregationError

from aircomp_client import over_the_air
from aircomp_lab.sweeps.local_grid import LocalGrid
from aircomp_server import DigitalAirComp

CLEAN = {"snr_db": 100, "signatures": True, "bits": 16, "weighting": "examples", "fraction_evaluate": 0}
START = {"w": np.linspace(-1, 1, 50)}


def train(model, config, node):
    """Each device pulls towards a point of its own, and less so under FedProx."""
    target = np.cos(np.arange(50) * (node + 1))
    return {"w": model["w"] + 0.3 * (target - model["w"]) / (1 + config.get("proximal-mu", 0))}, 10 + 30 * node


@pytest.mark.parametrize(
    ("base", "options"),
    [
        (flower.FedAdam, {"eta": 0.05, "tau": 0.01}),
        (flower.FedYogi, {"eta": 0.05, "tau": 0.01}),
        (flower.FedAdagrad, {"eta": 0.05, "tau": 0.01}),
        (flower.FedAvgM, {"server_momentum": 0.9, "server_learning_rate": 0.7}),
        (flower.FedProx, {"proximal_mu": 2.0}),
    ],
)
def test_a_strategy_that_needs_only_the_mean_matches_flowers_own(federate, base, options):
    class OverTheAir(DigitalAirComp, base): ...

    *_, ours = federate(OverTheAir(**CLEAN, **options), train, START, mods=[over_the_air], rounds=4)
    *_, theirs = federate(base(fraction_evaluate=0, **options), train, START, rounds=4)
    *_, plain = federate(flower.FedAvg(fraction_evaluate=0), train, START, rounds=4)
    np.testing.assert_allclose(ours["w"], theirs["w"], atol=5e-4)
    assert np.abs(plain["w"] - theirs["w"]).max() > 0.1


def test_the_other_order_of_inheritance_runs_the_optimiser_too(federate):
    class OverTheAir(flower.FedAvgM, DigitalAirComp): ...

    def same(model, config, node):
        return train(model, config, 0)

    options = {"server_momentum": 0.9, "fraction_evaluate": 0}
    *_, ours = federate(OverTheAir(**options), same, START, mods=[over_the_air], rounds=3)
    *_, theirs = federate(flower.FedAvgM(**options), same, START, rounds=3)
    assert np.median(np.abs(ours["w"] - theirs["w"])) < 1e-3


def fixed(strategy):
    return flower.DifferentialPrivacyClientSideFixedClipping(strategy, 0.0, 0.5, 2)


def adaptive(strategy):
    return flower.DifferentialPrivacyClientSideAdaptiveClipping(strategy, 0.0, 2, clipped_count_stddev=0.0)


MODS = {
    "fixed": (fixed, fixedclipping_mod),
    "adaptive": (adaptive, adaptiveclipping_mod),
    "local": (lambda strategy: strategy, LocalDpMod(0.5, sensitivity=0.0, epsilon=1.0, delta=1e-5)),
}


@pytest.mark.parametrize("kind", MODS)
def test_a_privacy_mod_works_after_ours_and_is_refused_before_it(federate, kind):
    wrap, mod = MODS[kind]
    *_, ours = federate(wrap(DigitalAirComp(**CLEAN)), train, START, mods=[over_the_air, mod], rounds=3)
    *_, theirs = federate(wrap(flower.FedAvg(fraction_evaluate=0)), train, START, mods=[mod], rounds=3)
    np.testing.assert_allclose(ours["w"], theirs["w"], atol=1e-4)
    with pytest.raises(AggregationError, match="list over_the_air first"):
        federate(wrap(DigitalAirComp(**CLEAN)), train, START, mods=[mod, over_the_air], rounds=3)


def test_a_mod_of_ones_own_that_changes_the_transmission_is_refused(federate):
    def halve(message, context, call_next):
        reply = call_next(message, context)
        reply.content["arrays"] = ArrayRecord({k: Array(v.numpy() / 2) for k, v in reply.content["arrays"].items()})
        return reply

    with pytest.raises(AggregationError, match="list over_the_air first"):
        federate(DigitalAirComp(**CLEAN), train, START, mods=[halve, over_the_air])


def test_an_update_to_another_model_than_the_servers_is_refused(federate):
    def reset(message, context, call_next):
        message.content["arrays"] = ArrayRecord({"w": Array(np.zeros(50))})
        return call_next(message, context)

    with pytest.raises(AggregationError, match="the model that arrived is not the server's"):
        federate(DigitalAirComp(**CLEAN), train, START, mods=[reset, over_the_air])


def test_a_wrapper_that_skips_every_round_ends_in_the_cause(federate):
    with pytest.raises(AggregationError, match=r"No round had a usable reply: .*division by zero"):
        federate(fixed(DigitalAirComp(**CLEAN)), lambda *_: 1 / 0, START, mods=[over_the_air, fixedclipping_mod])


@pytest.mark.parametrize("wrap", [lambda strategy: strategy, fixed])
def test_every_message_has_the_callers_timeout(federate, monkeypatch, wrap):
    timeouts, send = [], LocalGrid.send_and_receive
    monkeypatch.setattr(
        LocalGrid, "send_and_receive", lambda grid, messages, timeout: timeouts.append(timeout) or send(grid, messages)
    )
    federate(wrap(DigitalAirComp(**CLEAN)), train, START, mods=[over_the_air], timeout=7)
    assert timeouts == [7] * 3  # the survey, the transmission and the evaluation


@pytest.mark.parametrize(
    "wrap",
    [
        lambda strategy: flower.DifferentialPrivacyServerSideFixedClipping(strategy, 0.0, 0.5, 2),
        lambda strategy: flower.DifferentialPrivacyServerSideAdaptiveClipping(strategy, 0.0, 2),
    ],
)
def test_server_side_clipping_is_refused_before_any_training(federate, wrap):
    with pytest.raises(AggregationError, match="needs each device's own model"):
        federate(wrap(DigitalAirComp(**CLEAN)), pytest.fail, START, mods=[over_the_air])


@pytest.mark.parametrize("base", [flower.Krum, flower.Bulyan, flower.FedMedian, flower.FedTrimmedAvg, flower.QFedAvg])
def test_a_strategy_that_compares_models_is_refused_in_either_order(base):
    for bases in ((base, DigitalAirComp), (DigitalAirComp, base)):
        with pytest.raises(TypeError, match=f"{base.__name__} needs each device's own model"):
            type("Mixed", bases, {})
