"""The table of built-in data sets, and the functions that fetch and open a data set."""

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
    """Check a data set's files, and unpack or download them once if they are missing.

    Args:
        dataset: A name from `DATASETS`, or a custom callable as for `Task`. A callable is called once, so that it can
            fetch its files before the devices need them.
        data_dir: The folder that holds data sets. If empty, it is ``AIRCOMP_DATA`` or, if that is unset, the user's
            cache.
        mirror: HTTP or HTTPS addresses, separated by spaces or commas, that replace the default download sources. If
            empty, it is ``AIRCOMP_MIRROR``.
        progress: A function that gets a line of text every few seconds during a download. Without it, a progress bar
            is shown.

    Raises:
        DataError: The data cannot be fetched or used. The message is one line that says what to do.
    """
    function = choose("dataset", dataset, _TABLE).function
    if isinstance(function, _Downloaded):
        function.prepare(data_folder(data_dir), named_mirrors(mirror), progress)
    else:
        open_dataset(dataset, data_dir)


def open_dataset(dataset: Choice, data_dir: StrPath = "", threads: int = 0) -> Dataset:
    """Open a data set that `prepare_data` has checked. The data is the same in every process and for every seed."""
    part = choose("dataset", dataset, _TABLE)
    try:
        with part.isolated(0, threads):
            data = part.call(data_dir=data_folder(data_dir))
    except UnusableDatasetError as error:
        raise part.error(error.problem) from None
    if not isinstance(data, Dataset):
        raise part.error(f"must return an aircomp_task.Dataset, not {describe(data)}")
    return data
