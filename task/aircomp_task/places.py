"""The folders in which data sets are looked for."""

import os
from pathlib import Path

StrPath = str | os.PathLike[str]


def cache_folder() -> Path:
    """This project's folder in the user's cache."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "flwr-aircomp"


def data_folder(data_dir: StrPath) -> Path:
    """Return ``data_dir`` as an absolute path. If it is empty, use ``AIRCOMP_DATA`` or, if that is unset, the cache."""
    return Path(os.path.expanduser(data_dir or os.environ.get("AIRCOMP_DATA") or cache_folder())).absolute()
