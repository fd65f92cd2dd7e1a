"""CIFAR-10: 60,000 colour images of 32 x 32 pixels, in ten classes.

This module finds, checks, unpacks, downloads and reads the files. Training reads the binary version. The Python
version, which torchvision and Keras store, is converted to the binary version once.
"""

import gzip
import hashlib
import tarfile
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from .dataset import Dataset
from .download import installing
from .errors import DataError
from .images import Joined
from .mirrors import fetch
from .pickled_batch import as_records
from .places import cache_folder
from .progress import Progress

URL = "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz"
MIRRORS = (
    "https://apache-mxnet.s3-accelerate.dualstack.amazonaws.com/gluon/dataset/cifar10/",
    "https://mindspore-website.obs.cn-north-4.myhuaweicloud.com/notebook/datasets/",
)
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
_PICKLED_FILES = {name.removesuffix(".bin"): name for name in SHA1}
_LARGEST_FILE = 4 * RECORDS_PER_FILE * RECORD.itemsize


def load(data_dir: Path) -> Dataset:
    """CIFAR-10: 60,000 colour images of 32 x 32 pixels, in ten classes.

    The files that `prepare` has checked are memory-mapped, so only the images that are used are copied.
    """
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
    """Return the folder of batch files for ``source``, whether or not that folder exists yet.

    ``source`` is that folder or its parent, or holds an archive or the Python version. Those two forms are unpacked
    into the cache, so ``source`` may be read-only.
    """
    if any((source / name).exists() for name in SHA1) or source.name == FOLDER:
        return source
    if not (source / FOLDER).exists() and _find_other_form(source):
        return cache_folder() / FOLDER
    return source / FOLDER


def prepare(source: Path, mirrors: Sequence[str], progress: Progress | None) -> None:
    """Install CIFAR-10 if it is missing, and verify its checksums. ``mirrors`` replace the default download sources."""
    folder = _locate(source)
    if not _has_files(folder):
        _install(source, folder, mirrors, progress)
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


def _find_other_form(source: Path) -> Path | None:
    """Return an archive of either version, or the folder of the Python version, if ``source`` is or holds one."""
    places = (source, source / ARCHIVE, source / "cifar-10-batches-py", source / "cifar-10-python.tar.gz")
    return next(
        (path for path in places if path.is_file() or any((path / name).is_file() for name in _PICKLED_FILES)), None
    )


def _install(source: Path, folder: Path, mirrors: Sequence[str], progress: Progress | None) -> None:
    """Create ``folder`` atomically, from the user's files or from a download."""
    with installing("CIFAR-10", folder):
        if _has_files(folder):  # another process has installed the files meanwhile
            return
        if found := _find_other_form(source):
            _unpack(found, str(found), folder, advice="replace it, or move it away to have CIFAR-10 downloaded")
        else:
            urls = [_archive_at(address) for address in mirrors or (URL, *MIRRORS)]
            fetch(urls, folder.parent, partial(_unpack, folder=folder, advice="try again"), "CIFAR-10", progress)


def _archive_at(address: str) -> str:
    """Return the archive's URL. ``address`` is that URL already, or the URL of a folder that holds `ARCHIVE`."""
    is_archive = address.partition("?")[0].endswith((".gz", ".tgz", ".tar"))
    return address if is_archive else f"{address.rstrip('/')}/{ARCHIVE}"


def _unpack(packed: Path, origin: str, folder: Path, advice: str) -> None:
    with tempfile.TemporaryDirectory(prefix=".cifar-10-", dir=folder.parent) as scratch:
        staged = Path(scratch) / FOLDER
        staged.mkdir()
        try:
            for name, file in _files_in(packed):
                _copy_batch(name, file.read(_LARGEST_FILE), staged)
        except (tarfile.TarError, EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise DataError(f"{origin} is cut off or is not CIFAR-10's archive; {advice}") from error
        for name, expected in SHA1.items():
            if not (staged / name).exists() or _sha1(staged / name) != expected:
                spelling = name.removesuffix(".bin") if packed.is_dir() else name
                raise DataError(f"{origin} has no intact {spelling}; {advice}")
        staged.replace(folder)


def _files_in(packed: Path) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield the name and content of each batch file in a folder or an archive. Paths in an archive are not followed."""
    if packed.is_dir():
        for path in filter(Path.is_file, (packed / name for name in _PICKLED_FILES)):
            with path.open("rb") as file:
                yield path.name, file
        return
    with tarfile.open(packed) as members:
        for member in members:
            name = Path(member.name).name
            if name in SHA1 | _PICKLED_FILES and member.isfile() and (content := members.extractfile(member)):
                yield name, content


def _copy_batch(name: str, content: bytes, folder: Path) -> None:
    """Write a batch to ``folder`` in the binary format. An invalid pickle is skipped, and later reported as missing."""
    if name in SHA1:
        (folder / name).write_bytes(content)
    else:
        with suppress(ValueError):
            (folder / _PICKLED_FILES[name]).write_bytes(as_records(content, RECORD, RECORDS_PER_FILE))
