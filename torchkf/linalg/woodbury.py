"""The Woodbury identity: conditioning on any number of observations through n x n matrices."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.linalg.basics import abs2, identity, log_det_from_lower, matvec, solve_lower, solve_lower_vector
from torchkf.linalg.cholesky import cholesky


class WoodburySolution(NamedTuple):
    """With P = L L^H: the step (P^-1 + J)^-1 b, and a factor of (P^-1 + J)^-1."""

    step: Tensor  # (..., n)
    scale: Tensor  # (..., n, k)
    log_det: Tensor  # (...): log det(I + L^H J L)
    explained: Tensor  # (...): b^H step
    prior_cost: Tensor  # (...): step^H P^-1 step


def solve_woodbury(scale: Tensor, matrix: Tensor, vector: Tensor) -> WoodburySolution:
    """Combine a prior factor L (..., n, k) with information J (..., n, n) and b (..., n)."""
    # Working in the prior's whitened frame keeps this valid when the prior is singular.
    inner = cholesky(identity(scale.shape[-1], scale) + scale.mH @ matrix @ scale)
    posterior = solve_lower(inner, scale.mH).mH
    whitened = solve_lower_vector(inner, matvec(scale.mH, vector))
    latent = torch.linalg.solve_triangular(inner.mH, whitened.unsqueeze(-1), upper=True).squeeze(-1)
    explained, prior_cost = abs2(whitened).sum(-1), abs2(latent).sum(-1)
    return WoodburySolution(matvec(scale, latent), posterior, log_det_from_lower(inner), explained, prior_cost)
