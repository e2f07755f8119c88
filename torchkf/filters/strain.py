"""Whether a covariance is too near to singular for a smoother to invert it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchkf._support.limits import largest_fall, largest_inflation
from torchkf.linalg.basics import abs2, identity, solve_lower, stack_steps
from torchkf.linalg.cholesky import cholesky
from torchkf.linalg.covariance import Covariance, Dense, Factor
from torchkf.linalg.orthogonal import independent_rows, triangularise
from torchkf.linalg.tracing import has_values, is_differentiated

_NUMBERS_AT_ONCE = 1 << 22


def faded(lower: Tensor, smoothed_variance: Tensor) -> Tensor:
    """(...): whether a prediction has lost nearly all of a variance that an earlier smoothed state has.

    ``lower`` (..., T, n, n) has the predictions' Cholesky factors. Regression magnifies all that does not fade
    with it: a derivative, and the round-off of a mean that an offset or a control input holds up.
    """
    widest = smoothed_variance.detach().cummax(-2).values
    return _exceeds(lower.detach(), widest, largest_fall(float(torch.finfo(widest.dtype).eps))).any(-1)


def inflated(spread: Covariance, *, lenient: bool = False) -> Tensor:
    """(...): whether it is singular or nearly so."""
    spread = spread.map(Tensor.detach)
    factored = not isinstance(spread, Dense)
    lower, variance = triangularise(spread.scale) if factored else cholesky(spread.values), spread.variance
    # A state that is known exactly may be left with round-off for a variance, and nothing else shows that.
    eps = float(torch.finfo(variance.dtype).eps)
    dwarfed = variance.amin(-1) < variance.amax(-1) * eps**1.2
    return _exceeds(lower, variance, largest_inflation(eps, factored=factored, lenient=lenient)) | dwarfed


def is_strained(spreads: Sequence[Covariance]) -> bool:
    """Whether any of them is `inflated`. A device is waited for once."""
    dense = [each.values.detach() for each in spreads if isinstance(each, Dense)]
    scales = [each.scale.detach() for each in spreads if not isinstance(each, Dense)]
    scales = [scale if scale.shape[-1] == scale.shape[-2] else triangularise(scale) for scale in scales]
    verdicts = []
    for kind, matrices in (Dense, dense), (Factor, scales):
        length = max(_NUMBERS_AT_ONCE // max(map(Tensor.numel, matrices), default=1), 1)
        for start in range(0, len(matrices), length):
            verdicts.append(inflated(kind(stack_steps(matrices[start : start + length], 2))).any())
    return bool(torch.stack(verdicts).any())


def can_be_joined(predicted: Covariance) -> bool:
    """Whether the steps before a prediction can be smoothed from its smoothed belief, which another path gives.

    Without a derivative, a variance that is plainly zero does no harm: it is the small ones that do.
    """
    if not has_values(predicted.values) or not inflated(predicted, lenient=True).any():
        return True
    if is_differentiated(predicted.values) or is_differentiated(predicted.variance):
        return False
    factored = not isinstance(predicted, Dense)
    lower = triangularise(predicted.scale) if factored else predicted.scale
    limit = largest_inflation(float(torch.finfo(lower.dtype).eps), factored=factored, lenient=True)
    return not _exceeds(lower, predicted.variance, limit, independent_rows(lower).unsqueeze(-1)).any()


def _exceeds(lower: Tensor, variance: Tensor, limit: float, sound: Tensor | None = None) -> Tensor:
    eye = identity(lower.shape[-1], lower)
    inverse = solve_lower(lower, eye) if sound is None else solve_lower(torch.where(sound, lower, eye), eye) * sound
    inflation = abs2(inverse).sum(-2) * variance
    return (inflation < limit).all(-1).logical_not()
