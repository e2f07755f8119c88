"""Shared by the calibration benchmarks: simulated files, and commands timed as whole processes."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torchkf.radio import Scenario, simulate
from torchkf.radio.io import read_h5parm


class Cost(NamedTuple):
    """Seconds on the clock and on the processors, and the peak resident memory in bytes."""

    wall: float
    cpu: float
    memory: float


def simulated(folder: Path, scenario: Scenario, files: int = 1) -> list[Path]:
    """The Measurement Sets of a scenario, which are made unless ``folder`` already holds them."""
    label = folder / "scenario.txt"
    if not label.exists() or label.read_text() != repr((scenario, files)):
        simulate(scenario, output=folder, files=files, overwrite=True, quiet=True)
        label.write_text(repr((scenario, files)))
    return sorted(folder.glob("*.ms"))


def timed(command: Sequence[object], threads: int, **environment: str) -> Cost:
    """Run a command to its end, start-up included. Its output is shown only if it fails."""
    limits = {name: str(threads) for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS")} | {"OPENBLAS_NUM_THREADS": "1"}
    # The peak is inherited from the parent across exec, so a small process stands between this one and the command.
    measure = "import os, subprocess, sys; s = subprocess.call(sys.argv[1:], stdout=2); r = __import__('resource'); "
    measure += "u = r.getrusage(r.RUSAGE_CHILDREN); print(u.ru_utime + u.ru_stime, u.ru_maxrss); sys.exit(s)"
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", measure, *map(str, command)],
        env=os.environ | limits | environment,
        capture_output=True,
        text=True,
    )
    wall = time.perf_counter() - start
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stderr[-2000:]}")
    cpu, kilobytes = map(float, done.stdout.split())
    return Cost(wall, cpu, 1024 * kilobytes)


def calibrate_arguments(files: Sequence[Path], solve: str, *more: str) -> list[object]:
    """What follows ``python`` in a run that leaves ``ours.h5`` and ``ours.json`` beside the files."""
    folder = files[0].parent
    outputs = ["-o", folder / "ours.h5", "--summary", folder / "ours.json", "--overwrite", "--quiet"]
    return ["-m", "torchkf", "calibrate", *files, "--sky", folder / "sky.skymodel", "--solve", solve, *outputs, *more]


def clock_error(folder: Path) -> float:
    """The rms error of ``ours.h5``, seconds."""
    ours, truth = (read_h5parm(folder / name)["clock"].values for name in ("ours.h5", "truth.h5"))
    return float((ours - truth).square().mean().sqrt())
