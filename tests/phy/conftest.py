import numpy as np
import pytest


def textbook_encode(bits):
    """The 802.11 encoder as the standard draws it: a shift register, with no code shared with the product."""
    register, coded = [0] * 6, []
    for bit in [*map(int, bits), 0, 0, 0, 0, 0, 0]:
        t1, t2, t3, _, t5, t6 = register
        coded += [bit ^ t2 ^ t3 ^ t5 ^ t6, bit ^ t1 ^ t2 ^ t3 ^ t6]
        register = [bit, *register[:-1]]
    return np.array(coded)


def textbook_points(bits, modulation="bpsk"):
    signs = 2.0 * np.apply_along_axis(textbook_encode, -1, bits) - 1
    return signs if modulation == "bpsk" else (signs[..., 0::2] + 1j * signs[..., 1::2]) / np.sqrt(2)


@pytest.fixture(scope="session")
def points_of():
    return textbook_points


@pytest.fixture(scope="session")
def collide():
    """Random bits through gains and noise: (bits, y, h). Without `gains`, each point has a phase of its own."""

    def make(seed, frames, n, noise_power, devices=2, gains=None, modulation="bpsk"):
        random = np.random.default_rng(seed)
        bits = random.integers(0, 2, (devices, frames, n))
        x = textbook_points(bits, modulation)
        h = np.exp(2j * np.pi * random.random(x.shape))
        if gains is not None:
            h = np.ones_like(h) * np.array(gains)[:, None, None]
        noise = random.normal(0, np.sqrt(noise_power / 2), (*x.shape[1:], 2)) @ [1, 1j]
        return bits, (h * x).sum(axis=0) + noise, h

    return make
