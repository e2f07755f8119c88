"""What the classical estimators share: a model checked against its data, and a linear one as plain tensors."""

from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.linalg.basics import joint_shape
from torchkf.models import Gaussian, StateSpaceModel, StructuredObservation
from torchkf.models.bound import Evolution, Measurement, linear_system
from torchkf.models.linear_system import LinearSystem
from torchkf.models.schedule import Schedule


def bind(
    model: StateSpaceModel, y: Tensor, prior: Gaussian, times: Tensor | None, controls: Tensor | None
) -> tuple[Evolution, Measurement]:
    """The model's two halves, checked against these data."""
    if isinstance(model.observation, StructuredObservation):
        raise InputError("a structured observation brings its own noise, and y is not a tensor: give it parameters")
    schedule = Schedule.of_sequence(prior.mean, y.shape[-2], times, controls)
    like = y.to(y.dtype.to_complex()) if prior.mean.is_complex() else y
    return Evolution(model, schedule, prior.mean), Measurement(model, schedule, prior.mean.shape[-1], like, y.shape[-1])


def as_linear(method: str, evolution: Evolution, measurement: Measurement, steps: int) -> LinearSystem:
    """The model's tensors, each with a time axis."""
    if measurement.cross is not None or not (evolution.map.is_flat and measurement.map.is_flat):
        raise InputError(f"{method} takes neither a manifold nor noise_cross_cov: use maximum_likelihood")
    if not (evolution.is_linear and measurement.is_linear):
        raise InputError(f"{method} needs a model of matrices; for functions and modules use maximum_likelihood")
    if steps < 2:
        raise InputError(f"{method} needs at least two steps")
    return linear_system(evolution, measurement, 0, steps)


def pooled(values: Tensor, batch: tuple[int, ...], event_ndim: int) -> Tensor:
    """Sum ``values`` over the batch dimensions that a parameter of shape ``batch`` does not have."""
    event = values.shape[values.ndim - event_ndim :]
    whole = joint_shape(values.shape[: values.ndim - event_ndim], batch)
    return values.expand(*whole, *event).sum_to_size((*batch, *event))
