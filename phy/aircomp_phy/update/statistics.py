"""BatchNorm's statistics as values for the air: the change of a mean, and of a variance's logarithm."""

import re

import numpy as np

STATISTICS_PATTERN = r"(running|moving)_(mean|var|variance)$"
"""The names that PyTorch and Keras give to BatchNorm statistics."""
VARIANCE = re.compile(r"(running|moving)_var(iance)?$")

_EPSILON = 1e-5  # PyTorch adds it to a variance too. Without it, a dead channel's logarithm would fall for ever
_LARGEST_CHANGE = 80.0


def is_statistic(name: str, array: np.ndarray) -> bool:
    """Whether this array of the global model is one that `change_of` can take."""
    if not (re.search(STATISTICS_PATTERN, name) and array.dtype.kind == "f" and array.size):
        return False
    return bool(np.isfinite(array).all() and not (VARIANCE.search(name) and array.min() < 0))


def change_of(name: str, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The flat float64 change of a running mean, or of a running variance's logarithm."""
    old, new = old.astype(np.float64).ravel(), new.astype(np.float64).ravel()
    return np.log((new + _EPSILON) / (old + _EPSILON)) if VARIANCE.search(name) else new - old


def changed_by(name: str, old: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The inverse of `change_of`. Whatever the change, a positive variance stays positive."""
    least, old = np.finfo(old.dtype).tiny, old.astype(np.float64).ravel()
    if not VARIANCE.search(name):
        return old + change
    new = old + (old + _EPSILON) * np.expm1(np.minimum(change, _LARGEST_CHANGE))
    return np.maximum(new, np.minimum(old, least))
