import pytest

from aircomp_lab import progress


@pytest.fixture(autouse=True)
def no_progress_in_logs(monkeypatch):
    """On a slow machine, a line of progress would otherwise join the error output that a test counts."""
    monkeypatch.setattr(progress, "_FIRST_LOG_SECONDS", 3600)
