"""Arrays of images, (n, channels, height, width), that may be too large to copy."""

from collections.abc import Iterator, Sequence

import numpy as np

_VALUES_AT_ONCE = 1 << 22


class Joined:
    """Arrays of equal length, indexed as if they were concatenated. Only the requested rows are read."""

    def __init__(self, pieces: Sequence[np.ndarray]) -> None:
        self._pieces = pieces
        self.shape = (sum(map(len, pieces)), *pieces[0].shape[1:])
        self.dtype = pieces[0].dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, indices: np.ndarray) -> np.ndarray:
        piece, row = np.divmod(indices, len(self._pieces[0]))
        values = np.empty((len(indices), *self.shape[1:]), self.dtype)
        for number, rows in enumerate(self._pieces):
            values[piece == number] = rows[row[piece == number]]
        return values


Images = np.ndarray | Joined


def all_finite(images: Images) -> bool:
    """Whether ``images`` contain neither NaN nor infinity. Integer images are not read."""
    return images.dtype.kind != "f" or all(np.isfinite(chunk).all() for chunk in _chunks(images))


def mean_and_std(images: Images) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation of each channel."""
    count, axes = len(images) * images.shape[2] * images.shape[3], (0, 2, 3)
    mean = np.sum([chunk.sum(axes, np.float64) for chunk in _chunks(images)], axis=0) / count
    squares = [np.square(chunk - mean[:, None, None]).sum(axes) for chunk in _chunks(images)]
    return mean, np.sqrt(np.sum(squares, axis=0) / count)


def _chunks(images: Images) -> Iterator[np.ndarray]:
    rows = max(1, _VALUES_AT_ONCE // int(np.prod(images.shape[1:])))
    for start in range(0, len(images), rows):
        yield images[np.arange(start, min(start + rows, len(images)))]
