"""Parallel hands divided by their model, and a sample of them that fits in memory."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchkf.radio.solver.constant.baselines import Baselines, quotient
from torchkf.radio.solver.evidence.snapshot import power
from torchkf.radio.solver.source import StepSource
from torchkf.visibilities.data import Observation, Visibilities

_RUNS = 4  # spread over the observation
_SCAN_GAP = 3.5  # times the usual step

Model = Callable[[Visibilities], Tensor]


@dataclass(frozen=True)
class Ratios:
    """A run of neighbouring steps of one field.

    Attributes:
        values, weight: (baseline, step, channel, hand) y / m and w |m|^2; both 0 where there is nothing usable.
        field: the number of their field.
    """

    values: Tensor
    weight: Tensor
    field: int = 0

    @property
    def steps(self) -> int:
        """The length of the run."""
        return self.values.shape[1]

    def __getitem__(self, steps: slice) -> "Ratios":
        return replace(self, values=self.values[:, steps], weight=self.weight[:, steps])

    def over(self, factors: Tensor) -> "Ratios":
        """Against the model times ``factors``."""
        strength = power(factors)
        return replace(self, values=self.values * quotient(factors.conj(), strength), weight=self.weight * strength)


def baselines_of(observation: Observation) -> Baselines:
    """The observation's baselines."""
    return Baselines(observation.antenna1.long(), observation.antenna2.long(), len(observation.stations))


def parallel_hands(observation: Observation) -> list[int]:
    """The places of the parallel hands among the correlations, in the order of the feeds."""
    return [
        place for _, place in sorted((row, n) for n, (row, column) in enumerate(observation.hands) if row == column)
    ]


def ratios_of(steps: Iterable[Visibilities], model: Model, observation: Observation, field: int = 0) -> Ratios:
    """Divide some steps by their ``model``, which is NaN where there is none."""
    hands, values, weights = parallel_hands(observation), [], []
    for step in (step.to(observation.frequencies.device) for step in steps):
        data, weight, expected = step.data, step.weight, model(step)
        if hands != list(range(data.shape[-1])):
            data, weight, expected = data[..., hands], weight[..., hands], expected[..., hands]
        strength = power(expected := expected.to(torch.complex64))
        ratio, weight = quotient(data.to(torch.complex64) * expected.conj(), strength), weight.float() * strength
        # A correlator writes exact zeros for data that it never received, and they are not always flagged.
        size = weight * power(ratio)
        unusable = ~((size > 0) & (size < 1e30))
        values.append(ratio.masked_fill_(unusable, 0))
        weights.append(weight.masked_fill_(unusable, 0))
    return Ratios(torch.stack(values, 1), torch.stack(weights, 1), field)


def sample_runs(observation: Observation, budget: int) -> list[range]:
    """Runs of steps within scans: all steps if they hold at most ``budget`` values, else a few runs far apart."""
    baselines, channels, _ = observation.shape
    count, gaps = len(observation.times), observation.times.diff()
    affordable = max(2, budget // (baselines * channels * len(parallel_hands(observation))))
    usual = max(float(gaps.quantile(0.75, interpolation="lower")) if len(gaps) else 0.0, observation.interval)
    edges = [0, *((gaps > _SCAN_GAP * usual).nonzero()[:, 0] + 1).tolist(), count]
    scans = [range(*ends) for ends in itertools.pairwise(edges)]
    if count <= affordable:
        return scans
    runs = min(_RUNS, affordable)
    length = affordable // runs
    starts = (math.floor((run + 0.5) * count / runs - length / 2) for run in range(runs))
    pieces = (range(max(start, s.start), min(start + length, s.stop)) for start in starts for s in scans)
    return [piece for piece in pieces if piece]


def sampled_steps(source: StepSource, budget: int) -> Iterator[Visibilities]:
    """The steps of `sample_runs`."""
    return (step for run in sample_runs(source.observation, budget) for step in source.steps(run.start, run.stop))


def sample(source: StepSource, model: Model, observation: Observation, budget: int, field: int = 0) -> list[Ratios]:
    """The runs of `sample_runs` that have data. If none has, the first step that does."""
    runs = (source.steps(run.start, run.stop) for run in sample_runs(observation, budget))
    found = [run for run in (ratios_of(steps, model, observation, field) for steps in runs) if run.weight.any()]
    if found:
        return found
    singles = (ratios_of([step], model, observation, field) for step in source.steps(0, None))
    return list(itertools.islice((run for run in singles if run.weight.any()), 1))
