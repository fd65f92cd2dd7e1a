"""Random shifts and flips of a batch of images."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def augment(images: np.ndarray, max_shift: int, flip: bool, rng: np.random.Generator) -> np.ndarray:
    """Shift each image at random by up to ``max_shift`` pixels in each direction, and fill the gap with zeros.

    ``images`` and the result are (n, channels, height, width). With ``flip``, about half of the images are also
    mirrored from left to right.
    """
    count, _, height, width = images.shape
    padded = np.pad(images, [(0, 0), (0, 0), (max_shift, max_shift), (max_shift, max_shift)])
    top, left = rng.integers(2 * max_shift + 1, size=(2, count))
    shifted = sliding_window_view(padded, (height, width), axis=(2, 3))[np.arange(count), :, top, left]
    if flip:
        mirrored = rng.random(count) < 0.5
        shifted[mirrored] = shifted[mirrored, :, :, ::-1]
    return shifted
