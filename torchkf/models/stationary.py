"""The distribution that a constant linear model settles to when nothing is observed."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.linalg.basics import hermitian, identity, matvec
from torchkf.linalg.covariance import Dense
from torchkf.linalg.tracing import has_values
from torchkf.models import checks
from torchkf.models.bound import Evolution
from torchkf.models.gaussian import Gaussian
from torchkf.models.parts import OF_PREDICTION
from torchkf.models.per_step import PerStep
from torchkf.models.processes import Process
from torchkf.models.schedule import Schedule
from torchkf.models.state_space import StateSpaceModel

_DOUBLINGS = 60


def stationary(model: StateSpaceModel, dt: Any, diffuse: Any) -> Gaussian:
    if not isinstance(model, StateSpaceModel):
        raise InputError(f"model must be a StateSpaceModel, not {type(model).__name__}")
    parts = model.parts()
    parts.control = parts.state_manifold = None
    state = _a_state(model)
    if dt is None and isinstance(parts.transition, Process):
        dt = 1.0  # the limit is the same for steps of any length
    varying = [each for name in ("transition", "process_noise") for each in _modules(getattr(parts, name))]
    if any(isinstance(each, PerStep) for each in varying):
        raise InputError("a stationary prior needs a transition and a process noise that do not vary in time")
    evolution = Evolution(parts, Schedule.of_step(state, 0, None, dt, None), state)
    if not evolution.is_linear:
        raise InputError("a stationary prior needs a matrix or a process as the transition, and a constant noise")
    F, Q = evolution.map.between(0, 1).squeeze(-3), evolution.noise.between(0, 1).matrix.squeeze(-3)
    unbounded = _unbounded(F, diffuse)
    kept = unbounded.logical_not()
    F, cov = F * (kept.unsqueeze(-1) & kept.unsqueeze(-2)), Dense(Q).keeping(kept).matrix
    mean = state
    if evolution.map.offset is not None:
        offset = (evolution.map.offset.values * kept).unsqueeze(-1)
        mean = matvec(torch.linalg.inv(identity(F.shape[-1], F) - F), offset.squeeze(-1))
    for _ in range(_DOUBLINGS):  # the sum of F^k Q F^kH, twice as long at each turn
        cov, F = cov + F @ cov @ F.mH, F @ F
        if has_values(F) and not F.detach().abs().max() > torch.finfo(F.dtype).tiny ** 0.5:
            break
    flat = torch.diag_embed(unbounded.to(cov.dtype)) if not has_values(F) or unbounded.any() else None
    prior = Gaussian.of(mean, Dense(hermitian(cov)), flat, None, model.state_manifold)
    if parts.typical() is None:  # a model of numbers alone has no precision
        checks.untyped(prior.mean)
    return prior


def _modules(part: Any) -> list[Any]:
    return list(part.modules()) if isinstance(part, torch.nn.Module) else []


def _a_state(model: StateSpaceModel) -> Tensor:
    """Zeros with the size and dtype of the state, as the model's tensors tell them."""
    parts = model.parts()
    like = parts.typical()
    like = torch.zeros((), dtype=torch.float64) if like is None else like
    evolving = [getattr(parts, name) for name in OF_PREDICTION]
    tensors = [
        each for part in evolving for each in ((*part.parameters(), *part.buffers()) if _modules(part) else (part,))
    ]
    is_complex = any(isinstance(each, Tensor) and each.is_complex() for each in tensors)
    return like.new_zeros(
        parts.state_size() or 1, dtype=like.dtype.to_complex() if is_complex else like.dtype.to_real()
    )


def _unbounded(F: Tensor, given: Any) -> Tensor:
    """The states (..., n) that never settle: those given or with a unit root, and all that they drive."""
    n = F.shape[-1]
    chosen = np.isin(np.arange(n), checks.check_indices("diffuse", () if given is None else given, n))
    if not has_values(F):
        return torch.tensor(chosen, device=F.device)
    matrices = F.numpy(force=True).reshape(-1, n, n)
    found = [_unbounded_in(matrix, chosen, torch.finfo(F.dtype).eps) for matrix in matrices]
    return torch.tensor(np.reshape(found, F.shape[:-1]), device=F.device)


def _unbounded_in(F: np.ndarray, chosen: np.ndarray, eps: float) -> np.ndarray:
    reaches = (F != 0) | np.eye(len(F), dtype=bool)  # whether state j drives state i
    for _ in range(len(F).bit_length()):
        reaches = reaches @ reaches
    rooted = chosen.copy()
    for block in np.unique(reaches & reaches.T, axis=0):  # the states that all drive each other
        radius = np.abs(np.linalg.eigvals(F[np.ix_(block, block)].astype(complex))).max()
        # Rounding moves a repeated unit root by a root of the precision.
        if radius > 1 + eps**0.25 and not (reaches @ chosen)[block].any():
            raise InputError(
                f"states {np.flatnonzero(block).tolist()} grow by a factor {radius:.4g} a step, and so have no "
                "stationary distribution: list them in diffuse="
            )
        rooted |= block & (radius > 1 - 8 * len(F) * eps)
    unbounded = reaches @ rooted
    if unbounded.all() and not chosen.any():
        raise InputError("no state of this model is stationary, as all follow a unit root: use Gaussian.diffuse")
    return unbounded
