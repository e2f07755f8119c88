"""The learned ionosphere, with no fallback, against tuned classical ones, on and off its training distribution.

The data are each station's TEC plus white noise, which is what the visibilities amount to once locked.
Errors are those of the stations' TEC less its mean over the array.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from experiments.common import markdown_table, results_folder, settings
from torchkf import Filter, Gaussian, IntegratedRandomWalk, KalmanFilter, StateSpaceModel
from torchkf.radio import Scenario, simulate
from torchkf.radio.learned.evolution import load_ionosphere
from torchkf.radio.learned.ionosphere import Weather, ground_plane, simulate_tec
from torchkf.radio.learned.modes import array_modes
from torchkf.radio.paper import PolynomialEvolution


@dataclass
class Condition:
    name: str
    noise: float = 0.0025  # TECU, at each station and step
    interval: float = 6.0
    steps: int = 240
    layout: str = "lofar"
    stations: int | None = None
    offsets: float = 0.0  # rms of a constant TEC at each station
    weather: Weather = field(default_factory=Weather)
    sequences: int = 12
    polynomial: bool = False  # its search is the slowest by far


@dataclass
class Settings:
    checkpoint: str
    conditions: list[Condition]
    burn_in: int


class Night(NamedTuple):
    """Sequences on one array, by mode: (sequences, modes, T, 1)."""

    y: Tensor
    tec: Tensor
    times: Tensor
    patterns: Tensor
    descriptors: Tensor
    variance: float


Estimate = tuple[Tensor, Tensor]  # mean and variance, like y
Method = Callable[[Night], Estimate]


def observe(condition: Condition, sequences: int, seed: int) -> Night:
    array = simulate(Scenario(layout=condition.layout, stations=condition.stations, steps=1, channels=1)).observation
    ground, generator = ground_plane(array.positions), torch.Generator().manual_seed(seed)
    times = condition.interval * torch.arange(condition.steps, dtype=torch.float64)
    tec = torch.stack([simulate_tec(ground, times, condition.weather, generator=generator) for _ in range(sequences)])
    tec = tec + condition.offsets * torch.randn(sequences, 1, len(ground), generator=generator)
    y = tec + condition.noise * torch.randn(tec.shape, generator=generator)
    modes = array_modes(ground)
    return Night(
        (y @ modes.patterns).mT[..., None], (tec @ modes.patterns).mT[..., None], times, *modes, condition.noise**2
    )


def run(kf: Filter, night: Night, size: int, memory: dict[str, Tensor] | None = None) -> Estimate:
    prior = Gaussian.from_variance(night.y.new_zeros(size), night.y.new_tensor([0.5, 2e-3][:size]) ** 2)
    out = kf(night.y, prior.with_memory(memory or {}), times=night.times)
    return out.mean[..., :1], out.variance[..., :1]


def walk(order: int, rate: float, power: float = 0.0) -> Method:
    """With a ``power``, each mode's rate follows that power of its share of Kolmogorov turbulence."""

    def method(night: Night) -> Estimate:
        share = torch.exp(4 * (night.descriptors[:, :1] - 0.5))
        process = IntegratedRandomWalk(rate * share**power, order=order)
        model = StateSpaceModel(process, torch.eye(1, order + 1, dtype=torch.float64), None, night.variance)
        return run(KalmanFilter(model), night, order + 1)

    return method


def polynomial(degree: int, steps: float, gain: float) -> Method:
    def method(night: Night) -> Estimate:
        evolution = PolynomialEvolution(degree, steps * float(night.times[1]))
        model = StateSpaceModel(evolution, 1.0, night.variance * gain**2 / (1 - gain), night.variance)
        return run(KalmanFilter(model), night, 1)

    return method


def learned(checkpoint: str) -> Method:
    def method(night: Night) -> Estimate:
        measured = StateSpaceModel(1.0, torch.eye(1, 2, dtype=torch.float64), 0.0, night.variance)
        kf = KalmanFilter(load_ionosphere(checkpoint).attach(measured, pool_batch=True), "standard")
        return run(kf, night, 2, {"descriptors": night.descriptors[:, None]})

    return method


def judge(method: Method, night: Night, burn_in: int) -> tuple[float, float]:
    """The mean squared error of the stations' TEC in dB of mTECU^2, and the percentage inside the 95 % intervals."""
    mean, variance = method(night)
    squares = (night.patterns @ (mean - night.tec)[..., burn_in:, 0]).square()
    covered = squares < 1.96**2 * (night.patterns.square() @ variance[..., burn_in:, 0])
    return 10 * math.log10(squares.mean() * 1e6), 100 * float(covered.double().mean())


def classical(condition: Condition) -> dict[str, list[Method]]:
    """The candidates of each family. Rates span fourteen decades about the noise, in steps of 2.5 dB."""
    levels = [condition.noise**2 * 10 ** (step / 4) for step in range(-32, 25)]
    walks, trends = ([level / condition.interval**power for level in levels] for power in (1, 3))
    families = {
        "random walk": [walk(0, rate) for rate in walks],
        "integrated random walk": [walk(1, rate) for rate in trends],
        "the same, correlated in space": [walk(1, rate, power) for rate in trends for power in (0.7, 1.0)],
    }
    if condition.polynomial:
        grid = itertools.product((1, 2), (6, 20, 60), (0.2, 0.3, 0.45, 0.6))
        families["polynomial"] = [polynomial(*point) for point in grid]
    return families


def compare(condition: Condition, checkpoint: str, burn_in: int) -> list[list[object]]:
    validation, test = (
        observe(condition, max(condition.sequences // 3, 4), 1),
        observe(condition, condition.sequences, 2),
    )
    results = {
        name: judge(min(family, key=lambda method: judge(method, validation, burn_in)[0]), test, burn_in)
        for name, family in classical(condition).items()
    }
    results["learned"] = judge(learned(checkpoint), test, burn_in)
    rows: list[list[object]] = []
    for name, (error, coverage) in results.items():
        rows.append([condition.name, name, f"{error:.2f}", f"{coverage:.1f}"])
        print(*rows[-1], sep=" | ", flush=True)
    return rows


def main() -> None:
    options = settings(Settings, __file__)
    rows = [row for condition in options.conditions for row in compare(condition, options.checkpoint, options.burn_in)]
    header = ["condition", "evolution", "MSE, dB mTECU^2", "95 % intervals cover, %"]
    (results_folder(__file__) / "table.md").write_text(markdown_table(header, rows) + "\n")


if __name__ == "__main__":
    main()
