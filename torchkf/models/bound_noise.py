"""A model's noise, checked against one call and ready to be read step by step."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.linalg.basics import beside, hermitian
from torchkf.linalg.covariance import Covariance, Dense, Diagonal, Factor
from torchkf.linalg.tracing import has_values, is_differentiated, on_host
from torchkf.models import checks
from torchkf.models.calls import named_inputs, needs
from torchkf.models.gaussian import Gaussian
from torchkf.models.noise import StoredNoise
from torchkf.models.parts import is_function
from torchkf.models.schedule import STATE, Schedule, Track

# Matrices are made for all steps at once while that takes no more numbers than this.
MOST_AT_ONCE = 1 << 25
_LARGEST_KEPT = 128


def is_tall(observations: int, states: int) -> bool:
    """Whether an update is cheaper through n x n information than through the m x m innovation covariance."""
    return observations > max(2 * states, 16)


class BoundNoise:
    """The noise of a vector of ``size`` entries with the dtype of ``like``; ``states`` is given for an observation."""

    _regular: bool | None = None

    def __init__(
        self, name: str, part: Any, schedule: Schedule, like: Tensor, size: int | None, states: int | None = None
    ) -> None:
        self.name, self.part, self.schedule, self.like, self.size = name, part, schedule, like, size
        self.owner = STATE if states is None else "y"
        self.states = states
        self.track: Track | None = None  # a stored matrix is as it was given: Hermitian only to a tolerance
        self._hermitian: Track | None = None
        self._factors: tuple[type[Covariance], Track] | None = None
        self.kind: type[Covariance] = Dense
        if isinstance(part, Tensor):
            pass
        elif isinstance(part, StoredNoise) and type(part).forward is StoredNoise.forward:
            self.kind, part = part.kind, part.values
        elif isinstance(part, Covariance):
            constant = self._fitted(part)
            self.kind, part = type(constant), constant.values
        elif is_function(part):
            if needs(part).state or needs(part).named:
                return
            constant = self._checked(self.adopt(part()), may_wait=schedule.waiting)
            self.kind, part = type(constant), constant.values
        track = schedule.track(name, part, self.kind.event_ndim, like, self.owner, between_steps=states is None)
        covariance = self._fitted(track.values if self.kind is Dense else self.kind(track.values), states)
        self.kind = type(covariance)
        self.track = Track(name, covariance.values, covariance.event_ndim, track.varying)

    def adopt(self, value: Any) -> Covariance:
        """Check a covariance, and hold it as a dense, diagonal or factored one of the right dtype and size."""
        noise = self._fitted(value)
        return Dense(hermitian(noise.values)) if isinstance(noise, Dense) else noise

    def _fitted(self, value: Any, states: int | None = None) -> Covariance:
        if isinstance(value, Tensor) and value.ndim:
            return self._fitted_matrix(checks.conform(self.name, value, self.like, self.owner), states)
        if not isinstance(value, Tensor | Covariance):
            value = checks.as_part(self.name, value)
        if isinstance(value, int | float):
            value = self.like.new_full((), value)
        if isinstance(value, Tensor):
            value = Diagonal(value) if value.ndim == 0 else Dense(value)
        if not isinstance(value, Covariance):
            raise InputError(f"{self.name} gave a {type(value).__name__}; expected a covariance")
        if not isinstance(value, Dense | Diagonal):
            value = Factor(value.scale)
        values = checks.conform(self.name, value.values, self.like, self.owner)
        size, why = self.size or "m", f" to match {self.owner}"
        if isinstance(value, Diagonal):
            if values.ndim == 0 or values.shape[-1] == 1:
                values = values.expand(*values.shape[:-1], self.size or 1)
            checks.check_shape(f"the variance of {self.name}", values, size, why=why)
            return Diagonal(values)
        if isinstance(value, Factor):
            checks.check_shape(f"the scale of {self.name}", values, size, "k", why=why)
            return Factor(values)
        return self._fitted_matrix(values, states)

    def _fitted_matrix(self, values: Tensor, states: int | None) -> Covariance:
        size = self.size or "m"
        checks.check_shape(self.name, values, size, size, why=f" to match {self.owner}")
        tall = states is not None and is_tall(values.shape[-1], states) and (self.schedule.waiting or values.is_cpu)
        if tall and has_values(values) and not is_differentiated(values) and checks.is_diagonal(values):
            return Diagonal(values.diagonal(dim1=-2, dim2=-1))
        return Dense(values)

    def _checked(self, noise: Covariance, state: Tensor | None = None, *, may_wait: bool = True) -> Covariance:
        """A function's result. Where its values cannot be looked at, one that is not valid becomes NaN."""
        if not self.schedule.validate or isinstance(noise, Factor):
            return noise
        if on_host(noise.values) or (may_wait and has_values(noise.values)):
            check = checks.check_covariance if isinstance(noise, Dense) else checks.check_variance
            check(f"the result of {self.name}", noise.values)
            return noise
        invalid = checks.is_indefinite(noise.values) if isinstance(noise, Dense) else (noise.variance < 0).any(-1)
        if self.schedule.doubts is not None:
            # What follows from a state that has already broken down is not the function's fault.
            failed = invalid if state is None else invalid & state.isfinite().all(-1)
            fault = "is not positive semi-definite" if isinstance(noise, Dense) else "holds a negative variance"
            self.schedule.doubts.refuse(failed, f"the result of {self.name} {fault} at some step")
        return noise.map(
            lambda values: values.masked_fill(invalid.reshape(*invalid.shape, *[1] * noise.event_ndim), torch.nan)
        )

    def _evaluated(self, step: int | None, belief: Gaussian, innovation: Tensor | None) -> Any:
        wanted = needs(self.part)
        available = {**self.schedule.inputs(step, wanted.named), "memory": belief.memory, "innovation": innovation}
        state, inputs = [belief.mean] if wanted.state else [], named_inputs(self.name, wanted, available)
        try:
            value = self.part(*state, **inputs)
        except RuntimeError as error:
            if any(inputs[key].ndim for key in ("dt", "time") if key in inputs):
                error.add_note(f"{self.name} was given dt and time of shape (..., 1): scale a matrix by dt[..., None]")
            raise
        clocks = {key: inputs[key] for key in ("dt", "time") if key in inputs and inputs[key].ndim}
        if not clocks or not isinstance(value, Tensor) or not value.ndim:
            return value
        clock = next(iter(clocks.values()))
        if value.shape == clock.shape:  # a number for each sequence
            return Diagonal(value)
        # A matrix that lacks the batch of the times has either ignored them, or taken that batch for its rows.
        if value.ndim == clock.ndim:
            deeper = self.part(*state, **inputs | {key: each.unsqueeze(-1) for key, each in clocks.items()})
            if deeper.ndim > value.ndim:
                return deeper
        return value

    def at(self, step: int | None, belief: Gaussian, *, factored: bool, innovation: Tensor | None = None) -> Covariance:
        """This step's covariance. With ``factored``, a stored matrix is factorised once for all steps."""
        if self.track is None:
            noise = self.adopt(self._evaluated(step, belief, innovation))
            return self._checked(noise, belief.mean, may_wait=self.schedule.single)
        if not factored or self.kind is not Dense:
            return self.kind(self._exact().at(step))
        if self._factors is None:
            # A singular matrix that is being differentiated stays whole: its factor has no derivative.
            whole = Dense(self._exact().values).slack is not None
            self._factors = (Dense, self._exact()) if whole else (Factor, self._exact().map(lambda x: Dense(x).scale))
        kind, track = self._factors
        return kind(track.at(step))

    @property
    def number(self) -> float | None:
        """The variance, if this is a small multiple of the identity that was given as a number, and is not negative."""
        given = self.track is not None and not self.track.varying and isinstance(self.part, int | float)
        return self.part if given and self.part >= 0 and (self.size or math.inf) <= _LARGEST_KEPT else None

    @property
    def is_tall(self) -> bool:
        """Whether this is a stored observation noise that sends the update down the Woodbury path."""
        return self.kind is Diagonal and is_tall(self.size or 0, self.states or 0)

    @property
    def is_regular(self) -> bool:
        """Whether this is a stored noise that is seen, once for all steps, to be positive definite."""
        if self._regular is None:
            self._regular = isinstance(self.part, int | float) and self.part >= torch.finfo(self.like.dtype).tiny
            if self._regular:
                return True
            if self.track is not None and self.schedule.may_read(values := self.track.values):
                self._regular = not self.kind(values.detach()).is_singular().any()
        return self._regular

    @property
    def is_exact(self) -> bool:
        """Whether this is a stored noise that is seen to be singular at some step."""
        return not self.is_regular and self.track is not None and self.schedule.may_read(self.track.values)

    def _exact(self) -> Track:
        """The stored values, with a matrix made exactly Hermitian when a step first needs it."""
        assert self.track is not None
        if self._hermitian is None:
            self._hermitian = self.track.map(hermitian) if self.kind is Dense else self.track
        return self._hermitian

    def between(self, start: int, stop: int, *, as_given: bool = False) -> Covariance:
        """A stored noise with a time axis, (..., S, size, size). ``as_given`` leaves any asymmetry to the caller."""
        assert self.track is not None
        return self.kind((self.track if as_given else self._exact()).between(start, stop))

    def batches(self) -> dict[str, tuple[int, ...]]:
        return {} if self.track is None else {self.name: self.track.batch_shape}

    def plus(self, extra: "BoundNoise") -> "BoundNoise":
        """The sum with another process noise: a stored one if both are and it fits, so that the kernels take it."""
        steps = self.schedule.steps
        if self.track is None or extra.track is None or steps is None or self.schedule.streamed:
            return _Summed(self, extra)
        if not (self.track.varying or extra.track.varying):
            summed = added(self.kind(self.track.values), extra.kind(extra.track.values))
            return BoundNoise(self.name, summed, self.schedule, self.like, self.size)
        batch = checks.joint_batch(self.batches() | extra.batches())
        if math.prod(batch) * steps * (self.size or 1) ** 2 > MOST_AT_ONCE:
            return _Summed(self, extra)
        summed = added(self.between(0, steps - 1), extra.between(0, steps - 1))
        noise = copy.copy(self)
        noise.kind, noise.track = type(summed), Track(self.name, summed.values, summed.event_ndim, True)
        noise._hermitian = noise._factors = None
        return noise


class _Summed(BoundNoise):
    """Two noises that are added step by step."""

    def __init__(self, own: BoundNoise, extra: BoundNoise) -> None:
        self.name, self.schedule, self.like, self.size = own.name, own.schedule, own.like, own.size
        self.owner, self.states, self.kind, self.track = own.owner, None, Dense, None
        self.own, self.extra = own, extra

    def at(self, step: int | None, belief: Gaussian, *, factored: bool, innovation: Tensor | None = None) -> Covariance:
        own, extra = (noise.at(step, belief, factored=factored) for noise in (self.own, self.extra))
        return added(own, extra)

    def batches(self) -> dict[str, tuple[int, ...]]:
        return self.own.batches() | self.extra.batches()


def added(first: Covariance, second: Covariance) -> Covariance:
    """The covariance of the sum of two independent vectors."""
    if isinstance(first, Diagonal) and isinstance(second, Diagonal):
        return Diagonal(first.values + second.values)
    if isinstance(first, Dense) or isinstance(second, Dense):
        return Dense(first.matrix + second.matrix)
    return Factor(beside(first.scale, second.scale))
