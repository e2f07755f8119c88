"""The writers on a small file system of their own, which fills up or turns read-only."""

import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.radio.io import sets
from torchkf._support.errors import InputError
from torchkf.radio import Scenario, simulate
from torchkf.radio.io import MeasurementSet, write_h5parm, write_measurement_set

PRIVATE = ["unshare", "--map-root-user", "--mount"]
MOUNT = ["mount", "-t", "tmpfs", "-o", "size=24m", "none"]


@pytest.mark.slow
def test_a_full_or_read_only_disk_gives_one_line_and_changes_nothing(tmp_path):
    if not shutil.which("unshare") or subprocess.run([*PRIVATE, *MOUNT, tmp_path], capture_output=True).returncode:
        pytest.skip("needs a private mount namespace")
    run = subprocess.run(
        [*PRIVATE, sys.executable, "-m", "tests.radio.io.test_full_disk", tmp_path],
        capture_output=True,
        text=True,
        cwd=Path(__file__).parents[3],
    )
    assert (run.returncode, run.stderr) == (0, "")


def trials(disk):
    subprocess.run([*MOUNT, disk], check=True)
    folder, ballast = disk / "run", disk / "ballast"
    scenario, path = Scenario(stations=20, channels=32, steps=12, effects="clock"), folder / "simulation.ms"
    simulation = simulate(scenario, folder, quiet=True)

    def fill(spare=0):
        with ballast.open("ab") as stream:
            os.posix_fallocate(stream.fileno(), 0, shutil.disk_usage(disk).free - spare)

    def steps(full_at):
        for step in simulation:
            if step.step == full_at:
                fill()
            yield step

    def column(full_at=None):
        with MeasurementSet(path) as source, source.write_column("OUT", overwrite=True) as write:
            for step in steps(full_at):
                write(step.step, step.data)

    def new_set(full_at=None):
        write_measurement_set(path, simulation.observation, steps(full_at), overwrite=True)

    def solutions():
        write_h5parm(folder / "truth.h5", simulation.truth, overwrite=True)

    def everything():
        simulate(scenario, folder, overwrite=True, quiet=True)

    def refused(cause, job, *arguments):
        with pytest.raises((InputError, OSError), match=rf"^[^\n]*({cause})[^\n]*$"):
            job(*arguments)
        assert sets.digests(folder) == before
        assert not list(folder.rglob(".*"))
        with suppress(OSError):
            ballast.unlink()

    column()
    before = sets.digests(folder)
    for job in (column, new_set, solutions, everything):
        fill(spare=4096)
        refused("No space left|MB is free", job)
    for job in (column, new_set):
        for step in (0, 5, 11):
            refused("No space left", job, step)
    subprocess.run(["mount", "--bind", folder, folder], check=True)
    subprocess.run(["mount", "-o", "remount,bind,ro", folder], check=True)
    for job in (column, new_set, solutions, everything):
        refused("read-only|not a writable folder", job)
    sets.assert_same(sets.read(path)[1], list(simulation))


if __name__ == "__main__":
    trials(Path(sys.argv[1]))
