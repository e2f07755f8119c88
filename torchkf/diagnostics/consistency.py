"""Innovations, and the statistics that test a filter against its own claims."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters import Filter, FilterResult
from torchkf.linalg.basics import abs2, identity, per_matrix, solve_lower_vector, stack_steps
from torchkf.linalg.cholesky import cholesky, solve_semidefinite
from torchkf.linalg.covariance import Dense
from torchkf.linalg.elimination import product_without_noise
from torchkf.linalg.orthogonal import independent_rows, triangularise
from torchkf.linalg.precision import in_full_precision
from torchkf.linalg.tracing import has_values
from torchkf.models import Gaussian, Update, checks


class Innovations(NamedTuple):
    """One-step prediction errors. They are NaN where the datum is missing or its prediction still diffuse."""

    residual: Tensor  # (..., T, m)
    cov: Tensor  # (..., T, m, m)
    standardised: Tensor  # (..., T, m): each entry given those before it, so independent and of unit variance


class Whiteness(NamedTuple):
    """The result of `whiteness`."""

    statistic: Tensor  # (..., m): Ljung and Box's
    p_value: Tensor  # (..., m): small when the series is correlated in time
    autocorrelation: Tensor  # (..., lags, m)


@in_full_precision
def innovations(
    kf: Filter,
    y: Tensor,
    prior: Gaussian,
    *,
    times: Tensor | None = None,
    controls: Tensor | None = None,
    **inputs: Any,
) -> Innovations:
    """Run the filter and collect its innovations. This forms m x m matrices; `nis` does not.

    The arguments are those of `Filter.steps`.

    Returns:
        ``residual`` (..., T, m), its ``cov`` (..., T, m, m), and the ``standardised`` residual.

    Raises:
        InputError: The observation is structured, or changes in size.
    """
    updates = list(kf.steps(y, prior, times=times, controls=controls, **inputs))
    if len({None if each.innovation is None else each.innovation.shape[-1] for each in updates}) > 1:
        raise InputError("innovations need observations of one size, with NaN for a missing entry: or use nis()")
    residual, cov, standardised = zip(*map(_step, updates), strict=True)
    return Innovations(stack_steps(residual, 1), stack_steps(cov, 2), stack_steps(standardised, 1))


def _step(update: Update) -> tuple[Tensor, Tensor, Tensor]:
    if update.expected is None or update.innovation is None:
        raise InputError("a structured observation has no innovations entry by entry: use nis()")
    present, cov, H = update.equations[1], update.expected.cov, update.expected.jacobian
    usable = torch.ones_like(update.innovation, dtype=torch.bool) if present is None else present
    if update.prior.flat is not None:
        usable = usable & (product_without_noise(H, update.prior.flat.to(H.dtype)) == 0).all(-1)
    residual = torch.where(usable, update.innovation, 0)
    standardised = solve_lower_vector(cholesky(Dense(cov).decoupled(usable).matrix), residual)
    return torch.where(usable, residual, torch.nan), cov, torch.where(usable, standardised, torch.nan)


def nis(
    kf: Filter, y: Any, prior: Gaussian, *, times: Tensor | None = None, controls: Tensor | None = None, **inputs: Any
) -> Tensor:
    """The normalised innovation squared per datum (..., T). It averages 1, and is NaN at a step with no data."""
    updates = kf.steps(y, prior, times=times, controls=controls, **inputs)
    return stack_steps(
        [torch.where(each.count > 0, each.nis / each.count.clamp_min(1), torch.nan) for each in updates], 0
    )


@in_full_precision
def nees(estimate: FilterResult | Gaussian, truth: Tensor) -> Tensor:
    """The normalised estimation error squared ``e^H P^-1 e`` (..., T), which averages n for a full-rank P.

    On a manifold the error is the deviation of the truth from the mean.

    Example:
        >>> import torchkf
        >>> torchkf.diagnostics.nees(torchkf.Gaussian([0, 0], 4), [2, 4])
        tensor(5., dtype=torch.float64)
    """
    truth = checks.conform("truth", checks.as_tensor("truth", truth), estimate.mean, "the estimate")
    checks.check_shape("truth", truth, estimate.mean.shape[-1])
    checks.joint_batch({"truth": truth.shape[:-1], "the estimate": estimate.mean.shape[:-1]})
    # From the factor, since the covariance of an ill-conditioned estimate need not survive rounding.
    lower, error = (
        triangularise(estimate.scale),
        (estimate.states if isinstance(estimate, FilterResult) else estimate).minus(truth),
    )
    sound = independent_rows(lower).all(-1)
    whitened = solve_lower_vector(torch.where(per_matrix(sound), lower, identity(lower.shape[-1], lower)), error)
    if has_values(sound) and sound.all():
        return abs2(whitened).sum(-1)
    in_range = (error.conj() * solve_semidefinite(lower @ lower.mH, error.unsqueeze(-1)).squeeze(-1)).real.sum(-1)
    return torch.where(
        sound, abs2(whitened).sum(-1), torch.where(lower.isfinite().all(-1).all(-1), in_range, torch.nan)
    )


def whiteness(series: Tensor | Innovations, *, lags: int = 10) -> Whiteness:
    """The Ljung-Box test on each column of ``series`` (..., T, m), or on standardised innovations. NaN is a gap.

    Returns:
        The ``statistic`` and ``p_value`` (..., m), and the ``autocorrelation`` (..., lags, m).

    Raises:
        InputError: There are no more steps than ``lags``.
    """
    series = checks.as_tensor("series", series.standardised if isinstance(series, Innovations) else series)
    checks.check_shape("series", series, "T", "m")
    steps = series.shape[-2]
    if checks.check_count("lags", lags, 1) >= steps:
        raise InputError(f"lags must be below the number of steps, {steps}")
    present = series.isnan().logical_not()
    count = present.sum(-2, keepdim=True)
    series = torch.where(present, series, 0)
    series = (series - series.sum(-2, keepdim=True) / count) * present

    def lagged_sums(values: Tensor) -> Tensor:
        pairs = [(values.narrow(-2, lag, steps - lag), values.narrow(-2, 0, steps - lag)) for lag in range(1, lags + 1)]
        return torch.stack([(later * earlier.conj()).sum(-2) for later, earlier in pairs], -2)

    correlation = lagged_sums(series) / abs2(series).sum(-2, keepdim=True)
    pairs = lagged_sums(present.long())
    dims = 1 + series.is_complex()
    statistic = dims * (abs2(correlation) * count * (count + 2 // dims) / pairs.clamp_min(1)).sum(-2)
    freedom = dims * (pairs > 0).sum(-2).to(statistic.dtype)
    return Whiteness(statistic, torch.special.gammaincc(freedom / 2, statistic.detach() / 2), correlation)
