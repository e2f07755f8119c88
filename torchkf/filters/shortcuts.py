"""The paths that take the rest of a sequence in one piece: the compiled kernels and the parallel scan."""

from typing import Any

from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters.compiled import eligibility
from torchkf.filters.compiled.derivatives import Outputs
from torchkf.filters.compiled.linear import run_linear
from torchkf.filters.compiled.operands import noise_factors, noise_matrices, nonlinear_parts, square_factor
from torchkf.filters.forms import named_form
from torchkf.filters.linearisation import SigmaPoints
from torchkf.filters.loop import Mode, Tail, record, walk
from torchkf.filters.parallel import run_parallel
from torchkf.filters.readings import Readings, find_gaps
from torchkf.filters.smoothing import filtered, smoothed
from torchkf.filters.stepper import Method, Stepper
from torchkf.linalg.covariance import Dense, Factor
from torchkf.models.bound import linear_system
from torchkf.models.checks import is_finite
from torchkf.models.gaussian import Gaussian
from torchkf.models.linear_system import LinearSystem
from torchkf.models.per_step import PerStep
from torchkf.models.schedule import Schedule
from torchkf.models.state_space import StateSpaceModel


def _is_plain(stepper: Stepper) -> bool:
    """Whether nothing in a step depends on earlier data except through the belief."""
    return not (stepper.structured or stepper.method.robust is not None or stepper.model.recurrent_parts())


def _is_linear(stepper: Stepper, y: Tensor) -> bool:
    return stepper.evolution.is_linear and stepper.measurement(y).is_linear


def through_kernel(y: Tensor, mode: Mode, stepper: Stepper, belief: Gaussian, start: int) -> Tail | None:
    """The compiled kernel's result, if one applies.

    The loop takes over from a breakdown or an infinite datum, to mend or explain it.
    """
    if eligibility.torch_is_watching() or not eligibility.are_plain([y], belief.mean.dtype):
        return None
    if start + 1 == y.shape[-2] or not _is_plain(stepper):
        return None
    run = _linear_kernel if _is_linear(stepper, y) else _nonlinear_kernel
    outputs = run(y, mode, stepper, belief, start)
    if outputs is None or not is_finite(outputs[2]):
        return None
    means, covs, log_likelihood = outputs
    if means is None or covs is None:
        return Tail(None, log_likelihood, sound=True)
    spread = Factor(covs) if stepper.form.factored else Dense(covs)
    return Tail(Gaussian.of(means, spread, None, belief.memory), log_likelihood, sound=True)


def _linear_kernel(y: Tensor, mode: Mode, stepper: Stepper, belief: Gaussian, start: int) -> Outputs | None:
    form, measurement, stop = stepper.form, stepper.measurement(y), y.shape[-2]
    if not eligibility.suits_linear(form.name, y, belief.mean.shape[-1], woodbury=measurement.noise.is_tall):
        return None
    system = linear_system(
        stepper.evolution, measurement, start, stop, noise_factors if form.factored else noise_matrices
    )
    spread = square_factor(belief.spread) if form.factored else belief.spread.matrix

    def twin(system: LinearSystem, y: Tensor, mean: Tensor, cov: Tensor) -> Outputs:
        return _twin(form.name, Method(), mode, system._asdict(), y, mean, cov)

    rest = y.narrow(-2, start, stop - start) if start else y
    return run_linear(system, rest, belief.mean, spread, form=form.name, mode=mode, twin=twin)


def _nonlinear_kernel(y: Tensor, mode: Mode, stepper: Stepper, belief: Gaussian, start: int) -> Outputs | None:
    method, n = stepper.method, belief.mean.shape[-1]
    if stepper.form.name != "standard" or not eligibility.suits_nonlinear(y[..., start:, :], n):
        return None
    parts = nonlinear_parts(stepper.evolution, stepper.measurement(y), start, y.shape[-2])
    if parts is None:
        return None
    functions, inputs = parts
    prior = {"prior_mean": belief.mean.unsqueeze(-2), "prior_cov": belief.spread.matrix.unsqueeze(-3)}
    inputs |= {"y": y[..., start:, :], **prior}
    if isinstance(rule := method.points, SigmaPoints):
        inputs["sigma_constants"] = y.new_tensor([rule.constants(n)])
    if not eligibility.are_plain([*inputs.values(), *(x for f in functions for x in f.inputs.values())], y.dtype):
        return None

    from torchkf.filters.compiled.nonlinear import run_nonlinear  # brings in LLVM

    def twin(named: dict[str, Any]) -> Outputs:
        y, mean, cov = named.pop("y"), named.pop("prior_mean").squeeze(-2), named.pop("prior_cov").squeeze(-3)
        return _twin("standard", method, mode, named, y, mean, cov)

    iterations = method.iterations if "observation" not in inputs else 1
    return run_nonlinear(functions, inputs, iterations=iterations, mode=mode, twin=twin)


def through_scan(y: Tensor, mode: Mode, stepper: Stepper, belief: Gaussian, start: int) -> Tail | None:
    if start + 1 == y.shape[-2] or stepper.form.factored:
        return None
    if not (_is_plain(stepper) and _is_linear(stepper, y)):
        raise InputError("parallel=True needs a linear model whose parts do not depend on the state or on past data")
    system = linear_system(stepper.evolution, stepper.measurement(y), start, y.shape[-2])
    y = y.narrow(-2, start, y.shape[-2] - start)
    means, covs, log_likelihood = run_parallel(
        system, y, find_gaps(y, 2, validate=stepper.schedule.validate), belief, mode
    )
    return Tail(Gaussian.of(means, Dense(covs), None, belief.memory), log_likelihood)


def _twin(
    form: str, method: Method, mode: Mode, parts: dict[str, Any], y: Tensor, mean: Tensor, cov: Tensor
) -> Outputs:
    """What a kernel computes, by the plain loop."""
    parts = dict(parts)
    for name, part in parts.items():
        if isinstance(part, Tensor):
            axis = -2 if name.endswith("offset") else -3
            parts[name] = part.squeeze(axis) if part.shape[axis] == 1 else PerStep(part)
    stepper = Stepper(StateSpaceModel(**parts), Schedule(y.shape[-2]), mean, method)
    readings = Readings(y, mean, structured=False, validate=False)
    passed = record(walk(stepper, readings, Gaussian.of(mean, Dense(cov)), named_form(form)), mode)
    if mode == "likelihood":
        return None, None, passed.log_likelihood
    result = filtered(passed) if mode == "filter" else smoothed(stepper, passed, cross_cov=False)
    return result.mean, result.cov, result.log_likelihood
