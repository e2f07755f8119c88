"""Cholesky factors without jitter, so that results do not depend on the units."""

import numpy as np
import torch
from torch import Tensor

from torchkf.linalg.basics import diagonal, identity, lower_blocks, per_matrix, safe_reciprocal, safe_sqrt, solve_lower
from torchkf.linalg.tracing import on_host, readable


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of a positive definite matrix, and NaN for any other: the caller checks once, later."""
    lower, failure = torch.linalg.cholesky_ex(matrix)
    if on_host(failure) and not np.count_nonzero(readable(failure)):
        return lower
    return lower.masked_fill(per_matrix(failure.bool()), torch.nan)


def strict_cholesky(matrix: Tensor) -> Tensor:
    """`cholesky`, but also NaN where a pivot is so small that it is only round-off, whatever its sign."""
    lower, failure = torch.linalg.cholesky_ex(matrix)
    if _looks_sound(matrix, lower, failure):
        return lower
    lost = (diagonal(lower).square() <= _smallest_pivots(matrix)).any(-1)
    return lower.masked_fill(per_matrix(lost.logical_or(failure)), torch.nan)


def semidefinite_cholesky(matrix: Tensor) -> Tensor:
    """A lower factor of a positive semi-definite matrix, with a zero column for each pivot lost in round-off."""
    lower = _if_well_conditioned(matrix)
    return _by_columns(matrix) if lower is None else lower


def solve_semidefinite(matrix: Tensor, right: Tensor) -> Tensor:
    """A solution of ``matrix @ x = right`` for a positive semi-definite matrix whose range holds ``right``."""
    lower = _if_well_conditioned(matrix)
    if lower is not None:
        half = solve_lower(lower, right)
    else:
        lower = _by_columns(matrix)
        lost = (diagonal(lower) == 0).unsqueeze(-1)
        lower = lower + lost * identity(lower.shape[-1], lower)
        half = solve_lower(lower, right).masked_fill(lost, 0)
    return torch.linalg.solve_triangular(lower.mH, half, upper=True)


def _smallest_pivots(matrix: Tensor) -> Tensor:
    return diagonal(matrix).detach().abs() * _pivot_tolerance(matrix)


def _pivot_tolerance(matrix: Tensor) -> float:
    return 2 * matrix.shape[-1] * torch.finfo(matrix.dtype).eps


def _if_well_conditioned(matrix: Tensor) -> Tensor | None:
    """LAPACK's factor where it is free to see that `_by_columns` would give the same."""
    if not on_host(matrix):
        return None
    lower, failure = torch.linalg.cholesky_ex(matrix)
    return lower if _looks_sound(matrix, lower, failure) else None


def _looks_sound(matrix: Tensor, lower: Tensor, failure: Tensor) -> bool:
    """Whether it is free to see that no pivot of the factor is lost, and none is."""
    if not on_host(matrix) or np.count_nonzero(readable(failure)):
        return False
    roots, entries = (readable(each).diagonal(0, -2, -1).real for each in (lower, matrix))
    return bool((roots * roots > entries * _pivot_tolerance(matrix)).all())


def _by_columns(matrix: Tensor) -> Tensor:
    columns = []
    for j, floor in enumerate(_smallest_pivots(matrix).unbind(-1)):
        corner, below, matrix = lower_blocks(matrix, 1)
        usable = corner.real > per_matrix(floor)
        root = safe_sqrt(corner.real * usable)
        below = below * safe_reciprocal(root, usable)
        matrix = matrix - below * below.mH
        columns.append(torch.nn.functional.pad(torch.cat([root, below], -2), (0, 0, j, 0)))
    return torch.cat(columns, -1)
