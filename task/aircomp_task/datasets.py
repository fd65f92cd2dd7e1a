"""The table of data sets, and how one is fetched and opened."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from . import cifar10, digits
from .dataset import Dataset
from .errors import UnusableDatasetError
from .mirrors import named_mirrors
from .mnist import FASHION_MNIST, MNIST
from .parts import Choice, choose, describe
from .places import StrPath, data_folder
from .progress import Progress


@dataclass(frozen=True)
class _Downloaded:
    """A data set whose files are fetched and checked once, so that each device can simply open them."""

    load: Callable[[Path], Dataset]
    prepare: Callable[[Path, Sequence[str], Progress | None], None]

    def __call__(self, data_dir: Path) -> Dataset:
        return self.load(data_dir)


_TABLE: dict[str, Callable[..., Dataset]] = {
    "cifar10": _Downloaded(cifar10.load, cifar10.prepare),
    "digits": digits.load,
    "mnist": _Downloaded(MNIST.load, MNIST.prepare),
    "fashion-mnist": _Downloaded(FASHION_MNIST.load, FASHION_MNIST.prepare),
}
DATASETS = tuple(_TABLE)


def prepare_data(
    dataset: Choice, data_dir: StrPath = "", *, mirror: str = "", progress: Progress | None = None
) -> None:
    """Check a data set's files, and unpack or download them once if they are not there yet.

    A data set of your own is called once, so that it can fetch its files before the devices ask for them.
    An empty ``data_dir`` stands for ``AIRCOMP_DATA`` or, without that, a cache in the user's home.
    ``mirror``, or else ``AIRCOMP_MIRROR``, has addresses to download from in place of the usual ones.
    During a download, ``progress`` is given a line of text every few seconds; without it, a bar is shown.
    Raises `DataError` with one line that says what to do.
    """
    function = choose("dataset", dataset, _TABLE).function
    if isinstance(function, _Downloaded):
        function.prepare(data_folder(data_dir), named_mirrors(mirror), progress)
    else:
        open_dataset(dataset, data_dir)


def open_dataset(dataset: Choice, data_dir: StrPath = "", threads: int = 0) -> Dataset:
    """Open a data set that `prepare_data` has seen. It is the same in every process and for every seed."""
    part = choose("dataset", dataset, _TABLE)
    try:
        with part.isolated(0, threads):
            data = part.call(data_dir=data_folder(data_dir))
    except UnusableDatasetError as error:
        raise part.error(error.problem) from None
    if not isinstance(data, Dataset):
        raise part.error(f"must return an aircomp_task.Dataset, not {describe(data)}")
    return data
