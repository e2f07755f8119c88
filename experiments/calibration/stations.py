"""How the calibrator's time grows with the number of stations, on data in memory."""

import json
import statistics
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import torch

from experiments.calibration.runs import Job, in_turns, with_threads
from experiments.common import markdown_table, results_folder, settings
from torchkf.radio import Calibrator, Layout, Scenario, simulate

_CENTRE = (3826577.0, 461022.0, 5064892.0)
_SMALL_RUNS, _TURNS = 6, (0.2, 0.8)  # so that the two sizes take about as many turns


@dataclass
class Settings:
    """The stations are scattered over a few kilometres, and see one source with two correlations.

    A case is what is solved for, the number of channels and the number of steps.
    """

    cases: list[tuple[str, int, int]]
    stations: tuple[int, int]


def seconds(solve: str, channels: int, steps: int, stations: int) -> tuple[float, float]:
    """CPU seconds, without those of the simulation: in all, and for each step once it has locked on."""
    offsets = 1e3 * torch.randn(stations, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    layout = Layout(tuple(f"S{number}" for number in range(stations)), offsets.new_tensor(_CENTRE) + offsets)
    run = simulate(Scenario(layout=layout, effects=solve, steps=steps, channels=channels, correlations=2, sources=1))
    spent = []
    with Calibrator(run.observation, run.sky, solve) as calibrator:
        for step in [*range(steps), None]:
            data = None if step is None else next(run.steps(step))
            began = time.process_time()
            result = calibrator.finish() if data is None else calibrator.feed(data)
            spent.append(time.process_time() - began)
    if result is None or not result.locked:
        raise RuntimeError(f"{solve} did not lock at {stations} stations")
    return sum(spent), statistics.median(spent[1:-1]) + spent[-1] / steps


def measure(file: str, runs: int, case: tuple[str, int, int], stations: int) -> None:
    """Write the means of some runs' `seconds`. This is all that one process does."""
    seconds(case[0], case[1], 3, 64)  # loads the kernels
    found = [seconds(*case, stations) for _ in range(runs)]
    Path(file).write_text(json.dumps([statistics.mean(each) for each in zip(*found, strict=True)]))


def main() -> None:
    options, folder, rows = settings(Settings, __file__), results_folder(__file__), []
    few, many = options.stations
    data, files = many * (many - 1) / (few * (few - 1)), [folder / f"{size}.json" for size in options.stations]
    for case in options.cases:
        seconds(case[0], case[1], 10, 64)  # compiles the kernels
        jobs = []
        for file, runs, stations, turn in zip(files, (_SMALL_RUNS, 1), options.stations, _TURNS, strict=True):
            code = f"from experiments.calibration.stations import measure; measure{(str(file), runs, case, stations)}"
            jobs.append(Job([sys.executable, "-c", code], with_threads(1), turn))
        in_turns(jobs, lambda: None)
        small, large = (json.loads(file.read_text()) for file in files)
        rows.append([*case, *(x for a, b in zip(small, large, strict=True) for x in (a, b, b / a / data))])
    columns = [name for kind in ("in all", "a step") for name in (f"{kind}, at {few}", f"at {many}", "growth")]
    print(markdown_table(["solving", "channels", "steps", *columns], rows))


if __name__ == "__main__":
    main()
