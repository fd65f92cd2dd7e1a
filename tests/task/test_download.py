"""The downloader, against a web server on loopback that misbehaves."""

import errno
from http import HTTPStatus

import numpy as np
import pytest

from aircomp_task import DataError
from aircomp_task.download import installing
from aircomp_task.mirrors import fetch as download

OLD, NEW = (np.random.default_rng(seed).bytes(1000) for seed in (0, 1))


@pytest.fixture
def fetch(site, tmp_path):
    """Downloads the site's file, and returns the content that passed the check."""
    site.files["file"] = OLD

    def fetch():
        accepted = []

        def unpack(path, origin):
            if path.read_bytes() != site.files["file"]:
                raise DataError("wrong content")
            accepted.append(path.read_bytes())

        download([site.url + "file"], tmp_path, unpack, "the file", lambda line: None)
        assert list(tmp_path.iterdir()) == []
        return accepted[0]

    return fetch


def break_off(site, fetch):
    site.faults = [400] + [HTTPStatus.SERVICE_UNAVAILABLE] * 4
    with pytest.raises(DataError, match=r"^cannot download the file \(HTTP Error 503.*resume from 400 bytes.*$"):
        fetch()
    site.requests.clear()


def test_it_goes_on_for_as_long_as_it_gets_further(site, fetch):
    site.faults = [100] * 9
    assert fetch() == OLD
    assert site.requests == [None, *(f"bytes={start}-" for start in range(100, 1000, 100))]


def test_a_later_call_goes_on_from_the_kept_file(site, fetch):
    break_off(site, fetch)
    assert fetch() == OLD
    assert site.requests == ["bytes=400-"]


def test_a_server_that_ignores_ranges_is_read_from_the_start(site, fetch):
    site.knows, site.faults = set(), [400, 300]
    assert fetch() == OLD
    assert len(site.requests) == 3


def test_it_gives_up_on_a_server_that_always_breaks_off_at_the_same_place(site, fetch):
    site.knows, site.faults = set(), [400] * 100
    with pytest.raises(DataError, match="cut off 600 bytes before the end"):
        fetch()
    assert len(site.requests) == 5


@pytest.mark.parametrize("new", [NEW, NEW[:300]], ids=["as long", "shorter"])
@pytest.mark.parametrize(
    ("knows", "requests"),
    [({"etag", "if-range"}, ["bytes=400-"]), ({"etag"}, ["bytes=400-", None]), (set(), ["bytes=400-", None])],
    ids=["it says so", "its tag shows it", "only the content shows it"],
)
def test_a_file_that_changed_is_fetched_anew(site, fetch, knows, requests, new):
    site.knows = {"range", *knows}
    break_off(site, fetch)
    site.files["file"] = new
    assert fetch() == new
    assert site.requests == requests


def test_a_file_that_is_not_there_is_asked_for_once(site, fetch):
    site.files.clear()
    with pytest.raises(DataError, match="HTTP Error 404"):
        fetch()
    assert len(site.requests) == 1


def test_a_full_disk_is_named_and_costs_no_second_download(site, fetch, tmp_path):
    def unpack(path, origin):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(DataError, match=r"cannot be put there \(No space"), installing("it", tmp_path / "it"):
        download([site.url + "file"], tmp_path, unpack, "the file", None)
    (tmp_path / "it.lock").unlink(missing_ok=True)
    assert fetch() == OLD
    assert site.requests == [None, "bytes=1000-"]
