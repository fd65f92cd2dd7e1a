"""The files of CIFAR-10's binary version: finding, checking, unpacking, downloading and reading them."""

import gzip
import hashlib
import shutil
import tarfile
import tempfile
import zlib
from functools import partial
from pathlib import Path

import numpy as np

from .dataset import Dataset
from .download import download, installing
from .errors import DataError
from .images import Joined
from .places import cache_folder
from .progress import Progress

URL = "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz"
ARCHIVE = "cifar-10-binary.tar.gz"
FOLDER = "cifar-10-batches-bin"
TRAIN_FILES = tuple(f"data_batch_{number}.bin" for number in range(1, 6))
TEST_FILE = "test_batch.bin"
RECORD = np.dtype([("label", np.uint8), ("image", np.uint8, (3, 32, 32))])
RECORDS_PER_FILE = 10_000
SHA1 = {
    "data_batch_1.bin": "aadd24acce27caa71bf4b10992e9e7b2d74c2540",
    "data_batch_2.bin": "c0ba65cce70568cd57b4e03e9ac8d2a5367c1795",
    "data_batch_3.bin": "1dd00a74ab1d17a6e7d73e185b69dbf31242f295",
    "data_batch_4.bin": "aab85764eb3584312d3c7f65fd2fd016e36a258e",
    "data_batch_5.bin": "26e2849e66a845b7f1e4614ae70f4889ae604628",
    "test_batch.bin": "67eb016db431130d61cd03c7ad570b013799c88c",
}
_PICKLED_NAMES = ("cifar-10-batches-py", "cifar-10-python.tar.gz", "data_batch_1")


def load(data_dir: Path) -> Dataset:
    """Map the files that `prepare` has seen into memory, so that only the images that are used are copied."""
    folder = _locate(data_dir)
    *train, test = (np.memmap(_whole_file(folder / name), RECORD, mode="r") for name in (*TRAIN_FILES, TEST_FILE))
    return Dataset(
        Joined([records["image"] for records in train]),
        np.concatenate([records["label"] for records in train]),
        test["image"],
        test["label"],
        classes=10,
        mean=(125.3, 123.0, 113.9),
        std=(63.0, 62.1, 66.7),
        batch_size=125,
        max_shift=4,
        flip=True,
    )


def _locate(source: Path) -> Path:
    """Return the folder of batch files that ``source`` stands for, whether or not it exists yet.

    ``source`` is that folder, its parent, the archive or the archive's folder. A user's archive is unpacked
    into the cache, so the place where it lies may be read-only.
    """
    if any((source / name).exists() for name in SHA1) or source.name == FOLDER:
        return source
    if not (source / FOLDER).exists() and _find_archive(source):
        return cache_folder() / FOLDER
    return source / FOLDER


def prepare(source: Path, progress: Progress | None) -> None:
    """Make sure that the folder which `_locate` names holds the true files."""
    folder = _locate(source)
    if not _has_files(folder):
        _install(source, folder, progress)
    for name, expected in SHA1.items():
        if _sha1(_whole_file(folder / name)) != expected:
            raise DataError(f"{folder / name} is damaged (wrong checksum); {_advice(folder)}")


def _advice(folder: Path) -> str:
    return f"replace it from {URL}, or delete {folder} to have it fetched again"


def _whole_file(path: Path) -> Path:
    if not path.is_file():
        raise DataError(f"{path} is missing; {_advice(path.parent)}")
    size, expected = path.stat().st_size, RECORDS_PER_FILE * RECORD.itemsize
    if size != expected:
        raise DataError(f"{path} has {size:,} bytes instead of {expected:,}; {_advice(path.parent)}")
    return path


def _sha1(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha1").hexdigest()


def _has_files(folder: Path) -> bool:
    return folder.is_dir() and any(folder.iterdir())


def _find_archive(source: Path) -> Path | None:
    return next((path for path in (source, source / ARCHIVE) if path.is_file()), None)


def _pickled_error(path: Path) -> DataError:
    return DataError(f"{path} is CIFAR-10's pickled Python version; the binary version is needed: get {URL}")


def _install(source: Path, folder: Path, progress: Progress | None) -> None:
    """Fill ``folder`` from the user's archive or a download. It appears whole or not at all."""
    archive = _find_archive(source)
    if archive is None:
        for path in (source / name for name in _PICKLED_NAMES):
            if path.exists():
                raise _pickled_error(path)
    with installing("CIFAR-10", folder):
        if _has_files(folder):  # another process was first
            return
        if archive:
            _unpack(archive, folder, origin=str(archive))
        else:
            unpack = partial(_unpack, folder=folder, origin=f"the download of {URL}")
            download(URL, folder.parent, unpack, "CIFAR-10", progress)


def _unpack(archive: Path, folder: Path, origin: str) -> None:
    with tempfile.TemporaryDirectory(prefix=".cifar-10-", dir=folder.parent) as scratch:
        staged = Path(scratch) / FOLDER
        _extract(archive, staged, origin)
        staged.replace(folder)


def _extract(archive: Path, folder: Path, origin: str) -> None:
    """Copy the six batch files out of ``archive`` and check them. No path in the archive is followed."""
    folder.mkdir()
    try:
        with tarfile.open(archive) as members:
            for member in members:
                name = Path(member.name).name
                if name in _PICKLED_NAMES:
                    raise _pickled_error(archive)
                if name in SHA1 and member.isfile() and (content := members.extractfile(member)):
                    with (folder / name).open("wb") as file:
                        shutil.copyfileobj(content, file)
    except (tarfile.TarError, EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise DataError(f"{origin} is cut off or is not CIFAR-10's archive; get a new copy of {URL}") from error
    for name, expected in SHA1.items():
        if not (folder / name).exists() or _sha1(folder / name) != expected:
            raise DataError(f"{origin} has no intact {name}; get a new copy of {URL}")
