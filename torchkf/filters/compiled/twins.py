"""What the kernels compute, by the plain loop: for second derivatives, and first ones that a kernel cannot give."""

from typing import Any

from torch import Tensor, nn

from torchkf.filters.compiled.derivatives import Outputs
from torchkf.filters.forms import named_form
from torchkf.filters.loop import Mode, record, walk
from torchkf.filters.readings import Readings
from torchkf.filters.smoothing import filtered, smoothed
from torchkf.filters.stepper import Method, Stepper
from torchkf.linalg.covariance import Dense
from torchkf.models.gaussian import Gaussian
from torchkf.models.linear_system import LinearSystem
from torchkf.models.per_step import PerStep
from torchkf.models.schedule import Schedule
from torchkf.models.state_space import StateSpaceModel


def linear_twin(form: str, mode: Mode, system: LinearSystem, y: Tensor, mean: Tensor, cov: Tensor) -> Outputs:
    return plain_twin(form, Method(), mode, system._asdict(), y, mean, cov)


def plain_twin(
    form: str,
    method: Method,
    mode: Mode,
    parts: dict[str, Any],
    y: Tensor,
    mean: Tensor,
    cov: Tensor,
    keeper: nn.Module | None = None,
) -> Outputs:
    """``keeper`` has the ``remember`` method, if there is one."""
    parts = dict(parts)
    for name, part in parts.items():
        if isinstance(part, Tensor):
            axis = -2 if name.endswith("offset") else -3
            parts[name] = part.squeeze(axis) if part.shape[axis] == 1 else PerStep(part)
    stepper = Stepper(StateSpaceModel(**parts), Schedule(y.shape[-2]), mean, method)
    if keeper is not None:
        stepper._recurrent = [keeper]
    readings = Readings(y, mean, structured=False, validate=False)
    prior = Gaussian.of(mean, Dense(cov), manifold=parts.get("state_manifold"))
    passed = record(walk(stepper, readings, prior, named_form(form)), mode)
    if mode == "likelihood":
        return None, None, passed.log_likelihood
    result = filtered(passed) if mode == "filter" else smoothed(stepper, passed, cross_cov=False)
    return result.mean, result.cov, result.log_likelihood
