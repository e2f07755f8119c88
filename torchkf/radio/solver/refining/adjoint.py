"""The gradients of the trend kernels, written out. The twin is autograd through the core filter.

Autograd keeps about 25 matrices a step for the filter and as many for the smoother. These keep the one that each
returns, and use the structure of the transition.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from torchkf.linalg.basics import hermitian, matvec
from torchkf.radio.kernels.trend import LARGEST_FOR_KERNEL, TrendSteps, filter_steps, smooth_steps


def _forwards(rows: Tensor, transitions: TrendSteps, dt: Tensor) -> Tensor:
    """The transition times ``rows`` (..., n, any)."""
    return rows.index_add(-2, transitions.drifting, rows[..., transitions.extra.shape[-1] :, :] * dt[..., None, None])


def _backwards(rows: Tensor, transitions: TrendSteps, dt: Tensor) -> Tensor:
    """Its transpose times ``rows`` (n, any)."""
    rows = rows.clone(memory_format=torch.contiguous_format)
    rows[transitions.extra.shape[-1] :] += rows[transitions.drifting] * dt
    return rows


def _time_powers(dt: Tensor) -> Tensor:
    return torch.stack([dt, dt**2, dt**3], -1)


def _predicted(covs: Tensor, transitions: TrendSteps) -> tuple[Tensor, Tensor]:
    """F P and F P F^T + Q, for covariances (step, n, n)."""
    cross = _forwards(covs, transitions, transitions.dt)
    predicted = _forwards(cross.mT, transitions, transitions.dt) + torch.tensordot(
        _time_powers(transitions.dt), transitions.powers, 1
    )
    predicted.diagonal(dim1=-2, dim2=-1)[:, : transitions.extra.shape[-1]] += transitions.extra
    return cross, predicted


def _smooth_by_library(means: Tensor, covs: Tensor, transitions: TrendSteps, mean: Tensor, cov: Tensor) -> None:
    """`smooth_steps` by torch's blocked products."""
    for t in reversed(range(len(means))):
        if transitions.dt[t] > 0:
            (cross,), (predicted,) = _predicted(covs[t : t + 1], transitions.during(t, t + 1))
            gain = torch.cholesky_solve(cross, torch.linalg.cholesky_ex(predicted)[0])  # transposed
            mean = means[t] + (mean - _forwards(means[t, :, None], transitions, transitions.dt[t])[:, 0]) @ gain
            cov = hermitian(torch.addmm(covs[t], gain.mT, (cov - predicted) @ gain))
        means[t], covs[t] = mean, cov


class TrendFilter(torch.autograd.Function):
    """`filter_steps`, with each step's log-likelihood apart from its evidence's own misfit and log-determinant."""

    @staticmethod
    def forward(
        ctx: Any,
        mean: Tensor,
        cov: Tensor,
        powers: Tensor,
        matrix: Tensor,
        vector: Tensor,
        at: Tensor,
        transitions: TrendSteps,
    ) -> tuple[Tensor, Tensor, Tensor]:
        means, covs, predicted, log_det = filter_steps(mean, cov, transitions, matrix, vector, at)
        found = means[:, : at.shape[-1]]
        move = found - at
        # At the optimum the prior pulls as hard as the data do, which gives its share of the cost.
        pull = vector - matvec(matrix, move)
        cost = (pull * (found - predicted) - move * (vector + pull)).sum(-1) + log_det
        ctx.save_for_backward(cov, covs, matrix, move, pull)
        ctx.transitions = transitions
        return means, covs, -cost / 2

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_means: Tensor, by_covs: Tensor, by_score: Tensor) -> tuple[Tensor | None, ...]:
        (first, covs, matrix, move, pull), transitions = ctx.saved_tensors, ctx.transitions
        k, n = matrix.shape[-1], covs.shape[-1]
        predicted = _predicted(torch.cat([first[None], covs[:-1]]), transitions)[1]
        # The first k columns of A = I - P J, found as P over its prediction so that nothing cancels.
        shrunk = covs[:, :k] - pad(predicted[:, :k, k:], (k, 0))
        columns = torch.cholesky_solve(shrunk, torch.linalg.cholesky_ex(predicted[:, :k, :k])[0]).mT
        curvature = pull[:, :, None] * pull[:, None] - matrix @ columns[:, :k]
        by_mean, by_cov = covs.new_zeros(n), covs.new_zeros(n, n)
        by_noise, by_matrix, by_vector = torch.empty_like(covs), torch.zeros_like(matrix), torch.empty_like(pull)
        for t in reversed(range(len(covs))):
            by_mean, by_cov, A, own = by_mean + by_means[t], by_cov + by_covs[t], columns[t], covs[t, :k]
            seen, score = own @ by_mean, by_score[t]
            by_vector[t] = seen + score * move[t]
            if ctx.needs_input_grad[3]:
                by_matrix[t] = -own @ by_cov @ own.mT - torch.outer(seen + score / 2 * move[t], move[t])
                by_matrix[t] -= score / 2 * own[:, :k]
            by_mean = torch.cat([by_mean @ A, by_mean[k:]])
            by_cov = torch.cat([by_cov @ A, by_cov[:, k:]], 1)
            by_cov = torch.cat([A.mT @ by_cov, by_cov[k:]])
            by_cov[:, :k] += torch.outer(by_mean, pull[t])
            by_cov[:k, :k] += score / 2 * curvature[t]
            by_mean[:k] += score * pull[t]
            by_noise[t] = by_cov = hermitian(by_cov)
            by_mean = _backwards(by_mean[:, None], transitions, transitions.dt[t])[:, 0]
            by_cov = _backwards(_backwards(by_cov, transitions, transitions.dt[t]).mT, transitions, transitions.dt[t])
        by_powers = torch.tensordot(_time_powers(transitions.dt).mT, by_noise, 1)
        return by_mean, by_cov, by_powers, hermitian(by_matrix), by_vector, None, None


