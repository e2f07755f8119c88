"""The likeliest point of a Gaussian inside a box."""

from typing import Any

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.linalg.basics import matvec, negligible
from torchkf.linalg.cholesky import solve_semidefinite
from torchkf.linalg.covariance import Dense
from torchkf.linalg.tracing import has_values, on_host
from torchkf.models import checks


def as_bounds(lower: Any, upper: Any) -> Tensor:
    """Both limits as one tensor (..., 2, n or 1), infinite where there is none."""
    limits = []
    for name, limit, none in (("the lower bound", lower, -torch.inf), ("the upper bound", upper, torch.inf)):
        if isinstance(limit, list | tuple):
            limit = [none if each is None else each for each in limit]
        limits.append(checks.as_tensor(name, none if limit is None else limit))
    checks.joint_batch({"the lower bound": limits[0].shape, "the upper bound": limits[1].shape})
    device = max(limits, key=lambda limit: limit.ndim).device
    low, high = torch.broadcast_tensors(*(torch.atleast_1d(limit.to(device)) for limit in limits))
    if low.is_complex() or high.is_complex() or (has_values(low) and not (low <= high).all()):
        raise InputError("bounds must be real and not NaN, and a lower one must not exceed its upper one")
    return torch.stack([low, high], -2)


def likeliest(mean: Tensor, cov: Tensor, bounds: Tensor) -> Tensor:
    """The point within ``bounds`` that is nearest to ``mean`` in the metric of ``cov``.

    Block pivoting (Judice and Pires 1994) finds the bounds that hold it back, and the last solve is differentiable.
    """
    n = mean.shape[-1]
    if mean.is_complex() or cov.shape[-1] != n:
        raise InputError("bounds need a real state whose covariance has a row for each entry")
    if bounds.shape[-1] not in (1, n):
        raise InputError(f"the bounds have {bounds.shape[-1]} entries; expected {n}, one for each state")
    lower, upper = bounds.to(mean).unbind(-2)
    below, beyond = mean < lower, mean > upper
    if on_host(mean) and not (below | beyond).any():
        return mean

    def pinned() -> tuple[Tensor, Tensor]:
        gap = torch.where(below, lower, torch.where(beyond, upper, mean)) - mean
        pull = solve_semidefinite(Dense(cov).decoupled(below | beyond).matrix, gap.unsqueeze(-1)).squeeze(-1)
        return mean + matvec(cov, pull), pull

    with torch.no_grad():
        slack = negligible(mean) * Dense(cov).variance.sqrt()
        for turn in range(20 * n + 20 if on_host(mean) else 2 * n + 2):
            point, pull = pinned()
            free = (below | beyond).logical_not()
            under, over = free & (point < lower - slack), free & (point > upper + slack)
            wrong = under | over | (below & (pull < 0)) | (beyond & (pull > 0))
            if on_host(mean) and not wrong.any():
                break
            if turn > n:  # changing all at once can go in circles, which changing the first alone cannot
                wrong = wrong & (wrong.cumsum(-1) == 1)
            below, beyond = torch.where(wrong, under, below), torch.where(wrong, over, beyond)
    point = pinned()[0]
    return torch.where(below, lower, torch.where(beyond, upper, point.clamp(lower, upper)))
