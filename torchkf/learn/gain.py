"""A filter that learns its gain, in the manner of KalmanNet (Revach et al. 2022): the baseline for the hybrids."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchkf._support.errors import InputError
from torchkf.filters import Filter
from torchkf.filters.backward import Prediction, Reversal
from torchkf.filters.linearisation import Linearisation
from torchkf.filters.stepper import Method, Reading, Stepper
from torchkf.linalg import Diagonal
from torchkf.linalg.basics import matvec
from torchkf.models import Gaussian, StateSpaceModel, StructuredObservation, Update, checks
from torchkf.models.learnable.network import recur, zero_linear
from torchkf.models.schedule import Schedule

_HIDDEN, _MEAN, _Y, _MOVE, _UPDATE = (f"gain/{name}" for name in ("hidden", "mean", "y", "move", "update"))
_NO_COVARIANCE = "a learned-gain filter has no covariance, and so cannot smooth, sample or give a likelihood"


class LearnedGainFilter(Filter):
    """``x = f(x) + K (y - h(f(x)))``, where a recurrent network adds to a constant gain at every step.

    The network sees the innovation, the change in y, and the last step's change and update of the state. The
    model's noises are not used, and covariances and likelihoods are NaN. Untrained, it is the constant-gain filter.

    Args:
        model: Real, with any transition and an observation that gives a tensor.
        gain: The constant gain (n, m).
        hidden: Size of the recurrent state.
        scale: A typical innovation, in which unit the network sees its inputs.
    """

    gain: Tensor

    def __init__(self, model: StateSpaceModel, gain: Tensor, *, hidden: int = 48, scale: float = 1.0) -> None:
        super().__init__(model, Method(), "standard", validate=False)
        if checks.as_tensor("gain", gain).ndim != 2 or gain.is_complex():
            raise InputError(f"gain must be a real matrix (n, m), not {gain.dtype} {tuple(gain.shape)}")
        if isinstance(model.observation, StructuredObservation) or model.recurrent_parts():
            raise InputError("a learned-gain filter takes neither a structured observation nor recurrent parts")
        for name in ("state_manifold", "observation_manifold", "state_bounds"):
            if getattr(model, name) is not None:
                raise InputError(f"a learned-gain filter takes no model with {name}")
        self.register_buffer("gain", gain.detach().clone())
        self.scale = checks.check_positive("scale", scale)
        self.encode = nn.Linear(2 * sum(gain.shape), checks.check_count("hidden", hidden, 1))
        self.cell = nn.GRUCell(hidden, hidden)
        self.decode = nn.Sequential(nn.Linear(hidden, hidden), nn.SiLU(), zero_linear(hidden, gain.numel()))

    def log_likelihood(self, y: Any, prior: Gaussian, *, times: Any = None, controls: Any = None, **_: Any) -> Tensor:
        raise InputError(_NO_COVARIANCE)

    def _stepper(self, schedule: Schedule, state: Tensor) -> Stepper:
        return _GainStepper(self, schedule, state)

    def _update(self, belief: Gaussian, y: Tensor, innovation: Tensor) -> Gaussian:
        mean, memory = belief.mean.expand(*innovation.shape[:-1], -1), belief.memory
        checks.check_shape("gain", self.gain, mean.shape[-1], y.shape[-1])
        past = [memory.get(key, torch.zeros_like(mean)) for key in (_MOVE, _UPDATE)]
        features = torch.asinh(torch.cat([innovation, y - memory.get(_Y, y), *past], -1) / self.scale)
        encoded = silu(self.encode(features.to(self.encode.weight.dtype)))
        hidden = recur(self.cell, encoded, memory.get(_HIDDEN, torch.zeros_like(encoded)))
        update = matvec((self.gain + self.decode(hidden).unflatten(-1, self.gain.shape)).to(mean.dtype), innovation)
        moved = mean + update
        kept = {_HIDDEN: hidden, _MEAN: moved, _Y: y, _MOVE: moved - memory.get(_MEAN, mean), _UPDATE: update}
        return Gaussian.of(moved, _unknown(mean), None, {**memory, **kept})


class _GainStepper(Stepper):
    def __init__(self, owner: LearnedGainFilter, schedule: Schedule, state: Tensor) -> None:
        super().__init__(owner.model, schedule, state, owner.method)
        self.owner = owner

    def predict(self, belief: Gaussian, step: int | None) -> Prediction:
        transition, noise = self.evolution.at(step, belief, factored=False)
        predicted = Gaussian.of(transition(belief.mean), _unknown(belief.mean), None, belief.memory)
        unused = Linearisation(predicted.mean, predicted.spread.values, predicted.spread)
        return Prediction(predicted, belief, unused, noise, self.form)

    def reverse(self, prediction: Prediction) -> Reversal:
        raise InputError(_NO_COVARIANCE)

    def assimilate(self, belief: Gaussian, reading: Reading, step: int | None) -> Update:
        if reading.y.is_complex():
            raise InputError("a learned-gain filter takes real data only")
        expected = self.measurement(reading.y).map.at(step, belief.memory)(belief.mean)
        y = torch.where(reading.y.isnan(), expected, reading.y)
        undefined = y.new_full(y.shape[:-1], torch.nan)
        count = (~reading.y.isnan()).sum(-1).to(y.dtype)
        return Update(belief, self.owner._update(belief, y, y - expected), undefined, undefined, count, y - expected)


def _unknown(mean: Tensor) -> Diagonal:
    return Diagonal(mean.new_full(mean.shape[-1:], torch.nan))
