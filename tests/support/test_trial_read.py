import subprocess
import sys

import pytest

from tests.radio.io import sets
from torchkf._support.errors import InputError
from torchkf._support.trial_read import trial_read, try_sets


def damage(path):
    """An interrupted copy leaves a file of the right size whose end is zeros."""
    file = path / "ANTENNA" / "table.f0"
    file.write_bytes(file.read_bytes()[:6000].ljust(file.stat().st_size, b"\0"))
    return path


def test_a_set_that_crashes_casacore_is_named(tmp_path):
    paths = [sets.write(tmp_path / name, *sets.random_observation()) for name in ("a.ms", "bad.ms", "c.ms")]
    damage(paths[1])
    with pytest.raises(InputError, match=r"bad\.ms: truncated or corrupt"), trial_read([tmp_path / "none.ms", *paths]):
        pass


def test_a_set_is_tried_again_only_when_it_has_changed(tmp_path, monkeypatch):
    path = sets.write(tmp_path / "a.ms", *sets.random_observation())
    (path / "table.lock").unlink()
    try_sets([path])
    with monkeypatch.context() as patch:
        patch.delattr(subprocess, "Popen")
        try_sets([str(path)])
    with pytest.raises(InputError, match="casacore crashes on it"):
        try_sets([damage(path)])


def test_the_python_reader_is_guarded_too(tmp_path):
    with pytest.raises(InputError, match="casacore crashes on it"):
        sets.read(damage(sets.write(tmp_path / "a.ms", *sets.random_observation())))


def test_a_fresh_process_tries_the_sets_in_a_copy_of_itself(tmp_path):
    good, bad = (sets.write(tmp_path / name, *sets.random_observation()) for name in ("a.ms", "bad.ms"))
    code = "import subprocess, sys; from torchkf._support.trial_read import try_sets; del subprocess.Popen; "
    done = subprocess.run(
        [sys.executable, "-c", code + "try_sets(sys.argv[1:])", good, damage(bad)], capture_output=True
    )
    assert b"bad.ms: truncated or corrupt Measurement Set (casacore crashes on it)" in done.stderr
    assert not done.stdout


def test_the_trial_imports_nothing_heavy(tmp_path):
    path = sets.write(tmp_path / "a.ms", *sets.random_observation())
    command = [sys.executable, "-X", "importtime", "-m", trial_read.__module__, path]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.split("|")[-1].strip() for line in report.splitlines()}
    assert imported & {"casacore", "torch", "astropy"} == {"casacore"}
