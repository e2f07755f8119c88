"""The paths that take the rest of a sequence in one piece: the compiled kernels and the parallel scan."""

from functools import partial

from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters import compiled
from torchkf.filters.choice import is_sound
from torchkf.filters.forms import named_form
from torchkf.filters.loop import Mode, Tail, record, walk
from torchkf.filters.parallel import run_parallel
from torchkf.filters.readings import Readings, find_gaps
from torchkf.filters.smoothing import filtered, smoothed
from torchkf.filters.stepper import Method, Stepper
from torchkf.linalg.covariance import Dense, Factor
from torchkf.models.bound import linear_system
from torchkf.models.gaussian import Gaussian
from torchkf.models.linear_system import LinearSystem
from torchkf.models.per_step import PerStep
from torchkf.models.schedule import Schedule
from torchkf.models.state_space import StateSpaceModel


def _system(stepper: Stepper, y: Tensor, start: int) -> LinearSystem | None:
    if stepper.structured or stepper.method.robust is not None or stepper.model.recurrent_parts():
        return None
    evolution, measurement = stepper.evolution, stepper.measurement(y)
    if not (evolution.is_linear and measurement.is_linear):
        return None
    return linear_system(evolution, measurement, start, y.shape[-2])


def through_kernel(y: Tensor, mode: Mode, stepper: Stepper, belief: Gaussian, start: int) -> Tail | None:
    """The compiled kernel's result, if one applies. The loop takes over from a breakdown, to mend or explain it."""
    if y.device.type != "cpu" or start + 1 == y.shape[-2] or stepper.structured or y.dtype != belief.mean.dtype:
        return None
    if stepper.measurement(y).noise.is_tall:
        return None
    system, form = _system(stepper, y, start), stepper.form
    if system is None:
        return None
    twin = partial(_twin, form.name, mode)
    outputs = compiled.run_linear(
        system, y[..., start:, :], belief.mean, belief.spread.matrix, form=form.name, mode=mode, twin=twin
    )
    if outputs is None or not is_sound(None, outputs[2]):
        return None
    means, covs, log_likelihood = outputs
    if means is None or covs is None:
        return Tail(None, log_likelihood)
    return Tail(Gaussian.of(means, Factor(covs) if form.factored else Dense(covs), None, belief.memory), log_likelihood)


def through_scan(y: Tensor, mode: Mode, stepper: Stepper, belief: Gaussian, start: int) -> Tail | None:
    if start + 1 == y.shape[-2] or stepper.form.factored:
        return None
    system, y = _system(stepper, y, start), y.narrow(-2, start, y.shape[-2] - start)
    if system is None:
        raise InputError("parallel=True needs a linear model whose parts do not depend on the state or on past data")
    means, covs, log_likelihood = run_parallel(system, y, find_gaps(y, 2, validate=False), belief, mode)
    return Tail(Gaussian.of(means, Dense(covs), None, belief.memory), log_likelihood)


def _twin(
    form: str, mode: Mode, system: LinearSystem, y: Tensor, mean: Tensor, cov: Tensor
) -> tuple[Tensor | None, Tensor | None, Tensor]:
    """What a kernel computes, by the plain loop."""
    parts = {}
    for name, part in system._asdict().items():
        if part is not None:
            axis = -2 if name.endswith("offset") else -3
            parts[name] = part.squeeze(axis) if part.shape[axis] == 1 else PerStep(part)
    stepper = Stepper(StateSpaceModel(**parts), Schedule(y.shape[-2]), mean, Method())
    readings = Readings(y, mean, structured=False, validate=False)
    passed = record(walk(stepper, readings, Gaussian.of(mean, Dense(cov)), named_form(form)), mode)
    if mode == "likelihood":
        return None, None, passed.log_likelihood
    result = filtered(passed) if mode == "filter" else smoothed(stepper, passed, cross_cov=False)
    return result.mean, result.cov, result.log_likelihood
