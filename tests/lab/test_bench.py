import json

import numpy as np
import pytest

from aircomp_lab.benchmarks.large_model import large_model
from aircomp_lab.benchmarks.libfec import Libfec
from aircomp_lab.benchmarks.volk import Volk
from aircomp_lab.cli import main
from aircomp_phy import FSJD, Trigger, encode


def test_bench_names_the_processor_and_covers_each_stage_and_decoder(capsys):
    assert main(["bench", "--parts", "decoders,ldpc,stages,antennas,log-max", "--frames", "4", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["processor"]
    on_one_thread = {figure["name"] for figure in report["figures"] if figure["threads"] == 1}
    assert on_one_thread >= {"rsjd", "fsjd", "psud", "auto", "quantiser", "transmitters", "air", "receiver"}
    assert on_one_thread >= {"ldpc at 3 dB", "8 by 8 link", "8 by 8: air"}


def test_the_large_models_waveforms_take_two_bytes_a_sample():
    """Two devices send ten frames each. A frame has 5,080 samples, with a byte each for I and Q."""
    figures = {figure.name: figure.value for figure in large_model(Trigger().values_per_frame)}
    assert figures["10 x ShuffleNet V2, both waveforms"] * 2**20 == pytest.approx(2 * 10 * 5080 * 2, rel=0.01)


@pytest.mark.parametrize(("library", "apart"), [(Libfec, 0.15), (Volk, 0.3)])  # VOLK rounds its costs to 6 bits
def test_a_yardstick_and_our_single_user_decoder_make_the_same_errors(library, apart):
    try:
        yardstick = library()
    except FileNotFoundError as error:
        pytest.skip(str(error))
    random = np.random.default_rng(0)
    bits = random.integers(0, 2, (50, 1300), np.uint8)
    soft = Libfec.soft_values(random.normal(2.0 * encode(bits) - 1, 0.8))
    theirs, ours = yardstick.decode(soft), FSJD().decode(soft - 127.5, np.full((1, *soft.shape), 32), 0)
    assert np.count_nonzero(theirs != bits) > 200
    assert np.count_nonzero(theirs != ours) < apart * np.count_nonzero(theirs != bits)
