"""The paper's split of a training set over devices: mostly random, and partly sorted by label."""

from collections.abc import Callable

import numpy as np

_SORTED_FRACTION = 0.2


def split(
    size: int, devices: int, labels_of: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> list[np.ndarray]:
    """Return each device's indices into a training set of ``size`` examples.

    Four fifths of the examples are dealt out at random. The rest are sorted by label and cut into one run
    for each device. Every example goes to exactly one device, and shares differ in size by one at most.
    """
    if not 1 <= devices <= size // 2:
        raise ValueError(f"devices must be from 1 to {size // 2} for {size} training examples, not {devices}")
    skewed, mixed = np.split(rng.permutation(size), [round(size * _SORTED_FRACTION)])
    skewed = skewed[np.argsort(labels_of(skewed), kind="stable")]
    # Reversed, so that the longer random runs go to the devices with the shorter sorted ones.
    runs = zip(reversed(np.array_split(mixed, devices)), np.array_split(skewed, devices), strict=True)
    return [np.concatenate(pair) for pair in runs]
