"""The linear filter and smoother as associative scans: O(log T) rounds of batched operations."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchkf.filters.conditioning import conclude
from torchkf.filters.forms import STANDARD
from torchkf.filters.forms.form import joseph_terms
from torchkf.filters.loop import Mode
from torchkf.filters.rows import Rows, make_rows
from torchkf.filters.strain import faded, inflated
from torchkf.linalg.basics import (
    abs2,
    diagonal,
    hermitian,
    identity,
    joint_shape,
    matvec,
    per_matrix,
    solve_lower,
    with_batch,
)
from torchkf.linalg.cholesky import cholesky
from torchkf.linalg.covariance import Dense
from torchkf.linalg.tracing import on_host
from torchkf.models.gaussian import Gaussian
from torchkf.models.linear_system import LinearSystem

# Matrices (..., T, a, b), with vectors as columns.
Elements = tuple[Tensor, ...]
# The share of its digits that a result must keep for the scan to stand.
_DIGITS_KEPT = 0.5


def run_parallel(
    system: LinearSystem, y: Tensor, present: Tensor | None, prior: Gaussian, mode: Mode
) -> tuple[Tensor, Tensor, Tensor]:
    """Means (..., T, n), covariances (..., T, n, n) and the log-likelihood (...): NaN if digits were lost."""
    steps, n = y.shape[-2], prior.mean.shape[-1]
    offset = prior.mean.new_zeros(1, n) if system.transition_offset is None else system.transition_offset
    # The prior is a step from anywhere: no transition, its mean as the offset and its covariance as the noise.
    F = _after(prior.mean.new_zeros(n, n), system.transition, steps)
    c = _after(prior.mean.unsqueeze(-1), offset.unsqueeze(-1), steps)
    Q = _after(prior.spread.matrix, system.process_noise, steps)
    y = y if system.observation_offset is None else y - system.observation_offset
    rows = make_rows(system.observation, y, Dense(system.observation_noise), present, None, real=not F.is_complex())

    _, mean, cov, _, _ = scan(join_spans, span(F, c, Q, rows))
    predicted_mean = F @ mean.roll(1, -3) + c
    predicted = STANDARD.combine([(F, Dense(cov.roll(1, -3))), (None, Dense(Q))])
    innovation = rows.residual - matvec(rows.jacobian, predicted_mean.squeeze(-1))
    correction = STANDARD.update(predicted, rows.jacobian, rows.noise, innovation)
    correction = correction._replace(log_det=correction.log_det + rows.log_det)
    log_likelihood = conclude(Gaussian.of(predicted_mean.squeeze(-1), predicted), correction, rows.count).log_likelihood
    # Joining long spans can cancel where single steps do not, so each result is held against a single step.
    variance = diagonal(cov).detach().amax(-2, keepdim=True)
    slips = [
        (cov - correction.spread.matrix, (variance.unsqueeze(-1) * variance.unsqueeze(-2)).sqrt()),
        (
            mean - predicted_mean - correction.shift.unsqueeze(-1),
            mean.abs().amax(-3, True) + variance.sqrt().unsqueeze(-1),
        ),
    ]
    tolerance = torch.finfo(mean.dtype).eps ** _DIGITS_KEPT
    lost = [(slip.abs() <= tolerance * size).flatten(-3).all(-1).logical_not() for slip, size in slips]
    if mode == "smooth":
        # Rolling back puts the prior's step, which has no transition, last: there the smoother starts from the filter.
        F, Q, predicted_mean, ahead = (part.roll(-1, -3) for part in (F, Q, predicted_mean, predicted.matrix))
        inverted = Dense(ahead.narrow(-3, 0, steps - 1))
        moments = _by_regression(mean, cov, F, Q, predicted_mean, ahead)
        widths = diagonal(moments[1]).narrow(-2, 0, steps - 1)
        strained = inflated(inverted).any(-1) | faded(cholesky(inverted.values), widths)
        if not on_host(strained) or strained.any():
            *others, cancelled = _by_adjoint(
                mean, cov, F, predicted.matrix, rows._replace(residual=innovation), tolerance
            )
            chosen = per_matrix(strained).unsqueeze(-1)
            moments = tuple(torch.where(chosen, *pair) for pair in zip(others, moments, strict=True))
            lost.append(strained & cancelled)
        mean, cov = moments
    total = log_likelihood.sum(-1)
    return mean.squeeze(-1), cov, torch.where(functools.reduce(torch.logical_or, lost), torch.nan, total)


def _by_regression(
    mean: Tensor, cov: Tensor, F: Tensor, Q: Tensor, predicted_mean: Tensor, predicted_cov: Tensor
) -> Elements:
    """The smoother of Rauch, Tung and Striebel, for predictions that are well conditioned."""
    gain = STANDARD.backward_gain(Dense(cov), F, Dense(Q), Dense(predicted_cov))
    remainder = STANDARD.combine(joseph_terms(Dense(cov), F, Dense(Q), gain)).matrix
    return _backwards(gain, mean - gain @ predicted_mean, remainder)


def _by_adjoint(mean: Tensor, cov: Tensor, F: Tensor, prior_cov: Tensor, rows: Rows, tolerance: float) -> Elements:
    """The smoother of Bryson and Frazier, which inverts no prediction, and whether (...) its subtraction cancelled."""
    H = rows.jacobian
    root = cholesky(H @ prior_cov @ H.mH + rows.noise.matrix)
    seen, whitened = solve_lower(root, H), solve_lower(root, rows.residual.unsqueeze(-1))
    score, curvature = (seen.mH @ whitened).roll(-1, -3), (seen.mH @ seen).roll(-1, -3)
    carry = F.mH - F.mH @ curvature @ prior_cov.roll(-1, -3)
    r, N = _backwards(carry, F.mH @ score, F.mH @ curvature @ F)
    smoothed = hermitian(cov - cov @ N @ cov)
    # N keeps the round-off of the largest terms that it was summed from.
    terms = torch.maximum(diagonal(N), matvec(abs2(carry), diagonal(N).roll(-1, -2))).amax(-2, keepdim=True)
    error = torch.finfo(cov.dtype).eps * matvec(abs2(cov), terms).amax(-2)
    return mean + cov @ r, smoothed, (error <= tolerance * diagonal(smoothed).amax(-2)).all(-1).logical_not()


def _backwards(*elements: Tensor) -> Elements:
    """Solve ``x = gain @ x' + mean`` and ``X = gain @ X' @ gain^H + cov`` from the last step to the first."""
    return tuple(part.flip(-3) for part in scan(_join_backwards, tuple(part.flip(-3) for part in elements))[1:])


def _after(first: Tensor, others: Tensor, steps: int) -> Tensor:
    batch = joint_shape(first.shape[:-2], others.shape[:-3])
    return torch.cat([with_batch(first.unsqueeze(-3), (*batch, 1), 2), with_batch(others, (*batch, steps - 1), 2)], -3)


def span(F: Tensor, c: Tensor, Q: Tensor, rows: Rows) -> Elements:
    """One step given the state x before it: the state after is N(A x + b, C), and x gains information (eta, J)."""
    H = rows.jacobian
    root = cholesky(H @ Q @ H.mH + rows.noise.matrix)
    half_gain, seen = solve_lower(root, H @ Q).mH, solve_lower(root, H @ F)
    whitened = solve_lower(root, rows.residual.unsqueeze(-1) - H @ c)
    A, C, J = torch.broadcast_tensors(F - half_gain @ seen, hermitian(Q - half_gain @ half_gain.mH), seen.mH @ seen)
    b, eta = torch.broadcast_tensors(c + half_gain @ whitened, seen.mH @ whitened)
    return A, b, C, eta, J


def join_spans(earlier: Elements, later: Elements) -> Elements:
    (A1, b1, C1, eta1, J1), (A2, b2, C2, eta2, J2) = earlier, later
    inverse = torch.linalg.inv_ex(identity(C1.shape[-1], C1) + C1 @ J2).inverse
    forward, backward = A2 @ inverse, (inverse @ A1).mH
    return (
        forward @ A1,
        forward @ (b1 + C1 @ eta2) + b2,
        hermitian(forward @ C1 @ A2.mH + C2),
        backward @ (eta2 - J2 @ b1) + eta1,
        hermitian(backward @ J2 @ A1 + J1),
    )


def _join_backwards(later: Elements, earlier: Elements) -> Elements:
    (gain2, mean2, cov2), (gain1, mean1, cov1) = later, earlier
    return gain1 @ gain2, gain1 @ mean2 + mean1, hermitian(gain1 @ cov2 @ gain1.mH + cov1)


def scan(join: Callable[[Elements, Elements], Elements], elements: Elements) -> Elements:
    """All prefixes along the time axis under an associative ``join``, in O(T) work."""
    length = elements[0].shape[-3]
    if length < 2:
        return elements
    pairs = length // 2
    paired = [part.narrow(-3, 0, 2 * pairs).unflatten(-3, (pairs, 2)).unbind(-3) for part in elements]
    evens, odds = (tuple(pair[which] for pair in paired) for which in (0, 1))
    odds = scan(join, join(evens, odds))
    later_evens = _chained(_steps(evens, 1, pairs), _steps(elements, 2 * pairs, length))
    evens = _chained(_steps(evens, 0, 1), join(_steps(odds, 0, (length - 1) // 2), later_evens))
    woven = [torch.stack(pair, -3).flatten(-4, -3) for pair in zip(_steps(evens, 0, pairs), odds, strict=True)]
    return _chained(tuple(woven), _steps(evens, pairs, length - pairs))


def _steps(elements: Elements, start: int, stop: int) -> Elements:
    return tuple(part.narrow(-3, start, stop - start) for part in elements)


def _chained(first: Elements, second: Elements) -> Elements:
    return tuple(torch.cat(pair, -3) for pair in zip(first, second, strict=True))
