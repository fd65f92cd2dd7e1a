"""Recordings with a channel for each antenna, and with several codewords in a frame."""

import json

import numpy as np
import pytest
import scipy.signal
import sigmf

from aircomp_lab.cli import main

ARRAY = ["--code=ldpc", "--modulation=qpsk", "--channel=multipath", "--fractional-delays", "--snr-reference=device"]


def record(name, *flags):
    assert main(["record", str(name), *flags]) == 0
    return np.load(f"{name}.truth.npy")


def decode(name):
    assert main(["decode", str(name)]) == 0
    with np.load(f"{name}.sums.npz") as stored:
        return dict(stored)


@pytest.fixture(scope="module")
def eight(tmp_path_factory):
    name = tmp_path_factory.mktemp("antennas") / "eight"
    return name, record(name, *ARRAY, "--antennas=8", "--devices=8", "--snr-db=3", "--frames=180", "--frame-numbers")


def test_eight_devices_are_decoded_from_eight_channels_and_the_trigger(eight):
    name, truth = eight
    assert sigmf.fromfile(f"{name}.sigmf-meta").read_samples(0, 100).shape == (100, 8)
    found = decode(name)
    assert np.array_equal(found["sums"], truth)
    assert found["numbers"].tolist() == list(range(180))
    assert not found["failed"].any()


def test_another_radio_may_start_late_with_its_own_carrier_dc_and_rate(eight, tmp_path):
    name, truth = eight
    samples = sigmf.fromfile(f"{name}.sigmf-meta").read_samples()[5000:70_000]
    samples = 1e-3 * (samples * np.exp(2j * np.pi * 150e3 / 20e6 * np.arange(len(samples)))[:, None] + np.arange(8))
    scipy.signal.resample(samples, len(samples) * 5 // 4).astype("<c8").tofile(tmp_path / "other.sigmf-data")
    meta = json.loads(name.with_suffix(".sigmf-meta").read_text())
    meta["global"]["core:sample_rate"] = 25e6
    (tmp_path / "other.sigmf-meta").write_text(json.dumps(meta))
    found = decode(tmp_path / "other")
    sound = ~found["failed"]
    assert found["numbers"][sound].tolist() == list(range(9, 36))
    assert np.array_equal(found["sums"][sound], truth[9:36])
    assert found["cfo_hz"][sound] == pytest.approx(150e3, abs=3e3)


@pytest.mark.parametrize(
    "flags",
    [
        ["--antennas=2", "--frame-check=drop", "--frames=5", "--channel=multipath"],
        ["--antennas=2", "--preamble=separate", "--frames=5", *ARRAY],
        ["--devices=1", "--code=ldpc", "--modulation=64qam", "--codewords=50", "--snr-db=25", "--frames=150"],
        ["--antennas=4", "--devices=4", "--slot=2", "--frames=27", *ARRAY],
    ],
    ids=["convolutional", "separate", "long", "one slot"],
)
def test_other_formats_decode_to_their_sums(tmp_path, flags):
    truth = record(tmp_path / "r", *flags)
    found = decode(tmp_path / "r")
    assert np.array_equal(found["sums"], truth)
    assert found["numbers"].tolist() == list(range(len(truth)))


def test_frames_that_nothing_could_mark_are_refused(tmp_path, capsys):
    record(tmp_path / "r", "--antennas=2", "--frames=2")
    assert main(["decode", str(tmp_path / "r")]) == 2
    assert "code=ldpc or a frame-check" in capsys.readouterr().err
