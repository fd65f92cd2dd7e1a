"""NumPy files that a user names."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray


def read_table(path: Path) -> NDArray:
    """A two-dimensional array of finite real numbers from a ``.npy`` file. No pickle is loaded."""
    with path.open("rb") as file:
        try:
            table = np.lib.format.read_array(file, allow_pickle=False)
        except (ValueError, EOFError):
            raise ValueError(f"{path} is not a whole .npy file of numbers") from None
    if table.ndim != 2 or not table.size or table.dtype.kind not in "iuf" or not np.isfinite(table).all():
        raise ValueError(f"{path} must hold a table of finite real numbers, not {table.dtype} {table.shape}")
    return table
