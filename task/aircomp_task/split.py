"""The splits of a training set over devices, and the check of what a split returns."""

import math
from collections.abc import Callable, Iterable, Mapping, Set

import numpy as np

from .errors import DataError
from .parts import Part, describe

SPLIT = "paper"
DIRICHLET_ALPHA = 0.5
SHARDS_PER_DEVICE = 2

_SORTED_FRACTION = 0.2
_LEAST_SHARE = 2  # BatchNorm cannot train on one example
_LEAST_DIRICHLET_SHARE = 10


def paper(labels: np.ndarray, devices: int, rng: np.random.Generator) -> list[np.ndarray]:
    """The paper's split (section V-A): mostly random, and partly sorted by label.

    Four fifths of the examples are dealt out at random. The rest are sorted by label and cut into one run
    for each device. Shares differ in size by one at most.
    """
    skewed, mixed = np.split(rng.permutation(len(labels)), [round(len(labels) * _SORTED_FRACTION)])
    # Reversed, so that the longer random runs go to the devices with the shorter sorted ones.
    runs = zip(
        reversed(np.array_split(mixed, devices)), np.array_split(_by_label(skewed, labels), devices), strict=True
    )
    return [np.concatenate(pair) for pair in runs]


def iid(labels: np.ndarray, devices: int, rng: np.random.Generator) -> list[np.ndarray]:
    """All examples are dealt out at random. Shares differ in size by one at most."""
    return np.array_split(rng.permutation(len(labels)), devices)


def dirichlet(labels: np.ndarray, devices: int, rng: np.random.Generator, dirichlet_alpha: float) -> list[np.ndarray]:
    """Each class is divided over the devices in proportions drawn from Dirichlet(alpha, ..., alpha).

    So one of M devices holds a Beta(alpha, (M - 1) alpha) share of each class, and shares differ in size. This is the
    split of Yurochkin et al. (arXiv:1905.12022) and of Flower Datasets' DirichletPartitioner. That one draws again
    until each device has 10 examples, which may never happen; here the largest share gives what is lacking.
    """
    if not 0 < dirichlet_alpha < math.inf:
        raise DataError(f"split dirichlet needs a dirichlet-alpha above 0, not {dirichlet_alpha}")
    owners = np.empty(len(labels), np.int64)
    for label in np.unique(labels):
        members = rng.permutation(np.flatnonzero(labels == label))
        cuts = np.round(np.cumsum(rng.dirichlet(np.full(devices, dirichlet_alpha)))[:-1] * len(members))
        owners[members] = np.searchsorted(cuts, np.arange(len(members)), side="right")
    order = rng.permutation(len(labels))
    shares = np.split(_by_label(order, owners), np.cumsum(np.bincount(owners, minlength=devices))[:-1])
    return _topped_up(shares, min(_LEAST_DIRICHLET_SHARE, len(labels) // devices))


def shards(labels: np.ndarray, devices: int, rng: np.random.Generator, shards_per_device: int) -> list[np.ndarray]:
    """The examples are sorted by label and cut into equal shards, and each device draws ``shards_per_device``.

    With two, this is the "pathological non-IID" split of McMahan et al. (arXiv:1602.05629).
    """
    most = len(labels) // devices
    if not 1 <= shards_per_device <= most:
        raise DataError(f"split shards needs a shards-per-device from 1 to {most}, not {shards_per_device}")
    pieces = np.array_split(_by_label(rng.permutation(len(labels)), labels), devices * shards_per_device)
    hands = rng.permutation(len(pieces)).reshape(devices, shards_per_device)
    return [np.concatenate([pieces[number] for number in hand]) for hand in hands]


TABLE: dict[str, Callable[..., list[np.ndarray]]] = {
    "paper": paper,
    "iid": iid,
    "dirichlet": dirichlet,
    "shards": shards,
}
SPLITS = tuple(TABLE)


def deal(split: Part, labels: np.ndarray, devices: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Each device's indices into the training set, as ``split`` gives them, checked."""
    size = len(labels)
    if not 1 <= devices <= size // _LEAST_SHARE:
        raise DataError(f"devices must be from 1 to {size // _LEAST_SHARE} for {size} training examples, not {devices}")
    result = split.call(labels=labels.copy(), devices=devices, rng=rng)
    if not isinstance(result, Iterable) or isinstance(result, str):
        raise split.error(f"must return a list or a dict with each device's indices, not {describe(result)}")
    shares = _in_order(result) if isinstance(result, Mapping) else list(result)
    if len(shares) != devices:
        raise split.error(f"returns {len(shares)} shares for {devices} devices")
    return [_checked(split, device, share, size) for device, share in enumerate(shares)]


def _in_order(shares: Mapping[object, object]) -> list[object]:
    """Keys that are numbers say which device is meant. Other keys count in the dict's own order."""
    numbered = all(str(key).isdecimal() for key in shares)
    return [shares[key] for key in (sorted(shares, key=lambda key: int(str(key))) if numbered else shares)]


def _as_row(share: object) -> np.ndarray:
    """A set is sorted, since its own order depends on how it was built."""
    is_listed = isinstance(share, Iterable) and not isinstance(share, Mapping | str) and not hasattr(share, "__array__")
    indices = np.asarray(list(share) if is_listed else share)  # type: ignore[call-overload]
    if indices.ndim == 2 and 1 in indices.shape:  # as from `np.where` or `np.argwhere`
        indices = indices.ravel()
    if indices.dtype.kind == "f" and np.isfinite(indices).all() and (indices == np.floor(indices)).all():
        indices = indices.astype(np.int64)  # joining indices to `np.array([])` makes floats of them
    return np.sort(indices) if isinstance(share, Set) and indices.dtype.kind in "iu" else indices


def _checked(split: Part, device: int, share: object, size: int) -> np.ndarray:
    try:
        indices = _as_row(share)
    except ValueError:
        raise split.error(f"must give device {device} one row of indices, not rows of several lengths") from None
    if indices.ndim == 1 and len(indices) < _LEAST_SHARE:
        raise split.error(f"gives device {device} {'one example' if len(indices) else 'an empty share'}; it needs two")
    if indices.ndim != 1 or indices.dtype.kind not in "iu":
        raise split.error(
            f"must give device {device} one row of integer indices, not {indices.dtype.name} of shape {indices.shape}"
        )
    if len(outside := indices[(indices < 0) | (indices >= size)]):
        raise split.error(f"gives device {device} the index {outside[0]}, but the examples are 0 to {size - 1}")
    return indices.astype(np.int64)


def _by_label(indices: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return indices[np.argsort(labels[indices], kind="stable")]


def _topped_up(shares: list[np.ndarray], least: int) -> list[np.ndarray]:
    """Move examples from the end of the largest share to each that has fewer than ``least``."""
    sizes = np.array([len(share) for share in shares])
    for needy in np.flatnonzero(sizes < least):
        while sizes[needy] < least:
            donor = sizes.argmax()
            moved = min(least - sizes[needy], sizes[donor] - least)
            shares[needy] = np.concatenate([shares[needy], shares[donor][-moved:]])
            shares[donor] = shares[donor][:-moved]
            sizes[[needy, donor]] += moved, -moved
    return shares
