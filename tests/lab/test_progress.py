"""Progress goes to the standard error stream, and goes on while the work reports nothing."""

import json
import re
import sys
import threading
import time

import numba
import pytest

from aircomp_lab import progress
from aircomp_lab.cli import main
from aircomp_lab.progress import ProgressLine


@pytest.fixture
def terminal(capsys, monkeypatch):
    """Call this to make the captured error stream pass for a terminal."""
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0.005)
    return lambda: monkeypatch.setattr(sys.stderr, "isatty", lambda: True)


def wait_for(pattern, capsys):
    said, deadline = "", time.monotonic() + 30
    while not re.search(pattern, said):
        assert time.monotonic() < deadline, said
        time.sleep(0.005)
        said += capsys.readouterr().err


def test_quick_work_leaves_nothing_in_a_log_and_no_thread(capsys):
    with ProgressLine("adding", 4) as line:
        line.advance(4)
    assert capsys.readouterr() == ("", "")
    assert line._clock not in threading.enumerate()


def test_long_work_gets_whole_lines_in_a_log(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_LOG_SECONDS", 0.01)
    monkeypatch.setattr(progress, "_NEXT_LOG_SECONDS", 0.01)
    with ProgressLine("adding", 4) as line:
        line.advance(1)
        wait_for(r"(?m)^adding: 25%, \d\d:\d\d so far, \d\d:\d\d left\n", capsys)


def test_the_line_says_when_numba_compiles(terminal, capsys):
    terminal()
    with ProgressLine("adding"):
        assert numba.njit(lambda x: x + 1)(1) == 2
        assert "compiling the link" in capsys.readouterr().err
        wait_for(r"so far *(\r|$)", capsys)


@pytest.mark.parametrize(
    ("words", "title"),
    [("nmse --values 1300", "configuration 2/2, digital"), ("ber --frames 2 --out out", "point 2/2, rsjd at 30 dB")],
)
def test_progress_on_a_terminal_leaves_json_whole(words, title, terminal, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    terminal()
    assert main([*words.split(), "--snr-db", "20,30", "--json"]) == 0
    out, err = capsys.readouterr()
    assert [point["snr_db"] for point in json.loads(out)] == [20, 30]
    assert title in err
