"""Training data drawn from a state-space model."""

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.learn.datasets.data import SequenceData, Split, check_simulation_size, split_sizes
from torchkf.learn.datasets.sequences import Sequences
from torchkf.linalg import Dense
from torchkf.linalg.basics import hermitian, matvec
from torchkf.models import Gaussian, StateSpaceModel, StructuredObservation, checks
from torchkf.models.bound import Evolution, Measurement
from torchkf.models.manifold import dimension
from torchkf.models.schedule import Schedule


class SimulatedData(SequenceData):
    """Independent trajectories of a model that stands for the truth.

    Args:
        model: The true system, without batch dimensions.
        prior: The distribution of the first state, which filters are also given.
        observations: The number of entries of y.
        steps: The length of every sequence.
        sequences: How many for training, validation and test.
        complex_data: Whether y is complex although the state is real.
        times: (steps,), if the model needs them.
        controls: (steps, k), likewise.
        batch_size: Sequences in a training batch.
        seed: Fixes the data.
        fresh: Draw new training sequences in every epoch.

    Raises:
        InputError: The model has a structured observation, a recurrent part or bounds, or the prior is diffuse.

    Example:
        >>> import torch, torchkf
        >>> from torchkf.learn import SimulatedData
        >>> walk, prior = torchkf.StateSpaceModel(1.0, 1.0, 0.1, 1.0), torchkf.Gaussian(torch.zeros(1), 1.0)
        >>> SimulatedData(walk, prior, observations=1, steps=5).sequences("test").y.shape
        torch.Size([64, 5, 1])
    """

    def __init__(
        self,
        model: StateSpaceModel,
        prior: Gaussian,
        *,
        observations: int,
        steps: int = 100,
        sequences: tuple[int, int, int] = (256, 64, 64),
        complex_data: bool = False,
        times: Tensor | None = None,
        controls: Tensor | None = None,
        batch_size: int = 32,
        seed: int = 0,
        fresh: bool = True,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed, fresh=fresh)
        if isinstance(model.observation, StructuredObservation) or model.recurrent_parts():
            raise InputError("a structured observation or a recurrent part cannot be simulated; use TensorData")
        if model.state_bounds is not None or (model.noise_cross_cov is not None and complex_data):
            raise InputError("a model with state_bounds, or with noise_cross_cov and complex_data, cannot be simulated")
        if prior.flat is not None or prior.mean.ndim > 1:
            raise InputError("prior must be one proper Gaussian, with no batch dimensions")
        self.model, self.prior, self.times, self.controls = model, prior, times, controls
        self.counts, self.steps = split_sizes("sequences", sequences), checks.check_count("steps", steps, 1)
        dtype = prior.mean.dtype.to_complex() if complex_data else prior.mean.dtype
        self.like = prior.mean.new_zeros(checks.check_count("observations", observations, 1), dtype=dtype)

    def make(self, split: Split, generator: torch.Generator) -> Sequences:
        n, m = len(self.prior.mean), len(self.like)
        check_simulation_size(2 * self.counts[split] * self.steps * (n + m), split)
        schedule = Schedule.of_sequence(self.prior.mean, self.steps, self.times, self.controls)
        evolution = Evolution(self.model, schedule, self.prior.mean)
        measurement = Measurement(self.model, schedule, n, self.like, m)
        manifold, count = self.model.state_manifold, self.counts[split]
        first = Gaussian.of(self.prior.mean, self.prior.spread, manifold=manifold)
        if first.spread.size != (size := dimension(manifold, first.mean)):
            raise InputError(f"on this model's manifold the prior's covariance must be {size} x {size}")
        states, readings = [first.sample((count,), generator=generator)], []
        for step in range(self.steps):
            x = states[-1]
            known, sensor = Gaussian.from_variance(x, 0.0), measurement.map.at(step, {})
            reading = Gaussian.of(
                sensor(x), measurement.noise.at(step, known, factored=True), manifold=self.model.observation_manifold
            )
            readings.append(reading.sample(generator=generator))
            if step + 1 < self.steps:
                transition, noise = evolution.at(step, known, factored=True)
                moved = Gaussian.of(transition(x), noise, manifold=manifold)
                if measurement.cross is not None:
                    moved = _given_reading(moved, reading, readings[-1], measurement.cross.at(step))
                states.append(moved.sample(generator=generator))
        return Sequences(torch.stack(readings, 1), self.prior, torch.stack(states, 1), self.times, self.controls)


def _given_reading(moved: Gaussian, reading: Gaussian, drawn: Tensor, cross: Tensor) -> Gaussian:
    """The next state once the observation's noise, with which its own is correlated, has been drawn."""
    gain = cross @ torch.linalg.pinv(reading.spread.matrix, hermitian=True)
    mean, cov = moved.plus(matvec(gain, reading.minus(drawn))), moved.spread.matrix - gain @ cross.mH
    return Gaussian.of(mean, Dense(hermitian(cov)), manifold=moved.manifold)
