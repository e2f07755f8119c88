"""Gradients for the forms that carry factors. All forms compute one function, so the standard form can lend its own."""

from __future__ import annotations

import torch
from torch import Tensor

from torchkf.filters.compiled.derivatives import Outputs
from torchkf.filters.compiled.eligibility import Declined
from torchkf.linalg.basics import diagonal
from torchkf.linalg.tracing import has_values


def with_borrowed_gradients(factored: Outputs, standard: Outputs) -> Outputs:
    """The values of a pass in factors, with the derivatives of the same pass in matrices and in double precision.

    Raises `Declined` unless the two agree. Where they do not, the matrices have lost digits that the factors keep.
    """
    (means, factors, total), (other_means, other_covs, other_total) = factored, standard
    if not has_values(total):
        raise Declined("a factored form's gradient needs a look at the values, which a captured graph cannot take")
    tolerance = 1e-8 if total.dtype == torch.float64 else 1e-2
    agree = ((total - other_total).abs() <= tolerance * (1 + total.abs())).all()
    if means is not None and factors is not None and other_means is not None and other_covs is not None:
        lower, failure = torch.linalg.cholesky_ex(other_covs)
        pivots, other_pivots = diagonal(factors), diagonal(lower.detach())
        agree = agree & ((pivots - other_pivots).abs() <= tolerance * pivots).all() & failure.logical_not().all()
        means, factors = _carrying(means, other_means), _carrying(factors, lower)
    if not agree:
        raise Declined("the covariances are too nearly singular for the kernels' gradient, which works in matrices")
    return means, factors, _carrying(total, other_total)


def _carrying(value: Tensor, differentiable: Tensor) -> Tensor:
    return value + (differentiable - differentiable.detach()).to(value.dtype)
