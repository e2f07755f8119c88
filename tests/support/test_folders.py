import errno
import os

import pytest

from torchkf._support.errors import InputError
from torchkf._support.folders import check_folder, write_folder

NAMES = ("summary", "first", "second")


@pytest.fixture
def folder(tmp_path):
    for name in NAMES:
        (tmp_path / name).write_text("earlier")
    return tmp_path


def rewrite(folder):
    write_folder(folder, dict.fromkeys(NAMES, lambda path: path.write_text("new")), overwrite=True)


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def failing_at(call, function, error):
    calls = iter(range(1, 100))

    def stand_in(*arguments):
        if next(calls) == call:
            raise error
        return function(*arguments)

    return stand_in


def test_a_full_disk_that_shows_late_replaces_nothing(folder, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing_at(3, os.fsync, OSError(errno.ENOSPC, "No space left")))
    with pytest.raises(OSError, match="No space left"):
        rewrite(folder)
    assert contents(folder) == dict.fromkeys(NAMES, "earlier")


def test_a_mixture_of_two_runs_has_no_summary(folder, monkeypatch):
    monkeypatch.setattr(os, "replace", failing_at(2, os.replace, KeyboardInterrupt()))
    with pytest.raises(KeyboardInterrupt):
        rewrite(folder)
    assert contents(folder) == {"first": "earlier", "second": "new"}
    rewrite(folder)
    assert contents(folder) == dict.fromkeys(NAMES, "new")


def test_a_folder_in_a_files_place_is_refused_beforehand(tmp_path):
    (tmp_path / "first").mkdir()
    with pytest.raises(InputError, match="first: it is a folder"):
        check_folder(tmp_path, NAMES, overwrite=True)
