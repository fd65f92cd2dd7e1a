"""A recording of format 2 still decodes, to the sums that were stored beside it. Neither is written again."""

from pathlib import Path

import numpy as np

from aircomp_lab.cli import main

STORED = Path(__file__).parents[1] / "stored" / "format-2"


def test_scrambled_and_numbered_frames_decode_to_the_stored_sums(tmp_path):
    assert main(["decode", str(STORED / "recording"), "--out", str(tmp_path / "new.npz")]) == 0
    with np.load(tmp_path / "new.npz") as new, np.load(STORED / "decoded.sums.npz") as old:
        np.testing.assert_array_equal(old["sums"], np.load(STORED / "recording.truth.npy"))
        assert (old["format"], old["numbers"].tolist()) == (2, [0, 1])
        for name in set(old) - {"format", "cfo_hz"}:
            np.testing.assert_allclose(new[name], old[name], atol=2 if name == "starts" else 1e-6, err_msg=name)