class TrendSmoother(torch.autograd.Function):
    """`smooth_steps`, out of place."""

    @staticmethod
    def forward(
        ctx: Any, means: Tensor, covs: Tensor, powers: Tensor, mean: Tensor, cov: Tensor, transitions: TrendSteps
    ) -> tuple[Tensor, Tensor]:
        smoothed = means.clone(), covs.clone()
        (smooth_steps if len(mean) <= LARGEST_FOR_KERNEL else _smooth_by_library)(*smoothed, transitions, mean, cov)
        ctx.save_for_backward(means, covs, mean, cov, *smoothed)
        ctx.transitions = transitions
        return smoothed

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_means: Tensor, by_covs: Tensor) -> tuple[Tensor | None, ...]:
        (means, covs, mean, cov, smoothed_means, smoothed_covs), transitions = ctx.saved_tensors, ctx.transitions
        cross, predicted = _predicted(covs, transitions)
        lower = torch.linalg.cholesky_ex(predicted)[0]
        gains = torch.cholesky_solve(cross, lower)  # transposed
        news = (
            torch.cat([smoothed_means[1:], mean[None]])
            - _forwards(means[..., None], transitions, transitions.dt)[..., 0]
        )
        narrowing = torch.cat([smoothed_covs[1:], cov[None]]) - predicted
        by_mean, by_cov = torch.zeros_like(mean), torch.zeros_like(cov)
        by_filtered_means, (by_filtered_covs, by_noise) = torch.empty_like(means), covs.new_empty(2, *covs.shape)
        for t, (G, dt) in enumerate(zip(gains, transitions.dt, strict=True)):
            by_mean, by_cov = by_mean + by_means[t], hermitian(by_cov + by_covs[t])
            half = G @ by_cov
            by_cross = torch.cholesky_solve(torch.outer(news[t], by_mean) + 2 * narrowing[t] @ half, lower[t])
            later_mean, later_cov = G @ by_mean, half @ G.mT
            by_noise[t] = -hermitian(later_cov + by_cross @ G.mT)
            by_filtered_means[t] = by_mean - _backwards(later_mean[:, None], transitions, dt)[:, 0]
            through = _backwards(by_cross + _backwards(by_noise[t], transitions, dt).mT, transitions, dt)
            by_filtered_covs[t] = by_cov + hermitian(through)
            by_mean, by_cov = later_mean, later_cov
        by_powers = torch.tensordot(_time_powers(transitions.dt).mT, by_noise, 1)
        return by_filtered_means, by_filtered_covs, by_powers, by_mean, by_cov, None
