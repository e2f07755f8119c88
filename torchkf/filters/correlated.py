"""Process noise w that is correlated with the observation noise v of the step that it leaves.

With J = Cov(w, v) Cov(v)^-1, the part w - J v is independent of v, and v is the observation's residual. So the
step is an ordinary one, with ``J (y - h(x))`` added to its transition and ``J Cov(v, w)`` taken from its noise.
A belief carries those terms in its memory from an update to the next prediction.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters.linearisation import Linearisation
from torchkf.linalg.basics import (
    as_matrix,
    diagonal,
    hermitian,
    joint_shape,
    matvec,
    negligible,
    per_matrix,
    safe_sqrt,
    with_batch,
)
from torchkf.linalg.cholesky import solve_semidefinite
from torchkf.linalg.covariance import Covariance, Dense
from torchkf.linalg.tracing import has_values, on_host
from torchkf.models import checks
from torchkf.models.belief_batch import CORRELATION
from torchkf.models.bound import BoundMap, Evolution, Measurement
from torchkf.models.calls import named_inputs, needs
from torchkf.models.doubts import Doubts
from torchkf.models.gaussian import Gaussian
from torchkf.models.manifold import difference, plus
from torchkf.models.parts import NAMES, Parts
from torchkf.models.per_step import PerStep
from torchkf.models.schedule import Track

if TYPE_CHECKING:
    from torchkf.filters.stepper import Reading, Stepper

# Given the state x, w has the mean push + slope (x - anchor), and its covariance is less by `explained`.
_PUSH, _SLOPE, _ANCHOR, _EXPLAINED = _KEYS = [CORRELATION + name for name in ("push", "slope", "anchor", "explained")]
# With sample points, what the slope leaves of that mean, in the points' own coordinates.
_CURVATURE = CORRELATION + "curvature"
_TOO_LARGE = "noise_cross_cov is too large for the two noises: [[Q, S], [S^H, R]] must be positive semi-definite"


def remembered(
    stepper: Stepper, belief: Gaussian, reading: Reading, step: int | None, noise: Covariance, weights: Tensor | None
) -> Gaussian:
    """The updated ``belief``, with what this step's data say of the coming process noise."""
    measurement = stepper.measurement(reading.y)
    assert measurement.cross is not None
    if reading.y.dtype != belief.mean.dtype:
        raise InputError("noise_cross_cov needs the state and the data to be both real or both complex")
    value, H, curvature = stepper.affine(measurement.map.at(step, belief.memory), belief)
    residual, known = difference(measurement.manifold, reading.y, value, reading.present)
    if weights is not None:
        known = weights > 0 if known is None else known & (weights > 0)
    J, explained = _regression(measurement.cross.at(step), noise, known, stepper.schedule.doubts)
    if weights is not None:
        J = J * safe_sqrt(weights).unsqueeze(-2)
    push, slope = matvec(J, residual), -J @ (H if known is None else torch.where(known.unsqueeze(-1), H, 0))
    memory = dict(belief.memory)
    if _PUSH in memory:  # another sensor has been read at this step
        push, slope, explained = push + _pushed(belief), slope + memory[_SLOPE], explained + memory[_EXPLAINED]
    if (earlier := memory.pop(_CURVATURE, None)) is not None:  # its points have moved since, so it is only noise
        explained = explained - earlier @ earlier.mH
    batch = joint_shape(belief.mean.shape[:-1], push.shape[:-1], slope.shape[:-2], explained.shape[:-2])
    terms = (push, 1), (slope, 2), (belief.mean, 1), (explained, 2)
    kept = {key: with_batch(term, batch, ndim) for key, (term, ndim) in zip(_KEYS, terms, strict=True)}
    if curvature is not None:
        kept[_CURVATURE] = with_batch(-J @ curvature, batch, 2)
    mean = with_batch(belief.mean, batch, 1)
    return Gaussian.of(mean, belief.spread, belief.flat, {**memory, **kept}, belief.manifold)


def is_pending(belief: Gaussian) -> bool:
    return _PUSH in belief.memory


def conditioned(
    belief: Gaussian, linear: Linearisation, noise: Covariance, moving: Tensor | None, doubts: Doubts | None
) -> tuple[Linearisation, Covariance, Mapping[str, Tensor]]:
    """The transition and its noise given what `remembered` kept, and the memory without that."""
    slope = belief.memory[_SLOPE]
    jacobian = as_matrix(linear.jacobian, slope.shape[-1]) + (slope if linear.frame is None else slope @ linear.frame)
    explained, curvature = belief.memory[_EXPLAINED], belief.memory.get(_CURVATURE)
    if curvature is not None and linear.frame is not None and curvature.shape[-1] == jacobian.shape[-1]:
        jacobian = jacobian + curvature
    elif curvature is not None:
        explained = explained - curvature @ curvature.mH
    linear = linear._replace(value=plus(belief.manifold, linear.value, _pushed(belief)), jacobian=jacobian)
    left = _left(noise.matrix, explained if moving is None else explained * per_matrix(moving), doubts)
    return linear, Dense(left), {key: value for key, value in belief.memory.items() if not key.startswith(CORRELATION)}


def _pushed(belief: Gaussian) -> Tensor:
    return belief.memory[_PUSH] - matvec(belief.memory[_SLOPE], belief.minus(belief.memory[_ANCHOR]))


