"""A simulated observation, computed a step at a time from its seed."""

import math
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory
from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.jones.words import TERMS, WordOptions
from torchkf.radio.simulation.arrays import choose_layout, latitude, plan_observation, terrestrial_axes
from torchkf.radio.simulation.effects import history
from torchkf.radio.simulation.scenario import Scenario
from torchkf.radio.simulation.skies import choose_sky
from torchkf.radio.simulation.truth import true_solutions
from torchkf.visibilities.data import Visibilities
from torchkf.visibilities.solutions.tables import Solutions


class Event(NamedTuple):
    """A clock jump or the start of a gap."""

    step: int
    station: int


class Simulation:
    """Visibilities with known errors. It can stand wherever a `MeasurementSet` is read.

    Any step can be had alone, and is the same each time.

    Attributes:
        scenario: with the defaults filled in.
        observation, sky, equation: the array, the sources, and the measurement equation with the effects' terms.
        values: the truth, (step, ...) for each of the equation's quantities.
        noise: rms of the complex noise on one visibility, Jy.
        jumps, gaps: where these faults are, as (step, station).
    """

    def __init__(self, scenario: Scenario, *, device: torch.device | str = "cpu") -> None:
        self.scenario = scenario = scenario.completed()
        layout = choose_layout(scenario)
        _check_size(scenario, len(layout.names))
        sky, centre = choose_sky(scenario, latitude(layout), self._random("sky"))
        observation = plan_observation(scenario, layout, centre)
        self._axes = terrestrial_axes(centre, observation.times).to(device)
        self.observation, self.sky = observation.to(device), sky.to(device)
        terms = sorted((TERMS[name](WordOptions()) for name in scenario.effect_names), key=lambda x: x.kind == "full")
        self.equation = MeasurementEquation(self.observation, self.sky, terms)
        self.jumps, self.gaps = self._events("jumps", scenario.jumps), self._events("gaps", scenario.gaps)
        self.values = {name: values.to(device) for name, values in self._histories()}
        self.noise = self._noise_level()

    def __len__(self) -> int:
        return self.scenario.steps

    def __iter__(self) -> Iterator[Visibilities]:
        return self.steps()

    @property
    def truth(self) -> Solutions:
        """`values` as the tables that ``calibrate`` writes."""
        return true_solutions(self.equation, self.values, map(self.uvw, range(len(self))))

    def uvw(self, step: int) -> Tensor:
        """(baseline, 3) metres, from antenna 1 to antenna 2, as in LOFAR's files."""
        observation = self.observation
        stations = (observation.positions - observation.positions[0]) @ self._axes[step].mT
        return stations[observation.antenna2] - stations[observation.antenna1]

    def signal(self, step: int) -> Tensor:
        """The visibilities (baseline, channel, correlation) with every effect, but no noise or fault."""
        values = {name: values[step] for name, values in self.values.items()}
        return self.equation(values, self.uvw(step), float(self.observation.times[step]))

    def steps(self, start: int = 0, stop: int | None = None) -> Iterator[Visibilities]:
        """Yield the time steps from ``start`` up to ``stop``. A weight is the inverse of the noise variance."""
        return map(self._observe, range(len(self))[start:stop])

    def tensors(self) -> dict[str, Tensor]:
        """Everything at once, with the step as first axis: ``data``, ``weight``, ``uvw``, ``time`` and `values`."""
        check_memory(24 * len(self) * math.prod(self.observation.shape), "the simulation", "iterate over its steps")
        steps = list(self)
        stacked = {name: torch.stack([getattr(step, name) for step in steps]) for name in ("data", "weight", "uvw")}
        return stacked | {"time": self.observation.times} | self.values

    def _observe(self, step: int) -> Visibilities:
        scenario, shape, random = self.scenario, self.observation.shape, self._random("noise", step)
        # Drawn on the host, so that every device gives the same data.
        errors = random.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * (self.noise / 2**0.5)
        if scenario.interference:
            hit = self._random("interference", step).random(shape[:2]) < scenario.interference
            phases = random.uniform(0, math.tau, (hit.sum(), shape[2]))
            errors[hit] += scenario.interference_level * self.noise * np.exp(1j * phases)
        data = self.signal(step).to(torch.complex64)
        data += torch.from_numpy(errors).to(data.device)
        weight = torch.full(shape, self.noise**-2 if self.noise else 1.0, dtype=torch.float32, device=data.device)
        if scenario.flagged:
            weight[torch.from_numpy(self._random("flags", step).random(shape[:2]) < scenario.flagged)] = 0
        for gap in self.gaps:
            if gap.step <= step < gap.step + scenario.gap_steps:
                weight[(self.observation.antenna1 == gap.station) | (self.observation.antenna2 == gap.station)] = 0
        if scenario.flagged or self.gaps:
            data *= weight > 0
        return Visibilities(step, float(self.observation.times[step]), data, weight, self.uvw(step))

    def _histories(self) -> Iterator[tuple[str, Tensor]]:
        seconds = (self.observation.times - self.observation.times[0]).numpy()
        for quantity in self.equation.quantities:
            shape = quantity.shape(len(self.observation.stations), 1)
            values = history(quantity.name, shape, seconds, self.scenario, self._random(quantity.name))
            if quantity.relative:
                values[:, 0] = 0
            for jump in self.jumps if quantity.name == "clock" else ():
                values[jump.step :, jump.station] += self.scenario.jump_size
            yield quantity.name, torch.from_numpy(values)

    def _events(self, kind: str, count: int) -> tuple[Event, ...]:
        """In the middle half of the run, each on another station, and never on the reference."""
        random, stations = self._random(kind), len(self.observation.stations)
        if count >= stations:
            raise InputError(f"{stations} stations allow at most {stations - 1} {kind}")
        steps = random.integers(len(self) // 4, len(self) - len(self) // 4, count)
        return tuple(sorted(map(Event, steps.tolist(), (1 + random.permutation(stations - 1)[:count]).tolist())))

    def _noise_level(self) -> float:
        if self.scenario.snr is None:
            return float(self.scenario.noise or 0)
        parallel = [row == column for row, column in self.observation.hands]
        return float(self.signal(0)[..., parallel].abs().square().mean().sqrt()) / self.scenario.snr

    def _random(self, purpose: str, step: int = 0) -> np.random.Generator:
        """A stream for each purpose, so that adding a fault or an effect leaves all else as it was."""
        return np.random.default_rng([self.scenario.seed, zlib.crc32(purpose.encode()), step])


def _check_size(scenario: Scenario, stations: int) -> None:
    channels = scenario.channels or 0
    a_step = 40 * stations**2 * channels * scenario.correlations + 64 * (scenario.sources or 0) * channels * stations
    check_memory(a_step + 100 * scenario.steps * stations, "this simulation", "use fewer channels, sources or steps")
