"""LDPC and one-bit updates in a run and in the commands."""

import json

import numpy as np
import pytest

from aircomp_lab.cli import main

LDPC = ["--code", "ldpc", "--signatures"]


def test_one_bit_leaves_the_error_that_theory_gives(capsys):
    assert main(["nmse", *LDPC, "--snr-db", "3", "--bits", "1", "--range", "rms", "--values", "97200", "--json"]) == 0
    (point,) = json.loads(capsys.readouterr().out)
    assert point["nmse"] == pytest.approx(1 - 2 / np.pi, rel=0.02)
    assert point["airtime_seconds"] == pytest.approx(100 * (8 + 2 * 320 + 41 * 80 + 32) / 20e6)


def test_ber_names_the_decoder_that_ran(tmp_path, capsys):
    assert main(["ber", *LDPC, "--snr-db", "0,4", "--frames", "10", "--json", "--out", str(tmp_path)]) == 0
    points = json.loads(capsys.readouterr().out)
    assert [(p["decoder"], p["frame_errors"], p["frames_failed"]) for p in points] == [("ldpc", 10, 10), ("ldpc", 0, 0)]


@pytest.mark.parametrize("flags", ["--devices 8 --spreading 4", "--modulation 16qam --snr-db 25 --bits 1"])
def test_a_recording_decodes(tmp_path, capsys, flags):
    name = str(tmp_path / "air")
    assert main(["record", name, *LDPC, "--frames", "3", *flags.split()]) == 0
    assert main(["decode", name, "--truth", f"{name}.truth.npy"]) == 0
    assert "SUM BER 0\n" in capsys.readouterr().out
