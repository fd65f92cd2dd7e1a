"""A matrix product whose rounding, unlike a BLAS's, does not depend on how many rows come at once."""

import numpy as np

from ..arrays import Complexes
from ..kernel_cache import kernel
from .complexes import LANES, add, broadcast, load, multiply, store


class Matrix:
    """A constant complex matrix to multiply rows by. Zeros in a row cost nothing."""

    def __init__(self, entries: Complexes) -> None:
        self._columns = entries.shape[1]
        self._padded = np.pad(entries, ((0, 0), (0, -self._columns % LANES))).astype(np.complex64, order="C")

    def times(self, rows: Complexes) -> Complexes:
        """``rows @ entries``."""
        flat = np.ascontiguousarray(rows, np.complex64).reshape(-1, len(self._padded))
        return _product(flat, self._padded)[:, : self._columns].reshape(*rows.shape[:-1], self._columns)


@kernel()
def _product(rows: Complexes, matrix: Complexes) -> Complexes:
    width = matrix.shape[1]
    product = np.zeros((len(rows), width), np.complex64)
    entries, out = matrix.ravel(), product.ravel()
    for row in range(len(rows)):
        for inner in range(len(matrix)):
            if rows[row, inner] != 0:
                factor = broadcast(rows[row, inner])
                for column in range(0, width, LANES):
                    term = multiply(load(entries, inner * width + column), factor)
                    store(out, row * width + column, add(load(out, row * width + column), term))
    return product
