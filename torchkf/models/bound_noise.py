"""A model's noise, checked against one call and ready to be read step by step."""

from typing import Any

from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.linalg.basics import hermitian
from torchkf.linalg.covariance import Covariance, Dense, Diagonal, Factor
from torchkf.linalg.tracing import has_values, is_differentiated, on_host
from torchkf.models import checks
from torchkf.models.calls import named_inputs, needs
from torchkf.models.gaussian import Gaussian
from torchkf.models.noise import StoredNoise
from torchkf.models.schedule import STATE, Schedule, Track
from torchkf.models.state_space import is_function


def is_tall(observations: int, states: int) -> bool:
    """Whether an update is cheaper through n x n information than through the m x m innovation covariance."""
    return observations > max(2 * states, 16)


class BoundNoise:
    """The noise of a vector of ``size`` entries with the dtype of ``like``; ``states`` is given for an observation."""

    def __init__(
        self, name: str, part: Any, schedule: Schedule, like: Tensor, size: int | None, states: int | None = None
    ) -> None:
        self.name, self.part, self.schedule, self.like, self.size = name, part, schedule, like, size
        self.owner = STATE if states is None else "y"
        self.states = states
        self.track: Track | None = None  # a stored matrix is as it was given: Hermitian only to a tolerance
        self._hermitian: Track | None = None
        self._factors: Track | None = None
        self.kind: type[Covariance] = Dense
        if isinstance(part, StoredNoise) and type(part).forward is StoredNoise.forward:
            self.kind, part = part.kind, part.values
        elif is_function(part):
            if needs(part).state or needs(part).named:
                return
            constant = self._checked(self.adopt(part()))
            self.kind, part = type(constant), constant.values
        track = schedule.track(name, part, self.kind.event_ndim, like, self.owner, between_steps=states is None)
        covariance = self._fitted(track.values if self.kind is Dense else self.kind(track.values), states)
        self.kind = type(covariance)
        self.track = Track(name, covariance.values, covariance.event_ndim, track.varying)

    def adopt(self, value: Any) -> Covariance:
        """Check a covariance, and hold it as a dense, diagonal or factored one of the right dtype and size."""
        noise = self._fitted(value)
        return Dense(hermitian(noise.values)) if isinstance(noise, Dense) else noise

    def extra(self, value: Any) -> Covariance:
        """`adopt` for a caller's ``extra_noise``, whose values are looked at too."""
        if isinstance(value, int | float):
            value = self.like.new_full((), value)
        if not isinstance(value, Covariance):
            value = checks.conform("extra_noise", checks.as_tensor("extra_noise", value), self.like, self.owner)
            if value.ndim:
                checks.check_shape("extra_noise", value, self.size or "n", self.size or "n")
            if self.schedule.validate:
                checks.check_covariance("extra_noise", value)
        return self.adopt(value)

    def _fitted(self, value: Any, states: int | None = None) -> Covariance:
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
        checks.check_shape(self.name, values, size, size, why=why)
        tall = states is not None and is_tall(values.shape[-1], states)
        if tall and has_values(values) and not is_differentiated(values) and checks.is_diagonal(values):
            return Diagonal(values.diagonal(dim1=-2, dim2=-1))
        return Dense(values)

    def _checked(self, noise: Covariance) -> Covariance:
        if self.schedule.validate and on_host(noise.values) and not isinstance(noise, Factor):
            check = checks.check_covariance if isinstance(noise, Dense) else checks.check_variance
            check(f"the result of {self.name}", noise.values)
        return noise

    def at(self, step: int | None, belief: Gaussian, *, factored: bool, innovation: Tensor | None = None) -> Covariance:
        """This step's covariance. With ``factored``, a stored matrix is factorised once for all steps."""
        if self.track is None:
            wanted = needs(self.part)
            inputs = {**self.schedule.inputs(step, wanted.named), "memory": belief.memory, "innovation": innovation}
            state = [belief.mean] if wanted.state else []
            noise = self.adopt(self.part(*state, **named_inputs(self.name, wanted, inputs)))
            # A factorisation would drop a negative direction in silence, so every matrix bound for one is looked at.
            return self._checked(noise) if factored or (step == 0 and not self.schedule.single) else noise
        if not factored or self.kind is not Dense:
            return self.kind(self._exact().at(step))
        if self._factors is None:
            self._factors = self._exact().map(lambda values: Dense(values).scale)
        return Factor(self._factors.at(step))

    @property
    def is_tall(self) -> bool:
        """Whether this is a stored observation noise that sends the update down the Woodbury path."""
        return self.kind is Diagonal and is_tall(self.size or 0, self.states or 0)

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
