"""How the calibrator's time grows with the number of stations, on data in memory."""

import time
from dataclasses import dataclass

import torch

from experiments.common import markdown_table, settings
from torchkf.radio import Calibrator, Layout, Scenario, simulate

_CENTRE = (3826577.0, 461022.0, 5064892.0)


@dataclass
class Settings:
    """The stations are scattered over a few kilometres, and see one source with two correlations."""

    solve: list[str]
    stations: list[int]
    steps: int
    channels: int


def seconds(solve: str, stations: int, options: Settings) -> float:
    """CPU seconds to lock on, track and smooth, without those of the simulation."""
    offsets = 1e3 * torch.randn(stations, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    layout = Layout(tuple(f"S{number}" for number in range(stations)), offsets.new_tensor(_CENTRE) + offsets)
    sizes = {"steps": options.steps, "channels": options.channels, "correlations": 2, "sources": 1}
    run, spent = simulate(Scenario(layout=layout, effects=solve, **sizes)), 0.0  # type: ignore[arg-type]
    with Calibrator(run.observation, run.sky, solve) as calibrator:
        for step in [*range(options.steps), None]:
            data = None if step is None else next(run.steps(step))
            began = time.process_time()
            result = calibrator.finish() if data is None else calibrator.feed(data)
            spent += time.process_time() - began
    if result is None or not result.locked:
        raise RuntimeError(f"{solve} did not lock at {stations} stations")
    return spent


def main() -> None:
    options, rows = settings(Settings, __file__), []
    torch.set_num_threads(1)
    for solve in options.solve:
        seconds(solve, 64, options)  # compiles the kernels
        costs = [seconds(solve, stations, options) for stations in options.stations]
        for stations, cost in zip(options.stations, costs, strict=True):
            data = stations * (stations - 1) / (options.stations[0] * (options.stations[0] - 1))
            rows.append([solve, stations, cost, cost / costs[0] / data])
    print(markdown_table(["solving", "stations", "CPU seconds", "growth over that of the data"], rows))


if __name__ == "__main__":
    main()
