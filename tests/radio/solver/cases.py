"""Small simulated observations that can be edited, and errors against their truth."""

import copy
import math
from dataclasses import replace

import torch

from torchkf.radio import JonesTerm, Quantity, Scenario, calibrate, simulate


class Faraday(JonesTerm):
    """A user's own full-Jones term."""

    kind = "full"
    quantities = (Quantity("rotationmeasure", sigma=0.05),)

    def forward(self, values, frame):
        angle = values["rotationmeasure"][..., None, None] * frame.wavelengths**2
        return torch.stack([angle.cos(), angle.sin(), -angle.sin(), angle.cos()], -1).unflatten(-1, (2, 2))


class Case:
    """By default 8 stations, 12 channels and 16 steps of clock and TEC at SNR 10."""

    def __init__(self, **scenario):
        defaults = {"stations": 8, "channels": 12, "steps": 16, "effects": "clock,tec", "correlations": 2}
        self.simulation = simulate(Scenario(**defaults | scenario))
        self.observation, self.sky = self.simulation.observation, self.simulation.sky
        self.list, self.values = list(self.simulation), self.simulation.values

    def steps(self, start=0, stop=None):
        return iter(self.list[start:stop])

    def solve(self, solve=None, **options):
        return calibrate(
            self, options.pop("sky", self.sky), solve or self.simulation.scenario.effect_names, quiet=True, **options
        )

    def observe(self, equation, values, noise):
        """Replace the data by those of another equation; ``values`` are (step, ...)."""
        generator = torch.Generator().manual_seed(0)
        for number, step in enumerate(self.list):
            data = equation({name: x[number] for name, x in values.items()}, step.uvw, step.time).to(torch.complex64)
            data = data + noise * torch.randn(data.shape, dtype=data.dtype, generator=generator)
            self.list[number] = replace(step, data=data)
        self.values = values

    def baselines_of(self, station):
        return (self.observation.antenna1 == station) | (self.observation.antenna2 == station)

    def flag(self, where, steps=slice(None)):
        for step in self.list[steps]:
            step.weight[where] = step.data[where] = 0

    def errors(self, result, name="clock", kind=None):
        """The errors, and those over their sigmas, wherever there is a solution that is not the reference's zero."""
        table, truth = result.solutions[kind or name], self.values[name]
        quantity = next(part for part in result.equation.quantities if part.name == name)
        if quantity.relative:
            truth = truth - truth[:, [self.observation.stations.index(result.summary["reference"])]]
        error = table.values - (truth.exp() if quantity.logarithmic else truth)
        if table.kind == "phase":
            error = (error + math.pi) % math.tau - math.pi
        used = table.valid & (table.sigmas > 0)
        assert used.any()
        return error[used], (error / table.sigmas)[used]

    def check(self, result, name, bound, kind=None):
        """The rms error is under ``bound``, which is far below the truth, and the sigmas describe it."""
        error, standardised = self.errors(result, name, kind)
        assert rms(error) < bound < rms(self.values[name]) / 3
        scatter = 0.2 + 2 * (len(self.list) / len(error)) ** 0.5  # errors are alike from step to step
        assert abs(math.log(rms(standardised))) < min(scatter, 0.6)


def rms(values):
    return float(values.abs().square().mean().sqrt())


def on_fake_cuda(item, done=None):
    """A copy of any of our objects whose tensors are on CUDA and hold no values. Call it inside `fake_cuda`."""
    done = {} if done is None else done
    if isinstance(item, torch.Tensor):
        return torch.empty(item.shape, dtype=item.dtype, device="cuda")
    if isinstance(item, dict):
        return {key: on_fake_cuda(value, done) for key, value in item.items()}
    if type(item) is tuple:
        return tuple(on_fake_cuda(part, done) for part in item)
    if hasattr(item, "_fields"):
        return type(item)(*(on_fake_cuda(part, done) for part in item))
    if not type(item).__module__.startswith("torchkf") or isinstance(item, JonesTerm | Quantity | tuple):
        return item
    if id(item) not in done:
        done[id(item)] = copy.copy(item)
        vars(done[id(item)]).update(on_fake_cuda(vars(item), done))
    return done[id(item)]
