"""Shared by the calibration benchmarks: simulated files, and commands timed as whole processes."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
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


def with_threads(threads: int) -> dict[str, str]:
    """The environment of a command that may use so many."""
    limits = {name: str(threads) for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS")}
    return os.environ | limits | {"OPENBLAS_NUM_THREADS": "1"}


class Job(NamedTuple):
    """A command, its environment, and the seconds for which it runs in each of its turns."""

    command: Sequence[object]
    environment: dict[str, str]
    turn: float


def in_turns(jobs: Sequence[Job], between: Callable[[], None]) -> list[float]:
    """The CPU seconds of whole processes that take short turns, so that a shared machine's drifting speed cancels."""
    running, seconds = dict[int, subprocess.Popen[bytes]](), dict[int, float]()
    with tempfile.TemporaryFile() as log:
        try:
            while len(seconds) < len(jobs):
                between()
                for number in (number for number in range(len(jobs)) if number not in seconds):
                    command, environment, turn = jobs[number]
                    if number not in running:
                        running[number] = subprocess.Popen(
                            [*map(str, command)], env=environment, stdout=log, stderr=log, start_new_session=True
                        )
                    process = running[number]
                    os.killpg(process.pid, signal.SIGCONT)
                    time.sleep(turn)
                    os.killpg(process.pid, signal.SIGSTOP)
                    ended, status, usage = os.wait4(process.pid, os.WNOHANG)
                    if ended:
                        running.pop(number).returncode, seconds[number] = status, usage.ru_utime + usage.ru_stime
                    if ended and status:
                        log.seek(0)
                        raise RuntimeError(f"{command[0]} failed:\n{log.read()[-2000:].decode(errors='replace')}")
        finally:
            for process in running.values():
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()
    return [seconds[number] for number in range(len(jobs))]


def timed(command: Sequence[object], threads: int, **environment: str) -> Cost:
    """Run a command to its end, start-up included. Its output is shown only if it fails."""
    # The peak is inherited from the parent across exec, so a small process stands between this one and the command.
    measure = "import os, subprocess, sys; s = subprocess.call(sys.argv[1:], stdout=2); r = __import__('resource'); "
    measure += "u = r.getrusage(r.RUSAGE_CHILDREN); print(u.ru_utime + u.ru_stime, u.ru_maxrss); sys.exit(s)"
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", measure, *map(str, command)],
        env=with_threads(threads) | environment,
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
