"""The smoother's expectations for EM. Each half of a model is a regression ``target = matrix @ x + noise``."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters import FilterResult
from torchkf.learn.estimators.binding import pooled
from torchkf.linalg import Dense
from torchkf.linalg.basics import hermitian, joint_shape, matvec
from torchkf.linalg.cholesky import solve_semidefinite
from torchkf.models.linear_system import LinearSystem


class Regression(NamedTuple):
    """Second moments (..., T, a, b) of the state x and the residual e under the present matrix.

    Working with residuals spares the cancellation that raw moments suffer when the state is far from zero.
    """

    matrix: Tensor  # (..., S, k, n)
    noise: Tensor  # (..., S, k, k)
    ee: Tensor
    ex: Tensor
    xx: Tensor
    counted: Tensor  # (..., T, 1, 1): 1 for the steps that have data

    def best_change(self, name: str) -> Tensor:
        """The least-squares change (..., 1, k, n) of the matrix."""
        batch = tuple(self.matrix.shape[:-3])
        if self.noise.shape[-3] > 1 or joint_shape(batch, self.noise.shape[:-3]) != batch:
            raise InputError(f"EM can estimate {name} only from steps and sequences that share one noise")
        ex, xx = (self._total(moment, batch) for moment in (self.ex, self.xx))
        return solve_semidefinite(hermitian(xx), ex.mH).mH.resolve_conj()[..., None, :, :]

    def best_noise(self, change: Tensor | None) -> Tensor:
        """The covariance (..., k, k) of the residual once the matrix has changed."""
        ee, batch = self.ee, tuple(self.noise.shape[:-3])
        if change is not None:
            ee = ee - change @ self.ex.mH - self.ex @ change.mH + change @ self.xx @ change.mH
        steps = self._total(torch.ones_like(ee[..., :1, :1]).real, batch)
        average = hermitian(self._total(ee, batch)) / steps.clamp_min(1)
        # A noise that starts at zero stays there, up to a round-off that may be negative.
        return torch.where(steps > 0, _semidefinite(average), self.noise[..., 0, :, :])

    def _total(self, moment: Tensor, batch: tuple[int, ...]) -> Tensor:
        return pooled((moment * self.counted).sum(-3), batch, 2)


def transition_regression(system: LinearSystem, smoothed: FilterResult) -> Regression:
    """For e = x[t+1] - F x[t] - c."""
    assert smoothed.cross_cov is not None
    F, x, P, C = system.transition, smoothed.mean[..., :-1, :], smoothed.cov[..., :-1, :, :], smoothed.cross_cov
    e = smoothed.mean[..., 1:, :] - matvec(F, x) - (0 if system.transition_offset is None else system.transition_offset)
    ex = C.mH - F @ P
    ee = smoothed.cov[..., 1:, :, :] - F @ C - ex @ F.mH
    counted = torch.ones_like(e[..., :1, None].real)
    return Regression(F, system.process_noise, ee + _outer(e, e), ex + _outer(e, x), P + _outer(x, x), counted)


def observation_regression(system: LinearSystem, smoothed: FilterResult, y: Tensor) -> Regression:
    """For e = y - H x - d. A missing entry is filled in from those present; a step with none is left out."""
    H, R = system.observation, system.observation_noise
    x, P = smoothed.mean.to(H.dtype), smoothed.cov.to(H.dtype)
    present = ~y.isnan()
    e = y - matvec(H, x) - (0 if system.observation_offset is None else system.observation_offset)
    e, seen, unexplained = torch.where(present, e, 0), H, torch.zeros_like(R)
    if (present.any(-1) & ~present.all(-1)).any():
        # The noise of the missing entries is `fill` times that of the others, plus a part that nothing shows.
        fill = solve_semidefinite(Dense(R).decoupled(present).matrix, R * present[..., None]).mH
        e, seen, unexplained = matvec(fill, e), fill @ H, R - fill @ R
    ex = -seen @ P
    ee = unexplained - ex @ seen.mH + _outer(e, e)
    counted = present.any(-1)[..., None, None].to(e.real.dtype)
    return Regression(H, R, ee, ex + _outer(e, x), P + _outer(x, x), counted)


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return a[..., :, None] * b.conj()[..., None, :]


def _semidefinite(matrix: Tensor) -> Tensor:
    if not torch.linalg.cholesky_ex(matrix).info.any():
        return matrix
    scale = Dense(matrix).scale
    return hermitian(scale @ scale.mH)
