"""Clock and TEC on a simulated LOFAR run whose stations have constant phase offsets in every sub-band."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch

from experiments.common import markdown_table, settings
from torchkf.radio import Scenario, Simulation, Visibilities, calibrate, simulate


@dataclass
class Settings:
    """The offsets are rms radians, for each station and sub-band and for each station."""

    seeds: int = 3
    stations: int = 55
    steps: int = 40
    snr: float = 2.0
    by_band: float = 0.1
    by_station: float = 0.5


class WithOffsets:
    """A simulation's steps, held in memory, with the stations' ``phases`` (station, channel) added."""

    def __init__(self, simulation: Simulation, phases: torch.Tensor) -> None:
        self.observation = observation = simulation.observation
        factor = torch.exp(1j * (phases[observation.antenna1] - phases[observation.antenna2]))[..., None]
        self._steps = [replace(step, data=step.data * factor) for step in simulation.steps()]

    def steps(self, start: int = 0, stop: int | None = None) -> Iterator[Visibilities]:
        return iter(self._steps[start:stop])


def main() -> None:
    config = settings(Settings, __file__)
    warnings.filterwarnings("ignore", "not locked")
    found: dict[tuple[str, str], list] = {("none", "clock,tec"): [], ("yes", "clock,tec"): [], ("yes", "auto"): []}
    for seed in range(config.seeds):
        sizes = {"stations": config.stations, "steps": config.steps, "snr": config.snr}
        simulation = simulate(Scenario(effects="clock,tec", correlations=2, seed=seed, **sizes))
        generator, channels = torch.Generator().manual_seed(seed), len(simulation.observation.frequencies)
        phases = config.by_band * torch.randn(config.stations, channels, generator=generator)
        phases += config.by_station * torch.randn(config.stations, 1, generator=generator)
        for (offsets, solve), runs in found.items():
            result = calibrate(WithOffsets(simulation, phases * (offsets == "yes")), simulation.sky, solve, quiet=True)
            tables = [(result.solutions[name], simulation.truth[name]) for name in ("clock", "tec")]
            pairs = [torch.stack([ours.values - truth.values, ours.sigmas])[..., 1:] for ours, truth in tables]
            runs.append((result.locked, torch.stack(pairs, 1)))
    rows = []
    for (offsets, solve), runs in found.items():
        errors, sigmas = torch.stack([pairs for _, pairs in runs], 2) * torch.tensor([1e9, 1e3])[:, None, None, None]
        covered = 100 * (errors.abs() < 1.96 * sigmas).double().mean((2, 3))
        levels = [x.square().mean((1, 2, 3)).sqrt() for x in (errors, sigmas, errors - errors.mean(2, keepdim=True))]
        cells = [f"{clock:.2g}, {tec:.2g}" for clock, tec in levels]
        cells += [f"{clock:.0f}, {tec:.0f}" for clock, tec in (covered.mean(1), covered.amin(1))]
        rows.append([offsets, f"`{solve}`", f"{sum(locked for locked, _ in runs)}/{len(runs)}", *cells])
    figures = ["rms error", "rms sigma", "rms error of the changes", "coverage, %", "worst run, %"]
    print(markdown_table(["offsets", "`--solve`", "locked", *figures], rows))


if __name__ == "__main__":
    main()
