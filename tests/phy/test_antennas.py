"""Several antennas at the server: preambles, estimates and decoders."""

import numpy as np
import pytest

from aircomp_phy import LinkSettings, Uplink
from aircomp_phy.frame.transmitter import frames_of_points
from aircomp_phy.frame.waveform import Waveform
from aircomp_phy.receiver import points_on_time
from aircomp_phy.schemes import Analog
from aircomp_phy.support.arrays import power

WORLD = {"channel": "multipath", "fractional_delays": True, "snr_reference": "device", "group_size": 0}


class Uncoded(Analog):
    uses_antennas = True


class Shared(Analog):
    uses_antennas = shared_preamble = True


def uncoded_frames(devices, scheme=Uncoded, **settings):
    """Random points of power 1, the samples that they give, their channels and their medium."""
    uplink = Uplink(LinkSettings(**WORLD | settings, repeats=1), scheme, devices=devices, values=1)
    ((medium, _),) = uplink.media(0, range(devices))
    trigger, numbers = medium.trigger, np.arange(6)
    x = np.exp(2j * np.pi * np.random.default_rng(0).random((devices, 6, trigger.points))).astype(np.complex64)
    waveforms = {
        slot: Waveform.from_complex(frames_of_points(own, trigger, slot), trigger) for slot, own in enumerate(x)
    }
    return x, *medium.carry(waveforms, numbers), medium


@pytest.mark.parametrize(
    ("devices", "settings", "loss_db"),
    [
        (1, {"antennas": 4}, 1.0),
        (8, {"antennas": 8}, 1.8),
        (40, {"antennas": 4}, 2.2),
        (8, {"antennas": 8, "max_cfo_hz": 10_000, "snr_db": 5}, 2.2),
        (3, {"antennas": 2, "estimator": "ls"}, 4.0),
        (3, {"antennas": 2, "estimator": "tracking", "max_clock_ppm": 40}, 2.0),
        (3, {"antennas": 2, "preamble": "separate"}, 2.0),
        (5, {"antennas": 1, "preamble": "orthogonal"}, 2.2),
        (8, {"antennas": 8, "estimator": "genie"}, 0.2),
    ],
)
def test_the_estimated_channels_explain_the_points_almost_down_to_the_noise(devices, settings, loss_db):
    x, samples, channels, medium = uncoded_frames(devices, **settings)
    seen, antennas = medium.receive(samples, channels), (settings["antennas"],) * (settings["antennas"] > 1)
    assert seen.h.shape == (devices, 6, *antennas, 2640)
    assert seen.y.shape == seen.h.shape[1:] == points_on_time(samples, medium.trigger).shape
    left = power(seen.y - (seen.h * x.reshape(devices, 6, *[1] * len(antennas), -1)).sum(axis=0)).mean()
    assert 0 < 10 * np.log10(left / medium.noise_power) < loss_db
    assert seen.noise_power.mean() == pytest.approx(left, rel=0.2)
    assert seen.detected.all()


def test_a_shared_preamble_shows_the_sum_of_the_channels_at_each_antenna():
    _, samples, channels, medium = uncoded_frames(5, Shared, antennas=3, max_cfo_hz=0, snr_db=20)
    _, *told, genie = uncoded_frames(5, antennas=3, max_cfo_hz=0, estimator="genie")
    estimate, truth = medium.receive(samples, channels), genie.receive(*told)
    assert estimate.h.shape == (1, 6, 3, 2640)
    assert power(np.abs(estimate.h[0]) - np.abs(truth.h.sum(axis=0))).mean() < 0.01
