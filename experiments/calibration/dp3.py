"""Clocks and TEC by ``torchkf calibrate``, and by DP3's phases followed by a search over delay and dispersion.

It needs DP3, from the environment that TORCHKF_RADIO_PEERS names or else on the PATH.
"""

import math
import os
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor

from experiments.calibration.runs import Job, calibrate_arguments, in_turns, simulated, timed, with_threads
from experiments.common import markdown_table, results_folder, settings
from torchkf.radio import Scenario
from torchkf.radio.io import read_h5parm
from torchkf.radio.jones.station import clock_slope, tec_slope

RIGHT_CLOCK = 1e-9  # a station is right if its rms error is under this; the next turn is 4 ns away
_CLOCKS, _TECS = (80e-9, 0.1e-9), (0.4, 0.002)  # how far the search goes, and its steps
_TURNS = 0.25, 0.7  # seconds, for torchkf and DP3, so that they end at about the same time
_CACHE_SECONDS = 30


@dataclass
class Settings:
    """The two programs are run ``repeats`` times, and the median of each one's times counts."""

    threads: int
    steps: int
    snr: float
    repeats: int


def gaincal(data: Path, output: Path, threads: int) -> Job:
    """A phase for each station, channel and step."""
    peers = os.environ.get("TORCHKF_RADIO_PEERS")
    spec, resources = find_spec("casacore"), data.parent / "casarc"
    resources.write_text(f"measures.directory: {Path(spec.origin).parent / 'data'}\n" if spec and spec.origin else "")
    keys = {"sourcedb": data.parent / "sky.skymodel", "caltype": "scalarphase", "solint": 1, "nchan": 1}
    options = [f"gaincal.{key}={value}" for key, value in (keys | {"tolerance": 1e-4, "parmdb": output}).items()]
    program = Path(peers, "bin", "DP3.py") if peers else "DP3.py"
    command = [program, f"msin={data}", "msout=", f"numthreads={threads}", "steps=[gaincal]", *options]
    return Job(command, with_threads(1) | {"CASARCFILES": str(resources.absolute()), "PYTHONPATH": ""}, _TURNS[1])


def kept_in_cache(data: Path) -> Callable[[], None]:
    """A function that reads the set now and then, so that neither program is the one that pays for the disk."""
    due = 0.0

    def read() -> None:
        nonlocal due
        if time.monotonic() >= due:
            for path in data.glob("table.f*"):
                with path.open("rb", 0) as file:
                    while file.read(1 << 18):
                        pass
            due = time.monotonic() + _CACHE_SECONDS

    return read


def search(path: Path) -> tuple[Tensor, Tensor]:
    """Clock and TEC (step, station): a grid at the first step, then Gauss-Newton on the phases from step to step.

    The first step cannot be sure of a whole turn, so each track is then moved by the turns that fit all steps best.
    """
    table = read_h5parm(path)["phase"]
    order = [list(table.axes).index(axis) for axis in ("time", "ant", "freq")]
    phases = table.values.movedim(order, [0, 1, 2]).flatten(2).double()
    gains, frequencies = torch.exp(1j * (phases - phases[:, :1])), torch.as_tensor(table.axes["freq"])
    slopes = torch.stack([1e-9 * clock_slope(frequencies), tec_slope(frequencies)])  # a nanosecond and a TECU
    clocks, tecs = (torch.arange(-reach, reach, step, dtype=torch.float64) for reach, step in (_CLOCKS, _TECS))
    waves = torch.exp(-1e9j * clocks[:, None] * slopes[0]), torch.exp(-1j * tecs[:, None] * slopes[1])
    best = torch.stack([((waves[0] * station) @ waves[1].mT).real.argmax() for station in gains[0]])
    now, inverse = torch.stack([1e9 * clocks[best // len(tecs)], tecs[best % len(tecs)]], -1), torch.linalg.pinv(slopes)
    tracks = []
    for step in gains:
        for _ in range(2):
            now = now + (step * torch.exp(-1j * (now @ slopes))).angle() @ inverse
        tracks.append(now)
    found, turn = torch.stack(tracks), math.tau * inverse.sum(0)
    left, pattern = (gains * torch.exp(-1j * (found @ slopes))).angle().mean(0), turn @ slopes - math.tau
    found = found + (left @ pattern / (pattern @ pattern)).round()[:, None] * turn
    return 1e-9 * found[..., 0], found[..., 1]


def errors(clock: Tensor, tec: Tensor, truth: Path) -> list[object]:
    """Stations that are right, and the rms errors of all stations, relative to the first."""
    true = read_h5parm(truth)
    clock, tec = (x - x[:, :1] - true[name].values for x, name in ((clock, "clock"), (tec, "tec")))
    right = clock.square().mean(0).sqrt() < RIGHT_CLOCK
    return [f"{right.sum()}/{len(right)}", *(float(x.square().mean().sqrt()) for x in (1e9 * clock, tec))]


def main() -> None:
    options, folder = settings(Settings, __file__), results_folder(__file__)
    (data,) = simulated(folder, Scenario(effects="clock,tec", steps=options.steps, snr=options.snr))
    command, truth, phases = (
        [sys.executable, *calibrate_arguments([data], "clock,tec")],
        folder / "truth.h5",
        folder / "phases.h5",
    )
    timed([*command, "--time", "0~3min"], options.threads)  # compiles the kernels
    jobs = Job(command, with_threads(options.threads), _TURNS[0]), gaincal(data, phases, options.threads)
    pairs = [in_turns(jobs, kept_in_cache(data)) for _ in range(options.repeats)]
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    began, found, solutions = time.process_time(), search(phases), read_h5parm(folder / "ours.h5")
    searching = time.process_time() - began
    rows = [
        ["torchkf", ours, ours / theirs, *errors(solutions["clock"].values, solutions["tec"].values, truth)],
        ["gaincal alone", theirs, 1.0, "", "", ""],
        ["gaincal and the search", theirs + searching, 1 + searching / theirs, *errors(*found, truth)],
    ]
    header = ["route", "CPU seconds", "over gaincal", "stations right", "clock error, ns", "TEC error, TECU"]
    print(markdown_table(header, rows), "\n\nCPU seconds of each pair:", pairs)


if __name__ == "__main__":
    main()