def _regression(S: Tensor, R: Covariance, known: Tensor | None, doubts: Doubts | None) -> tuple[Tensor, Tensor]:
    """J, and the covariance that it explains, from the entries that are ``known``."""
    if known is not None:
        S, R = torch.where(known.unsqueeze(-2), S, 0), R.decoupled(known)
    J = solve_semidefinite(R.matrix, S.mH).mH
    if doubts is not None:
        doubts.refuse((J @ R.matrix - S).abs() > 1e-3 * (J.abs() @ R.matrix.abs() + S.abs()), _TOO_LARGE)
    return J, hermitian(J @ S.mH)


def _left(Q: Tensor, explained: Tensor, doubts: Doubts | None) -> Tensor:
    left = Q - explained
    if doubts is not None and has_values(left):
        doubts.refuse(checks.is_indefinite(left, diagonal(Q)) & left.detach().sum((-2, -1)).isfinite(), _TOO_LARGE)
    # In a model with one source of noise nothing is left but round-off, which may be negative.
    spent = diagonal(left) <= negligible(Q) * diagonal(Q)
    return left - left.detach() * (spent.unsqueeze(-1) | spent.unsqueeze(-2))


def decorrelated(stepper: Stepper, y: Tensor) -> Stepper | None:
    """The stepper of an ordinary model with the same posterior given ``y``, for the paths that take it in one piece."""
    evolution, measurement, steps = stepper.evolution, stepper.measurement(y), y.shape[-2]
    if measurement.cross is None:
        return stepper
    if not _can_fold(stepper, evolution, measurement, y):
        return None
    doubts, moves = stepper.schedule.doubts, steps - 1
    y = y.narrow(-2, 0, moves)
    known = None if on_host(y) and checks.is_finite(y) else y.isnan().logical_not()
    if stepper.schedule.active is not None:  # a sequence's last observation drives nothing
        known = y.isnan().logical_not() & stepper.schedule.active.narrow(-1, 1, moves).unsqueeze(-1)
    S, R = measurement.cross.between(0, moves), measurement.noise.between(0, moves)
    J, explained = _regression(S, R, known, doubts)
    offset = measurement.map.offset_between(0, moves)
    y = y if offset is None else y - offset
    push, own = matvec(J, y if known is None else torch.where(known, y, 0)), evolution.offset_between(0, moves)
    schedule = stepper.schedule._replace(first=None, extra_noise=None, active=None)
    transition: Any
    if evolution.map.matrix is not None and measurement.map.matrix is not None:
        transition = _per_step(evolution.map.between(0, moves) - J @ measurement.map.between(0, moves))
    else:
        transition, inputs = _composed(evolution.map, measurement.map, J, moves)
        schedule = schedule._replace(control=Track("controls", inputs, 1, True))
    parts = Parts(dict.fromkeys(NAMES) | {"transition": transition})
    parts.transition_offset = PerStep(push if own is None else push + own)
    parts.process_noise = _per_step(_left(evolution.noise.between(0, moves).matrix, explained, doubts))
    plain = copy.copy(measurement)
    plain.cross = None
    return stepper.with_halves(Evolution(parts, schedule, stepper.state), plain)


def _can_fold(stepper: Stepper, evolution: Evolution, measurement: Measurement, y: Tensor) -> bool:
    if evolution.process is not None or evolution.noise.track is None or measurement.noise.track is None:
        return False
    if stepper.method.robust is not None or stepper.model.recurrent_parts():
        return False
    if y.shape[-2] < 2 or y.dtype != stepper.state.dtype or not measurement.map.is_flat:
        return False
    functions = [bound.part for bound in (evolution.map, measurement.map) if bound.matrix is None]
    return not any(hasattr(part, "jacobian") or {"step", "memory"} & {*needs(part).named} for part in functions)


def _per_step(matrices: Tensor) -> Tensor | PerStep:
    return matrices.squeeze(-3) if matrices.shape[-3] == 1 else PerStep(matrices)


def _composed(f: BoundMap, h: BoundMap, J: Tensor, moves: int) -> tuple[Callable[..., Tensor], Tensor]:
    """``f(x) - J h(x)`` as one function, whose control input holds J, any matrices, and the model's own input."""
    given = {"J": J} | {bound.name: bound.between(0, moves) for bound in (f, h) if bound.matrix is not None}
    if f.schedule.control is not None:
        given["control"] = f.schedule.control.between(0, moves).unsqueeze(-1)
    batch = joint_shape((moves,), *(matrix.shape[:-2] for matrix in given.values()))
    shapes = {name: tuple(matrix.shape[-2:]) for name, matrix in given.items()}

    def transition(x: Tensor, control: Tensor, dt: Tensor | None = None, time: Tensor | None = None) -> Tensor:
        pieces = control.split([rows * columns for rows, columns in shapes.values()], -1)
        now = {name: piece.unflatten(-1, shape) for (name, shape), piece in zip(shapes.items(), pieces, strict=True)}
        inputs = {"time": time, "control": now["control"].squeeze(-1) if "control" in now else None}

        def applied(bound: BoundMap, **more: Tensor | None) -> Tensor:
            if bound.matrix is not None:
                return (now[bound.name] * x.unsqueeze(-2)).sum(-1)
            return bound.part(x, **named_inputs(bound.name, needs(bound.part), inputs | more))

        return applied(f, dt=dt) - (now["J"] * applied(h).unsqueeze(-2)).sum(-1)

    return transition, torch.cat([with_batch(matrix.flatten(-2), batch, 1) for matrix in given.values()], -1)
