"""A simulation followed by the paper's filter and by our default, for the paper's Figures 2 to 6."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchkf import Gaussian
from torchkf._support.progress import track
from torchkf.radio import JonesTerm, MeasurementEquation, Simulation, calibrate
from torchkf.radio.paper import build_filter
from torchkf.radio.state import StateLayout


@dataclass
class PaperSettings:
    """What the paper leaves open. ``step_sigma`` is a quantity's random walk in a step, over its prior's width."""

    representation: str
    regularisation: float
    adaptive_noise: float
    step_sigma: dict[str, float]


@dataclass
class Track:
    """Estimates and their standard deviations, (step, ...) for each quantity. Clocks are relative to station 0."""

    values: dict[str, Tensor]
    sigmas: dict[str, Tensor]

    def residuals(self, simulation: Simulation, step: int) -> Tensor:
        data = next(simulation.steps(step))
        values = {name: series[step] for name, series in self.values.items()}
        return data.data - simulation.equation(values, data.uvw, data.time)

    def steps_to_lock(self, simulation: Simulation) -> float:
        """How many steps it takes until every clock stays within 1 ns of the truth; infinite if it never does."""
        astray = ~((self.values["clock"] - simulation.values["clock"]).abs() < 1e-9).all(-1)
        return math.inf if astray[-1] else 1 + int((astray.flip(0).cumsum(0) > 0).sum())

    def coverage(self, simulation: Simulation, name: str, start: int) -> float:
        """The share of true values from step ``start`` on that lie within the 95 % interval."""
        error, sigma = (self.values[name] - simulation.values[name])[start:], self.sigmas[name][start:]
        return float((error.abs() < 1.96 * sigma)[sigma > 0].double().mean())


def paper_track(simulation: Simulation, terms: Sequence[JonesTerm], options: PaperSettings) -> Track:
    """The unscented filter from the bare prior, with every part of the paper switched on."""
    observation = simulation.observation
    equation = MeasurementEquation(observation, simulation.sky, terms, dtype=torch.complex64)
    layout = StateLayout(equation.quantities, len(observation.stations), 1, {}, like=observation.frequencies)
    rate = torch.zeros_like(layout.sigma)
    for name, part in layout.slices.items():
        rate[part] = options.step_sigma[name] ** 2 / observation.interval
    kf = build_filter(
        equation,
        layout,
        noise=1.0,
        process_noise=rate,
        representation=options.representation,
        regularisation=options.regularisation,
        adaptive_noise=options.adaptive_noise,
        evolution="polynomial",
    )
    steps = track(simulation, "the paper's filter", total=len(simulation))
    result = kf(steps, Gaussian(torch.zeros_like(rate), 1.0), times=observation.times)
    relative = torch.eye(layout.size, dtype=torch.float64)
    if "clock" in layout.slices:
        relative[layout.slices["clock"], layout.slices["clock"].start] -= 1
    variance = (relative @ result.cov * relative).sum(-1)
    return Track(layout.unpack(result.mean @ relative.T), layout.unpack(variance.sqrt()))


def default_tracks(simulation: Simulation) -> dict[str, Track]:
    """`calibrate` with no options: its filter and its smoother."""
    result = calibrate(simulation, simulation.sky, list(simulation.values))
    return {
        label: Track(
            {name: solutions[name].values for name in simulation.values},
            {name: sigmas for name in simulation.values if (sigmas := solutions[name].sigmas) is not None},
        )
        for label, solutions in (("our filter", result.filtered), ("our smoother", result.solutions))
    }


def draw_estimate(axes: Axes, minutes: Tensor, values: Tensor, sigmas: Tensor, colour: str, label: str) -> None:
    """A curve with its 95 % band."""
    axes.plot(minutes, values, color=colour, linewidth=1, label=label)
    axes.fill_between(minutes, values - 1.96 * sigmas, values + 1.96 * sigmas, color=colour, alpha=0.25, linewidth=0)
