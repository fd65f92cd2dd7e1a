"""MNIST (digits) and Fashion-MNIST (clothes): each has 70,000 grey images of 28 x 28 pixels, in ten classes.

This module finds, checks, downloads and reads their four idx files. torchvision's reader is not used: importing it
takes seconds, its download cannot resume, and it reads only one folder layout.
"""

import gzip
import hashlib
import math
import shutil
import struct
import tempfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from .dataset import Dataset
from .download import installing
from .errors import DataError
from .mirrors import fetch
from .progress import Progress

FILES = ("train-images-idx3-ubyte", "train-labels-idx1-ubyte", "t10k-images-idx3-ubyte", "t10k-labels-idx1-ubyte")
_UNSIGNED_BYTES = b"\0\0\x08"
_GZIP_ERRORS = (EOFError, zlib.error, gzip.BadGzipFile)


@dataclass
class IdxFiles:
    """A data set of ten classes in MNIST's four idx files. ``md5`` has the checksums of the unpacked `FILES`."""

    title: str
    url: str
    mirrors: tuple[str, ...]
    md5: tuple[str, ...]
    mean: float
    std: float

    def load(self, data_dir: Path) -> Dataset:
        """MNIST (digits) or Fashion-MNIST (clothes): 70,000 grey images of 28 x 28 pixels, in ten classes.

        This method reads the files that `prepare` has checked.
        """
        folder = self._locate(data_dir)
        train_images, train_labels, test_images, test_labels = (self._read(folder, name) for name in FILES)
        return Dataset(
            train_images,
            train_labels,
            test_images,
            test_labels,
            classes=10,
            mean=self.mean,
            std=self.std,
            batch_size=50,
        )

    def prepare(self, data_dir: Path, mirrors: Sequence[str], progress: Progress | None) -> None:
        """Verify the files' checksums. Missing files are downloaded first, but only into this data set's subfolder.

        ``mirrors`` replace the default download sources.
        """
        folder = self._locate(data_dir)
        sites = [f"{address.rstrip('/')}/" for address in mirrors or (self.url, *self.mirrors)]
        for name, md5 in zip(FILES, self.md5, strict=True):
            if folder == self._own_folder(data_dir) and not _find(folder, name):
                self._fetch(folder, name, md5, sites, progress)
            if _md5(path := self._path(folder, name)) != md5:
                raise DataError(f"{path} is damaged or is not {self.title}'s (wrong checksum); {self._advice(name)}")

    def _own_folder(self, data_dir: Path) -> Path:
        return data_dir / self.title.lower()

    def _locate(self, data_dir: Path) -> Path:
        """Return the folder that holds the files.

        Both data sets use the same file names, so a folder named after this data set is preferred.
        """
        own, torchvisions = self._own_folder(data_dir), data_dir / self.title.replace("-", "") / "raw"
        folders = (own, torchvisions, data_dir, data_dir / "raw")
        counts = [sum(_find(folder, name) is not None for name in FILES) for folder in folders]
        if len(FILES) in counts[:2]:
            return folders[counts.index(len(FILES))]
        return next((folder for folder, count in zip(folders, counts, strict=True) if count), own)

    def _advice(self, name: str) -> str:
        return f"get {self.url}{name}.gz, or set AIRCOMP_DATA or data-dir to an empty folder to have it fetched"

    def _path(self, folder: Path, name: str) -> Path:
        if path := _find(folder, name):
            return path
        raise DataError(f"{folder / name} is missing; {self._advice(name)}")

    def _read(self, folder: Path, name: str) -> np.ndarray:
        path = self._path(folder, name)
        try:
            return _read_idx(path)
        except (ValueError, struct.error, *_GZIP_ERRORS) as error:
            raise DataError(f"{path} is cut off or is not an idx file of bytes; {self._advice(name)}") from error

    def _fetch(self, folder: Path, name: str, md5: str, sites: list[str], progress: Progress | None) -> None:
        """Download one file. The site that delivers moves to the front of ``sites``, so a bad site delays only once."""
        with installing(self.title, folder):
            if not _find(folder, name):  # another process may have fetched it meanwhile
                folder.mkdir(exist_ok=True)
                unpack = partial(self._unpack, target=folder / name, md5=md5)
                urls = [f"{site}{name}.gz" for site in sites]
                used = fetch(urls, folder, unpack, f"{self.title}'s {name}", progress)
                sites.insert(0, sites.pop(urls.index(used)))

    def _unpack(self, archive: Path, origin: str, target: Path, md5: str) -> None:
        """Unpack ``archive``, and create ``target`` atomically if the content has the checksum ``md5``."""
        wrong = DataError(f"{origin} is damaged or is not {self.title}'s; try again")
        with tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as scratch:
            staged = Path(scratch) / target.name
            try:
                with gzip.open(archive) as content, staged.open("wb") as file:
                    shutil.copyfileobj(content, file)
            except _GZIP_ERRORS as error:
                raise wrong from error
            if _md5(staged) != md5:
                raise wrong
            staged.replace(target)


# LeCun, Cortes and Burges: handwritten digits.
MNIST = IdxFiles(
    "MNIST",
    "https://ossci-datasets.s3.amazonaws.com/mnist/",
    mirrors=("https://storage.googleapis.com/cvdf-datasets/mnist/",),
    md5=(
        "6bbc9ace898e44ae57da46a324031adb",
        "a25bea736e30d166cdddb491f175f624",
        "2646ac647ad5339dbf082846283269ea",
        "27ae3e4e09519cfbb04c329615203637",
    ),
    mean=33.3,
    std=78.6,
)
# Xiao, Rasul and Vollgraf: Zalando's pictures of clothes.
FASHION_MNIST = IdxFiles(
    "Fashion-MNIST",
    "http://fashion-mnist.s3-website.eu-central-1.amazonaws.com/",
    mirrors=("https://storage.googleapis.com/tensorflow/tf-keras-datasets/",),
    md5=(
        "f4a8712d7a061bf5bd6d2ca38dc4d50a",
        "9018921c3c673c538a1fc5bad174d6f9",
        "8181f5470baa50b63fa0f6fddb340f0a",
        "15d484375f8d13e6eb1aabb0c3f46965",
    ),
    mean=72.9,
    std=90.0,
)


def _find(folder: Path, name: str) -> Path | None:
    spellings = (name, name.replace("-idx", ".idx"), f"{name}.gz")  # some unpackers restore a name with a dot
    return next((folder / spelling for spelling in spellings if (folder / spelling).is_file()), None)


def _md5(path: Path) -> str | None:
    """Return the MD5 of the unpacked content, which does not depend on the compressor, or None for a damaged gzip."""
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            return hashlib.file_digest(file, partial(hashlib.md5, usedforsecurity=False)).hexdigest()
    except _GZIP_ERRORS:
        return None


def _read_idx(path: Path) -> np.ndarray:
    """Read an idx file of unsigned bytes.

    The format is two zero bytes, the type, the number of axes, each axis's length in four big-endian bytes, and the
    values.
    """
    packed = path.suffix == ".gz"
    content = np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8) if packed else np.memmap(path, mode="r")
    kind, axes = struct.unpack_from("3sB", content.data)
    shape, values = struct.unpack_from(f">{axes}I", content.data, 4), content[4 + 4 * axes :]
    if kind != _UNSIGNED_BYTES or len(values) != math.prod(shape):
        raise ValueError("the header does not fit the content")
    return values.reshape(shape)
