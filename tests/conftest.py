import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def outside_data():
    """Find a file or folder under AIRCOMP_DATA, or skip the test."""

    def find(name):
        root = os.environ.get("AIRCOMP_DATA")
        if not root or not (Path(root) / name).exists():
            pytest.skip(f"needs {name} in the folder that AIRCOMP_DATA names")
        return Path(root) / name

    return find
