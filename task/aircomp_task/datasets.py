"""The data sets: where they are kept, how their examples are read, and the recipe that suits each."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import numpy as np

from . import cifar10
from .progress import Progress

DATASETS = ("cifar10", "digits")
_DIGITS_TRAIN = 1440  # of 1,797: 36 for each of 40 devices

StrPath = str | os.PathLike[str]


@dataclass(frozen=True)
class Examples:
    """``images`` is (n, 3, height, width) uint8 and ``labels`` is (n,) int64."""

    images: np.ndarray
    labels: np.ndarray


@dataclass(frozen=True)
class Recipe:
    """What training does differently for each data set. ``mean`` and ``std`` are in pixel values."""

    mean: tuple[float, float, float]
    std: tuple[float, float, float]
    batch_size: int
    max_shift: int = 0
    flip: bool = False


@dataclass(frozen=True)
class Dataset:
    """Arrays of records with the fields ``label`` and ``image``. Training records may be in several parts."""

    train_parts: Sequence[np.ndarray]
    test_records: np.ndarray
    recipe: Recipe

    def train_labels(self, indices: np.ndarray) -> np.ndarray:
        """The labels of the training examples at ``indices``."""
        return self._gather("label", indices).astype(np.int64)

    def train_examples(self, indices: np.ndarray) -> Examples:
        """The training examples at ``indices``. No other image is read."""
        return Examples(self._gather("image", indices), self.train_labels(indices))

    def test_examples(self) -> Examples:
        """The whole test set."""
        return Examples(np.array(self.test_records["image"]), self.test_records["label"].astype(np.int64))

    @property
    def train_size(self) -> int:
        return sum(map(len, self.train_parts))

    def _gather(self, field: str, indices: np.ndarray) -> np.ndarray:
        part, row = np.divmod(indices, len(self.train_parts[0]))
        values = np.empty(len(indices), self.test_records.dtype[field])
        for number, records in enumerate(self.train_parts):
            values[part == number] = records[field][row[part == number]]
        return values


def prepare_data(dataset: str, data_dir: StrPath = "", *, progress: Progress | None = None) -> None:
    """Check a data set's files, and unpack or download them once if they are not there yet.

    An empty ``data_dir`` stands for ``AIRCOMP_DATA`` or, without that, a cache in the user's home.
    Raises `DataError` with one line that says what to do.
    """
    if check_name("dataset", dataset, DATASETS) == "cifar10":
        cifar10.prepare(_source(data_dir), _cache(), progress)


def open_dataset(dataset: str, data_dir: StrPath = "") -> Dataset:
    """Open a data set that `prepare_data` has seen."""
    return _open_cifar10(data_dir) if dataset == "cifar10" else _open_digits()


def check_name(kind: str, name: str, known: Sequence[str]) -> str:
    """Return ``name`` if it is one of ``known``."""
    if name not in known:
        raise ValueError(f"{kind} must be one of {', '.join(known)}, not {name!r}")
    return name


def _cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "flwr-aircomp"


def _source(data_dir: StrPath) -> Path:
    return Path(os.path.expanduser(data_dir or os.environ.get("AIRCOMP_DATA") or _cache())).absolute()


def _open_cifar10(data_dir: StrPath) -> Dataset:
    folder = cifar10.locate(_source(data_dir), _cache())
    return Dataset(
        [cifar10.open_records(folder / name) for name in cifar10.TRAIN_FILES],
        cifar10.open_records(folder / cifar10.TEST_FILE),
        Recipe(mean=(125.3, 123.0, 113.9), std=(63.0, 62.1, 66.7), batch_size=125, max_shift=4, flip=True),
    )


def _open_digits() -> Dataset:
    # The file behind `sklearn.datasets.load_digits`. Importing that would cost every process seconds.
    path = metadata.distribution("scikit-learn").locate_file("sklearn/datasets/data/digits.csv.gz")
    table = np.loadtxt(str(path), np.uint8, delimiter=",")
    records = np.empty(len(table), [("label", np.uint8), ("image", np.uint8, (3, 8, 8))])
    records["label"] = table[:, -1]
    records["image"] = table[:, :-1].reshape(-1, 1, 8, 8)
    records = np.random.default_rng(0).permutation(records)  # the test set is the same for every seed
    return Dataset(
        [records[:_DIGITS_TRAIN]],
        records[_DIGITS_TRAIN:],
        Recipe(mean=(4.9, 4.9, 4.9), std=(6.0, 6.0, 6.0), batch_size=18),
    )
