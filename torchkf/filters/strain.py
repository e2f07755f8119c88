"""Whether a covariance is too near to singular for a smoother to invert it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchkf.linalg.basics import abs2, diagonal, identity, negligible, solve_lower, stack_steps
from torchkf.linalg.cholesky import cholesky
from torchkf.linalg.covariance import Covariance, Dense
from torchkf.linalg.orthogonal import triangularise

_NUMBERS_AT_ONCE = 1 << 22


def largest_inflation(like: Tensor, *, factored: bool) -> float:
    """The most that a variance may exceed the part of it which the other states do not explain.

    Regression on the state magnifies the round-off of a matrix by this ratio, and that of a factor by its root.
    """
    return float(torch.finfo(like.dtype).eps ** (-0.8 if factored else -0.4))


def is_strained(spreads: Sequence[Covariance]) -> bool:
    """Whether any of them is singular or nearly so. A device is waited for once."""
    verdicts = []
    for factored in (False, True):
        alike = [each for each in spreads if isinstance(each, Dense) != factored]
        length = max(_NUMBERS_AT_ONCE // max([each.values.numel() for each in alike], default=1), 1)
        for start in range(0, len(alike), length):
            verdicts.append(_is_sound(alike[start : start + length], factored=factored))
    return not torch.stack(verdicts).all()


def is_nearly_singular(spread: Covariance) -> bool:
    """Whether some direction has a variance that is too small to invert, and too large to be mere round-off."""
    matrix = spread.matrix.detach()
    lower = Dense(matrix).scale if isinstance(spread, Dense) else triangularise(spread.scale.detach())
    lost = (diagonal(lower) <= negligible(lower) * diagonal(matrix).sqrt()).unsqueeze(-1)
    inverse = solve_lower(torch.where(lost, identity(spread.size, lower), lower), identity(spread.size, lower)) * ~lost
    inflation = abs2(inverse).sum(-2) * diagonal(matrix)
    return not (inflation < largest_inflation(matrix, factored=not isinstance(spread, Dense))).all()


def _is_sound(spreads: Sequence[Covariance], *, factored: bool) -> Tensor:
    with torch.no_grad():
        if factored:
            scales = [each.scale.detach() for each in spreads]
            square = all(scale.shape[-1] == scale.shape[-2] for scale in scales)
            lower = triangularise(stack_steps(scales if square else list(map(triangularise, scales)), 2))
            variance = abs2(lower).sum(-1)
        else:
            matrix = stack_steps([each.values.detach() for each in spreads], 2)
            lower, variance = cholesky(matrix), diagonal(matrix)
        inflation = abs2(solve_lower(lower, identity(lower.shape[-1], lower))).sum(-2) * variance
        return (inflation < largest_inflation(lower, factored=factored)).all()
