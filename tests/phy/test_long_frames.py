"""64-QAM, and frames of several codewords."""

import itertools
import math

import numpy as np
import pytest

from aircomp_phy import Chunks, LinkSettings, SettingError, Trigger, Uplink, receive_total, transmit
from aircomp_phy.frame.modulation import to_points

FASTEST = {"code": "ldpc", "modulation": "64qam", "code_rate": "5/6"}
GRAY = {"000": -7, "001": -5, "011": -3, "010": -1, "110": 1, "111": 3, "101": 5, "100": 7}
"""The 64-QAM table of IEEE 802.11a."""


def cross(settings, devices, values, scheme="digital", chunks=None):
    updates = np.random.default_rng(0).uniform(-1, 1, (devices, values))
    uplink = Uplink(settings, scheme, devices=devices, values=values)
    sent = {place: transmit(update, *uplink.assignment(place)) for place, update in enumerate(updates)}
    return uplink.aggregate(sent, seed=0, chunks=chunks), updates.sum(axis=0)


def test_64qam_has_the_standards_gray_mapping():
    for i, q in itertools.product(GRAY, repeat=2):
        point = to_points(np.array([*i, *q], np.uint8), "64qam")
        assert point * math.sqrt(42) == pytest.approx([GRAY[i] + 1j * GRAY[q]], abs=1e-5)


@pytest.mark.parametrize("snr_db", [14, 18, 22])
def test_uncoded_64qam_follows_its_closed_form(snr_db):
    """Cho and Yoon's exact bit error rate of Gray-mapped square QAM."""
    random, noise_power = np.random.default_rng(0), 10 ** (-snr_db / 10)
    words = np.array(list(itertools.product([0, 1], repeat=6)), np.uint8)
    alphabet, sent = to_points(words, "64qam")[:, 0], random.integers(0, 64, 100_000)
    y = alphabet[sent] + random.normal(0, math.sqrt(noise_power / 2), (len(sent), 2)) @ [1, 1j]
    decided = np.abs(y[:, None] - alphabet).argmin(axis=1)
    tails = [math.erfc(distance / math.sqrt(42 * noise_power)) / 2 for distance in (1, 3, 5, 9, 13)]
    assert np.mean(words[decided] != words[sent]) == pytest.approx(np.dot([7, 6, -1, 1, -1], tails) / 12, rel=0.08)


def test_64qam_keeps_to_its_power_on_a_payload_of_zeros():
    trigger = Trigger(slots=1, values=5000, codewords=20, **FASTEST)
    samples = transmit(np.zeros(5000), trigger, 0).waveform.to_complex()[:, trigger.data_start : trigger.data_end]
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(52 / 64, rel=0.05)


@pytest.mark.parametrize(
    "world",
    [
        {"snr_db": 21},
        {"snr_db": 21, "estimator": "tracking", "max_clock_ppm": 40},
        {"snr_db": 35, "channel": "multipath", "coherence": "doppler"},
    ],
    ids=["offsets", "clocks", "doppler"],
)
def test_a_lone_device_carries_59_megabits_a_second_in_the_longest_frames(world):
    values = 3 * 200 * 124
    settings = LinkSettings(codewords=200, fractional_delays=True, **FASTEST, **world)
    result, truth = cross(settings, 1, values, "orthogonal")
    assert (result.report.frames, result.report.frames_failed, result.report.sum_errors) == (600, 0, 0)
    np.testing.assert_allclose(result.total, truth, atol=2e-4)
    assert 59e6 < 13 * values / result.report.airtime_seconds < 60e6  # 802.11n's rate on 48 subcarriers is 60


def test_checks_and_drops_go_by_codeword_whatever_the_chunks():
    settings = LinkSettings(code="ldpc", signatures=True, codewords=6, snr_db=2.2, frame_check="drop")
    result, truth = cross(settings, 2, 74 * 60)
    lost = (result.heard == 0).reshape(10, 6, 74)
    assert (lost == lost[..., :1]).all()
    assert (lost.any(axis=(1, 2)) & ~lost.all(axis=(1, 2))).any()
    assert (result.report.frames, result.report.frames_failed) == (60, lost[..., 0].sum())
    np.testing.assert_allclose(result.total, truth * (result.heard == 2), atol=3e-4)
    assert np.array_equal(cross(settings, 2, 74 * 60, chunks=Chunks(2, 3))[0].total, result.total)


def test_a_frame_that_is_sent_again_keeps_the_codewords_that_passed():
    def failing(frame_check):
        settings = LinkSettings(code="ldpc", codewords=25, snr_db=-1.9, frame_check=frame_check, resends=1)
        return cross(settings, 1, 74 * 400)[0]

    once, twice = failing("drop"), failing("resend")
    share = once.report.frames_failed / 400
    assert 0.1 < share < 0.6
    assert (twice.heard >= once.heard).all()
    assert twice.report.frames_failed / 400 == pytest.approx(share**2, abs=0.05)
    assert twice.report.frames_resent == 400
    assert twice.report.airtime_seconds == pytest.approx(2 * once.report.airtime_seconds)


def test_samples_and_the_trigger_are_enough():
    trigger = Trigger(slots=2, values=1000, code="ldpc", signatures=True, codewords=7, frame_numbers=True)
    trigger, updates = Trigger.from_json(trigger.to_json()), np.random.default_rng(0).uniform(-1, 1, (2, 1000))
    first, second = (transmit(updates[slot], trigger, slot).waveform.to_complex() for slot in (0, 1))
    np.testing.assert_allclose(receive_total(first + 0.7j * second, trigger).total, updates.sum(axis=0), atol=3e-4)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"codewords": 2}, "codewords=2 needs digital frames with code=ldpc"),
        ({"modulation": "64qam"}, "modulation=64qam is not offered with code=convolutional"),
        ({"codewords": 203, **FASTEST}, "codewords must be at most 202"),
    ],
)
def test_impossible_formats_are_named(settings, cause):
    with pytest.raises(SettingError, match=cause):
        Uplink(LinkSettings(**settings), devices=1, values=1)
