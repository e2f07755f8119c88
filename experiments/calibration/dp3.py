"""Clocks and TEC by ``torchkf calibrate`` and by DP3's routes. Needs DP3.py and losoto on the PATH."""

import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from experiments.calibration.runs import Cost, calibrate_arguments, simulated, timed
from experiments.common import markdown_table, results_folder, settings
from torchkf.radio import Scenario
from torchkf.radio.io import read_h5parm, read_sky_model

RIGHT_CLOCK = 1e-9  # a station is right if its rms error is under this; the next turn is 4 ns away


@dataclass
class Settings:
    """``direct_steps`` is the shorter run that DP3's slow direct fit gets; 0 leaves it out."""

    threads: int
    steps: int
    direct_steps: int


def dp3(data: Path, threads: int, step: str, more: list[str], **keys: object) -> Cost:
    sky = f"{step}.sourcedb={data.parent / 'sky.skymodel'}"
    options = [f"{step}.{key}={value}" for key, value in keys.items()]
    return timed(
        ["DP3.py", f"msin={data}", "msout=", f"numthreads={threads}", f"steps=[{step}]", sky, *options, *more], 1
    )


def separate(phases: Path, output: Path, threads: int, *, tuned: bool) -> Cost:
    """losoto's CLOCKTEC. By default it assumes that the innermost stations share a clock and that TEC is a plane.

    Neither holds in this simulation. Tuned, it takes the first station as its reference, which it does when it
    recognises no name, and skips the second assumption; that is also quicker.
    """
    shutil.copyfile(phases, output)
    with h5py.File(output, "r+") as file:
        if tuned:
            stations = file["sol000/antenna"][:]
            stations["name"] = [f"CS9{number:02}" for number in range(len(stations))]
            file["sol000/antenna"][:], file["sol000/phase000/ant"][:] = stations, stations["name"]
    keys = {"operation": "CLOCKTEC", "soltab": "sol000/phase000", "flagBadChannels": False, "nproc": threads}
    lines = [f"{key} = {value}" for key, value in (keys | {"removePhaseWraps": not tuned}).items()]
    output.with_suffix(".parset").write_text("\n".join(["[separate]", *lines, ""]))
    return timed(["losoto", output, output.with_suffix(".parset")], 1)


def errors(path: Path, truth: Path, delay: str = "clock") -> list[object]:
    """Stations that are right, and the rms errors of all stations and of those, relative to the first."""
    true, found = read_h5parm(truth), read_h5parm(path)
    clock, tec = (found[name].values.squeeze().numpy() for name in (delay, "tec"))
    clock, tec = (x - x[:, :1] - true[name].values[: len(x)].numpy() for x, name in ((clock, "clock"), (tec, "tec")))
    right = np.sqrt(np.mean(clock**2, 0)) < RIGHT_CLOCK
    spreads = [float(np.sqrt(np.mean(x**2))) for x in (1e9 * clock, tec, 1e9 * clock[:, right])]
    return [f"{right.sum()}/{len(right)}", *spreads]


def main() -> None:
    options, folder = settings(Settings, __file__), results_folder(__file__)
    (data,) = simulated(folder, Scenario(effects="clock,tec", steps=options.steps))
    threads, truth = options.threads, folder / "truth.h5"
    ours = timed([sys.executable, *calibrate_arguments([data], "clock,tec")], threads)

    def row(name: str, *costs: Cost, scale: float = 1.0) -> list[object]:
        wall, cpu = (scale * sum(cost[field] for cost in costs) for field in (0, 1))
        return [name, wall, cpu, wall / ours.wall]

    rows = [row("torchkf", ours) + errors(folder / "ours.h5", truth)]
    phases = dp3(
        data,
        threads,
        "gaincal",
        [],
        caltype="scalarphase",
        solint=1,
        nchan=1,
        tolerance=1e-4,
        parmdb=folder / "phases.h5",
    )
    rows.append(row("gaincal: a phase per channel, and no more", phases) + [""] * 4)
    cost = separate(folder / "phases.h5", folder / "tuned.h5", threads, tuned=True)
    rows.append(row("gaincal, then losoto, tuned", phases, cost) + errors(folder / "tuned.h5", truth))
    if options.direct_steps:
        short, scale = [f"msin.ntimes={options.direct_steps}"], options.steps / options.direct_steps
        field = f"[[{','.join(read_sky_model(folder / 'sky.skymodel').patch_names)}]]"
        cost = dp3(
            data,
            threads,
            "ddecal",
            short,
            mode="tec+delay",
            solint=1,
            nchan=1,
            directions=field,
            h5parm=folder / "direct.h5",
        )
        name = f"ddecal tec+delay (from {options.direct_steps} steps)"
        rows.append(row(name, cost, scale=scale) + errors(folder / "direct.h5", truth, "delay"))
    header = ["route", "seconds", "CPU seconds", "over ours", "stations right", "clock error, ns", "TEC error, TECU"]
    print(markdown_table([*header, "clock error of those right, ns"], rows))


if __name__ == "__main__":
    main()
