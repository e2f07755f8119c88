"""How the calibrator's time grows with the number of stations, on data in memory."""

import statistics
import time
from dataclasses import dataclass

import torch

from experiments.common import markdown_table, settings
from torchkf.radio import Calibrator, Layout, Scenario, simulate

_CENTRE = (3826577.0, 461022.0, 5064892.0)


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


def main() -> None:
    options, rows = settings(Settings, __file__), []
    torch.set_num_threads(1)
    few, many = options.stations
    data = many * (many - 1) / (few * (few - 1))
    for case in options.cases:
        seconds(*case[:2], 10, 64)  # compiles the kernels
        # The small array is timed before and after the large one, since a machine's speed drifts.
        *before, large, after, last = (seconds(*case, stations) for stations in (few, few, many, few, few))
        small = [statistics.mean(each) for each in zip(*before, after, last, strict=True)]
        rows.append([*case, *(x for a, b in zip(small, large, strict=True) for x in (a, b, b / a / data))])
    columns = [name for kind in ("in all", "a step") for name in (f"{kind}, at {few}", f"at {many}", "growth")]
    print(markdown_table(["solving", "channels", "steps", *columns], rows))


if __name__ == "__main__":
    main()
