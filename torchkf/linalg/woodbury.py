"""The Woodbury identity: conditioning on any number of observations through n x n matrices."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.linalg.basics import abs2, diagonal, identity, log_det_from_lower, matvec, solve_lower, solve_lower_vector
from torchkf.linalg.cholesky import cholesky
from torchkf.linalg.tracing import on_host

_MANY_STATES = 256


class WoodburySolution(NamedTuple):
    """With P = L L^H: the step (P^-1 + J)^-1 b, and a factor of (P^-1 + J)^-1."""

    step: Tensor  # (..., n)
    scale: Tensor  # (..., n, k)
    log_det: Tensor  # (...): log det(I + L^H J L)
    explained: Tensor  # (...): b^H step
    prior_cost: Tensor  # (...): step^H P^-1 step


def solve_by_inverses(cov: Tensor, matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
    """The step, covariance and log-determinant of `solve_woodbury` in a quarter of its operations.

    This inverts P, so it is None unless P is large enough to matter and can be seen to be well conditioned.
    """
    if cov.shape[-1] < _MANY_STATES or not on_host(cov):
        return None
    lower, failure = torch.linalg.cholesky_ex(cov)
    if failure.any():
        return None
    precision = torch.cholesky_inverse(lower)
    if (diagonal(precision) * diagonal(cov)).max() > torch.finfo(cov.dtype).eps ** -0.4:
        return None
    root = cholesky(precision + matrix)
    step = torch.cholesky_solve(vector.unsqueeze(-1), root).squeeze(-1)
    return step, torch.cholesky_inverse(root), log_det_from_lower(lower) + log_det_from_lower(root)


def solve_woodbury(scale: Tensor, matrix: Tensor, vector: Tensor) -> WoodburySolution:
    """Combine a prior factor L (..., n, k) with information J (..., n, n) and b (..., n)."""
    # Working in the prior's whitened frame keeps this valid when the prior is singular.
    inner = cholesky(identity(scale.shape[-1], scale) + scale.mH @ matrix @ scale)
    posterior = solve_lower(inner, scale.mH).mH
    whitened = solve_lower_vector(inner, matvec(scale.mH, vector))
    latent = torch.linalg.solve_triangular(inner.mH, whitened.unsqueeze(-1), upper=True).squeeze(-1)
    explained, prior_cost = abs2(whitened).sum(-1), abs2(latent).sum(-1)
    return WoodburySolution(matvec(scale, latent), posterior, log_det_from_lower(inner), explained, prior_cost)
