"""Random shifts and flips of a batch of images."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def augment(images: np.ndarray, max_shift: int, flip: bool, rng: np.random.Generator) -> np.ndarray:
    """Shift each of (n, channels, height, width) by up to ``max_shift`` pixels each way, filling with black.

    With ``flip``, about half of them are also mirrored from left to right.
    """
    count, _, height, width = images.shape
    padded = np.pad(images, [(0, 0), (0, 0), (max_shift, max_shift), (max_shift, max_shift)])
    top, left = rng.integers(2 * max_shift + 1, size=(2, count))
    shifted = sliding_window_view(padded, (height, width), axis=(2, 3))[np.arange(count), :, top, left]
    if flip:
        mirrored = rng.random(count) < 0.5
        shifted[mirrored] = shifted[mirrored, :, :, ::-1]
    return shifted
