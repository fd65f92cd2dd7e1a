"""The 1,797 handwritten digits of 8 x 8 pixels that scikit-learn bundles."""

from importlib import metadata

import numpy as np

from .dataset import Dataset

_TRAIN = 1440  # of 1,797: 36 for each of 40 devices


def load() -> Dataset:
    """The 1,797 handwritten digits of 8 x 8 pixels that scikit-learn bundles, which need no download.

    Pixel values are from 0 to 16, and are repeated in three channels.
    """
    # Read the file of `sklearn.datasets.load_digits` directly: importing sklearn would cost every process seconds.
    path = metadata.distribution("scikit-learn").locate_file("sklearn/datasets/data/digits.csv.gz")
    table = np.loadtxt(str(path), np.uint8, delimiter=",")
    table = table[np.random.default_rng(0).permutation(len(table))]  # the test set is the same for every seed
    images, labels = table[:, :-1].reshape(-1, 1, 8, 8).repeat(3, axis=1), table[:, -1]
    return Dataset(images[:_TRAIN], labels[:_TRAIN], images[_TRAIN:], labels[_TRAIN:], mean=4.9, std=6.0, batch_size=18)
