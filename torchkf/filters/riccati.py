"""The limit that the filter of a constant linear model settles to."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError, NumericalError
from torchkf.filters.forms import STANDARD
from torchkf.filters.parallel import join_spans, span
from torchkf.filters.rows import Rows
from torchkf.linalg.basics import diagonal, negligible
from torchkf.linalg.cholesky import solve_semidefinite
from torchkf.linalg.covariance import Dense
from torchkf.linalg.tracing import has_values
from torchkf.models import checks
from torchkf.models.bound import Evolution, Measurement, linear_system
from torchkf.models.schedule import Schedule
from torchkf.models.state_space import StateSpaceModel

_DOUBLINGS = 48
_MANIFOLDS = "state_manifold", "observation_manifold"


class SteadyState(NamedTuple):
    """The result of `steady_state`."""

    gain: Tensor  # (..., n, m)
    predicted_cov: Tensor  # (..., n, n), before an update
    filtered_cov: Tensor  # (..., n, n), after it


def steady_state(model: StateSpaceModel, *, dt: Tensor | float | None = None) -> SteadyState:
    """The gain and covariances that a filter of a constant linear model settles to.

    It solves the discrete Riccati equation by doubling the number of steps.

    Args:
        dt: The step, for a continuous-time model.

    Returns:
        `gain` (..., n, m), and `predicted_cov` and `filtered_cov` (..., n, n).

    Raises:
        InputError: The model is not linear and constant.
        NumericalError: A growing state is never observed, so nothing settles.

    Example:
        >>> import torch, torchkf
        >>> torchkf.steady_state(torchkf.StateSpaceModel(torch.eye(1), torch.eye(1), 1.0, 2.0)).gain
        tensor([[0.5000]])
    """
    if not isinstance(model, StateSpaceModel):
        raise InputError(f"model must be a StateSpaceModel, not {type(model).__name__}")
    if not isinstance(model.observation, Tensor) or model.observation.ndim < 2:
        raise InputError("steady_state needs a constant matrix (..., m, n) as the model's observation")
    H = model.observation
    m, n = H.shape[-2:]
    state, schedule = H.new_zeros(n), Schedule.of_step(H, None, None, dt, None)
    angles = [name for name in _MANIFOLDS if (each := getattr(model, name)) is not None and each.only_angles]
    bare = model.replace(control=None, transition_offset=None, observation_offset=None, **dict.fromkeys(angles))
    evolution, measurement = Evolution(bare, schedule, state), Measurement(bare, schedule, n, state, m)
    batches, cross, measurement.cross = evolution.batches() | measurement.batches(), measurement.cross, None
    if not (evolution.is_linear and measurement.is_linear) or model.recurrent_parts():
        raise InputError("steady_state needs a linear model whose parts do not depend on the state")
    checks.joint_batch(batches)
    system = linear_system(evolution, measurement, 0, 2)
    F, Q = system.transition.squeeze(-3), system.process_noise.squeeze(-3)
    R = Dense(system.observation_noise.squeeze(-3))
    if cross is not None:  # the part of the process noise that the observation shows is no noise
        S = cross.at(None)
        shown = solve_semidefinite(R.matrix, S.mH).mH
        F, Q = F - shown @ H, Q - shown @ S.mH
        if has_values(Q) and (torch.linalg.eigvalsh(Q.detach()) < -negligible(Q) * (shown @ S.mH).abs().max()).any():
            raise InputError("noise_cross_cov is too large for the two noises")

    steps = span(F, state.unsqueeze(-1), Q, Rows(H, H.new_zeros(m), R, m))
    for _ in range(_DOUBLINGS):
        before, steps = steps[2], join_spans(steps, steps)
        settled = (diagonal(steps[2] - before).abs() <= negligible(H) * diagonal(steps[2])).all()
        if has_values(settled) and settled:
            break
    predicted = STANDARD.combine([(F, Dense(steps[2])), (None, Dense(Q))])
    gain = solve_semidefinite(predicted.mapped_matrix(H) + R.matrix, H @ predicted.matrix).mH
    if has_values(gain) and not (settled and _is_stable(F - gain @ H @ F)):
        raise NumericalError(
            "no steady state was found: every state that does not decay must be observed, "
            "every state that grows must get process noise, and H Q H^H + R must be positive definite"
        )
    return SteadyState(gain, predicted.matrix, steps[2])


def _is_stable(matrix: Tensor) -> bool:
    return bool(torch.linalg.eigvals(matrix.detach()).abs().max() <= 1 + negligible(matrix) ** 0.5)
