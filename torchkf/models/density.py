"""How far a value lies from a belief."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchkf._support.errors import InputError, NumericalError
from torchkf.linalg.basics import (
    abs2,
    log_det_from_lower,
    solve_lower_vector,
)
from torchkf.linalg.covariance import Diagonal
from torchkf.linalg.precision import in_full_precision
from torchkf.linalg.tracing import has_values
from torchkf.models import checks
from torchkf.models.manifold import difference

if TYPE_CHECKING:
    from torchkf.models.gaussian import Gaussian


@in_full_precision
def scored(belief: Gaussian, value: Any) -> tuple[Tensor, Tensor, Tensor | int]:
    """The squared distance, the log determinant of the covariance, and the number of entries that are not NaN."""
    value = checks.conform("the value", checks.as_tensor("the value", value), belief.mean, "the mean")
    value = torch.atleast_1d(value)
    checks.check_shape("the value", value, belief.mean.shape[-1])
    checks.joint_batch({"the value": value.shape[:-1], "the Gaussian": belief.mean.shape[:-1]})
    belief._check_size()
    if belief.flat is not None and has_values(belief.flat) and belief.flat.any():
        raise InputError("a diffuse belief has no density and no distances: update it first, or give a finite prior")
    whole = has_values(value) and checks.is_finite(value)
    deviation, known = difference(belief.manifold, value, belief.mean, None if whole else value.isnan().logical_not())
    spread = belief.spread if known is None else belief.spread.decoupled(known)
    if isinstance(spread, Diagonal):
        whitened, log_det = deviation * spread.variance.rsqrt(), spread.variance.log().sum(-1)
    else:
        lower = spread.lower
        whitened, log_det = solve_lower_vector(lower, deviation), log_det_from_lower(lower)
    if has_values(log_det) and not checks.is_finite(log_det):
        raise NumericalError("the covariance is singular, so there is no density and no distance")
    return abs2(whitened).sum(-1), log_det, spread.size if known is None else known.sum(-1).to(log_det.dtype)
