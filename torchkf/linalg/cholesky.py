"""Cholesky factors with no absolute jitter, so that results do not depend on the units."""

import numpy as np
import torch
from torch import Tensor

from torchkf.linalg.basics import (
    cut,
    diagonal,
    identity,
    lower_blocks,
    per_matrix,
    solve_lower,
)
from torchkf.linalg.tracing import on_host, readable

_FEW_COLUMNS = 4


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of a positive definite matrix, and NaN for any other: the caller checks once, later."""
    lower, failure = torch.linalg.cholesky_ex(matrix)
    if on_host(failure) and not np.count_nonzero(readable(failure)):
        return lower
    return lower.masked_fill(per_matrix(failure.bool()), torch.nan)


def strict_cholesky(matrix: Tensor) -> Tensor:
    """`cholesky`, but also NaN where a pivot is so small that it is only round-off, whatever its sign."""
    lower, failure = torch.linalg.cholesky_ex(matrix)
    if _looks_sound(matrix, lower, failure, _pivot_tolerance(matrix)):
        return lower
    lost = (diagonal(lower).square() <= _smallest_pivots(matrix)).any(-1)
    return lower.masked_fill(per_matrix(lost.logical_or(failure)), torch.nan)


def may_lack_rank(matrix: Tensor) -> Tensor:
    """(...): whether a pivot is small enough for `semidefinite_cholesky` to take it for round-off."""
    lower, failure = torch.linalg.cholesky_ex(matrix)
    return (diagonal(lower).square() <= diagonal(matrix) * _widest_tolerance(matrix)).any(-1).logical_or(failure)


def semidefinite_cholesky(matrix: Tensor) -> Tensor:
    """A lower factor of a positive semi-definite matrix, with a zero column for each pivot lost in round-off."""
    lower = _if_well_conditioned(matrix)
    return _singular_factor(matrix) if lower is None else lower


def solve_semidefinite(matrix: Tensor, right: Tensor) -> Tensor:
    """A solution of ``matrix @ x = right`` for a positive semi-definite matrix whose range holds ``right``."""
    lower = _if_well_conditioned(matrix)
    if lower is not None:
        half = solve_lower(lower, right)
    else:
        lower = _singular_factor(matrix)
        lost = (diagonal(lower) == 0).unsqueeze(-1)
        lower = lower + lost * identity(lower.shape[-1], lower)
        half = solve_lower(lower, right).masked_fill(lost, 0)
    return torch.linalg.solve_triangular(lower.mH, half, upper=True)


def _smallest_pivots(matrix: Tensor) -> Tensor:
    return diagonal(matrix).detach().abs() * _pivot_tolerance(matrix)


def _pivot_tolerance(matrix: Tensor) -> float:
    return 2 * matrix.shape[-1] * torch.finfo(matrix.dtype).eps


def _widest_tolerance(matrix: Tensor) -> float:
    return max(_pivot_tolerance(matrix), float(torch.finfo(matrix.dtype).eps) ** 0.8)


def _if_well_conditioned(matrix: Tensor) -> Tensor | None:
    """LAPACK's factor where it is free to see that `_by_columns` would give the same."""
    if not on_host(matrix):
        return None
    lower, failure = torch.linalg.cholesky_ex(matrix)
    return lower if _looks_sound(matrix, lower, failure, _widest_tolerance(matrix)) else None


def _looks_sound(matrix: Tensor, lower: Tensor, failure: Tensor, tolerance: float) -> bool:
    """Whether it is free to see that no pivot of the factor is lost, and none is."""
    if not on_host(matrix) or np.count_nonzero(readable(failure)):
        return False
    roots, entries = (readable(each).diagonal(0, -2, -1).real for each in (lower, matrix))
    return bool((roots * roots > entries * tolerance).all())


def _singular_factor(matrix: Tensor) -> Tensor:
    return _by_columns(matrix) if matrix.is_cpu or matrix.shape[-1] <= _FEW_COLUMNS else by_raised_diagonal(matrix)


def _by_columns(matrix: Tensor) -> Tensor:
    """A pivot holds the round-off of the earlier rows too, magnified by its regression on them: ``reach`` bounds it."""
    columns, tolerance = [], _pivot_tolerance(matrix)
    variances = diagonal(matrix).detach().abs()
    reach = variances.sqrt().unsqueeze(-1)
    for j, widest in enumerate((variances * _widest_tolerance(matrix)).unbind(-1)):
        corner, below, matrix = lower_blocks(matrix, 1)
        own, reach = cut(reach, 1, -2)
        lost = corner.real <= torch.minimum(own * own * tolerance, per_matrix(widest))
        root = corner.real.masked_fill(lost, 1).sqrt()
        column = torch.cat([root, below / root], -2).masked_fill(lost, 0)
        columns.append(torch.nn.functional.pad(column, (0, 0, j, 0)) if j else column)
        if (below := cut(column, 1, -2)[1]).shape[-2]:
            matrix, reach = matrix - below * below.mH, reach.addcmul(below.detach().abs(), own / root.detach())
    return torch.cat(columns, -1)


def by_raised_diagonal(matrix: Tensor) -> Tensor:
    """A fixed number of launches for a device: each variance grows by the least share of itself that will do.

    The first shares are of the size of round-off, so the product of the factor is as near to the matrix as ever.
    """
    eye, variances, eps = identity(matrix.shape[-1], matrix), diagonal(matrix).detach(), torch.finfo(matrix.dtype).eps
    present = (variances <= 0).logical_not().unsqueeze(-1)  # NaN must stay
    matrix = torch.where(present & present.mT, matrix, eye)
    shares = [0.0, _pivot_tolerance(matrix), _widest_tolerance(matrix) * 10, eps**0.5]
    own = torch.diag_embed(variances.clamp_min(0))
    steps = torch.stack([own * share for share in shares])
    works = torch.linalg.cholesky_ex(matrix.detach() + steps).info == 0
    first = works & (works.cumsum(0) == 1)
    return cholesky(matrix + (steps * per_matrix(first)).sum(0)) * present
