"""A data set: noisy stripes of 12 x 16 pixels, in one of four directions."""

import numpy as np

from aircomp_task import Dataset

TRAINING, TEST = 1600, 400


def stripes(noise: float = 1.0) -> Dataset:
    """Every process must make the same images, so the generator has a fixed seed."""
    random = np.random.default_rng(0)
    labels = random.integers(4, size=TRAINING + TEST)
    angles, phases = labels[:, None, None] * np.pi / 4, random.uniform(0, 2 * np.pi, (len(labels), 1, 1))
    rows, columns = np.ogrid[:12, :16]
    images = np.sin(rows * np.cos(angles) + columns * np.sin(angles) + phases)
    images += random.normal(0, noise, images.shape)
    return Dataset(images[:TRAINING], labels[:TRAINING], images[TRAINING:], labels[TRAINING:])
