"""One backward step through a prediction that is nearly singular, for beliefs that have no trail (`retracing`).

In coordinates that whiten the prediction, the later belief differs from it by news and by magnified round-off. What
does not stand clear of the round-off is dropped, which leaves about half of the digits.
"""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchkf.filters.strain import inflated
from torchkf.linalg.basics import (
    abs2,
    as_matrix,
    beside,
    hermitian,
    identity,
    jointly,
    lower_blocks,
    matvec,
    negligible,
    per_matrix,
    product,
    solve_lower,
)
from torchkf.linalg.covariance import Covariance, Dense, Factor
from torchkf.linalg.elimination import mapped_rows, row_lengths, without_spent_rows
from torchkf.linalg.orthogonal import independent_rows, triangularise
from torchkf.models.gaussian import Gaussian

if TYPE_CHECKING:
    from torchkf.filters.backward import Prediction

# News must be this many times the round-off of a single operation.
_MARGIN = 30
_EXACT_DYNAMICS = (
    "with no process noise, these beliefs have lost digits that the earlier steps need, so the smoothed values may be "
    "far off: smooth the whole sequence, or give the very beliefs that `update` returned"
)


def is_delicate(prediction: Prediction, later: Gaussian) -> bool:
    predicted = prediction.belief
    spread = Dense(predicted.spread.matrix) if isinstance(later.spread, Dense) else predicted.spread
    if predicted.flat is not None:
        return False
    variance = predicted.spread.variance
    # An offset can hold a mean up while its variance dies away, until the mean's round-off is all that is left.
    size = abs2(predicted.mean) if predicted.mean.shape[-1] == variance.shape[-1] else 1
    buried = (variance < torch.finfo(variance.dtype).eps * size) & _shrinks(prediction)
    return bool(inflated(spread, lenient=True).any() | buried.any())


def _shrinks(prediction: Prediction) -> Tensor:
    return prediction.belief.spread.variance < prediction.origin.spread.variance


def check_diffuse(prediction: Prediction, smoothed: Gaussian) -> None:
    """Where a state stays diffuse, nothing tells news from round-off."""
    exact = (prediction.noise.variance == 0).all(-1) & _shrinks(prediction).any(-1)
    if (exact & smoothed.variance.isinf().any(-1)).any():
        warnings.warn(_EXACT_DYNAMICS, RuntimeWarning, stacklevel=4)
    _warn_if_wider(smoothed, prediction.origin)


def smooth_above_round_off(prediction: Prediction, later: Gaussian) -> Gaussian:
    predicted, origin, (_, F, source, frame), Q, form = prediction[:5]
    n, eps = predicted.spread.size, torch.finfo(later.mean.dtype).eps
    dense = isinstance(later.spread, Dense) or isinstance(origin.spread, Dense)
    scale, telling = (source.scale,) * 2 if frame is not None else _factors(source, Q)
    F = as_matrix(F, source.size)
    reach = matvec(F.detach().abs(), row_lengths(telling))
    moved = without_spent_rows(mapped_rows(F, telling), reach * (_MARGIN * eps) ** 0.5 / negligible(scale) * dense)
    ahead = beside(moved, Q.scale)
    root, cross, rest, sound = _split(ahead, scale)
    eye = identity(n, root)
    whiten = solve_lower(torch.where(sound, root, eye), eye) * sound

    sigma, magnifier = row_lengths(ahead), whiten.detach().abs()
    move = matvec(whiten, predicted.minus(later.mean))
    size = sigma + (later.mean.detach().abs() if later.mean.shape[-1] == n else 1)
    move = move * (move.abs() > _MARGIN * eps * matvec(magnifier, size))

    # After an exact observation the filter has set to zero every variance below a far higher limit.
    level = 2 * negligible(root) if ((later.spread.variance == 0) & (sigma > 0)).any() else _MARGIN * eps
    stretch, whitened = matvec(magnifier, sigma).unsqueeze(-1), hermitian(later.spread.mapped_matrix(whiten))
    blur = level * (stretch * stretch.mT if dense else stretch + stretch.mT) * (sound & sound.mT)
    news = ((whitened - eye).abs() > blur) & sound & sound.mT
    # With no process noise, nothing damps what is lost here: every earlier step magnifies it again.
    if ((blur.amax((-2, -1)) > eps**0.38) & (Q.variance == 0).all(-1)).any():
        warnings.warn(_EXACT_DYNAMICS, RuntimeWarning, stacklevel=4)
    terms = [(None, Factor(product(frame, rest))), (product(frame, cross), Dense(torch.where(news, whitened, eye)))]
    smoothed = Gaussian.of(origin.plus(matvec(product(frame, cross), move)), form.combine(terms), None, origin.memory)
    _warn_if_wider(smoothed, origin)
    return smoothed


def _split(ahead: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The triangular blocks of the joint factor, and which rows (..., n, 1) of ``ahead`` the earlier ones leave free.

    Each other row gets a source of its own, since QR would hand it some of the later rows'.
    """
    known = row_lengths(ahead) == 0
    while True:
        rows = beside(ahead * known.logical_not().unsqueeze(-1), torch.diag_embed(known.to(ahead.dtype)))
        root, cross, rest = lower_blocks(triangularise(jointly(rows, scale)), ahead.shape[-2])
        dependent = (independent_rows(root) | known).logical_not()
        if not dependent.any():
            return root, cross, rest, known.logical_not().unsqueeze(-1)
        known = known | (dependent & (dependent.cumsum(-1) == 1))


def _factors(spread: Covariance, noise: Covariance) -> tuple[Tensor, Tensor]:
    """A factor, and the same with zeros for the states that may be stale, which can tell nothing of the others.

    Such a variance may also be real and have faded, and the earlier steps then need it. So it stays in the first,
    unless its correlations are impossible.
    """
    fresh, whole = without_stale(spread, noise), spread.scale
    scale, sigma = fresh.scale, spread.variance.detach().abs().sqrt().unsqueeze(-1)
    slip = (whole @ whole.mH - spread.matrix).detach().abs()
    possible = (slip <= torch.finfo(sigma.dtype).eps ** 0.5 * sigma * sigma.mT).flatten(-2).all(-1)
    scale = torch.where(per_matrix(possible), whole, scale)
    return scale, scale * (fresh.variance > 0).unsqueeze(-1)


def without_stale(spread: Covariance, noise: Covariance) -> Covariance:
    """A state that is known exactly and gets no noise may have been left with round-off for a variance, long ago.

    In a matrix that round-off is as large as a real variance in small units, so it counts only beside a clearer case.
    """
    variance, eps = spread.variance.detach(), torch.finfo(spread.values.dtype).eps
    share = variance / variance.amax(-1, keepdim=True).clamp_min(torch.finfo(variance.dtype).tiny)
    stale = share < (_MARGIN * eps) ** 2
    if isinstance(spread, Dense):
        stale = (share < _MARGIN * eps) & stale.any(-1, keepdim=True)
    return spread.rounded_off((stale & (noise.variance == 0)).logical_not())


def _warn_if_wider(smoothed: Gaussian, filtered: Gaussian) -> None:
    """Of diffuse beliefs it compares the finite parts, if later data have bounded nothing."""
    variance = filtered.spread.variance
    allowed = variance + variance.amax(-1, keepdim=True) * torch.finfo(variance.dtype).eps ** 0.3
    wider = (smoothed.spread.variance <= allowed).all(-1).logical_not()
    if filtered.flat is not None and smoothed.flat is not None:
        before = row_lengths(filtered.flat)
        wider = wider & (row_lengths(smoothed.flat) >= before * (1 - negligible(before) ** 0.5)).all(-1)
    if wider.any():
        warnings.warn(
            "a smoothed variance exceeds the filtered one: the model is too nearly singular to smooth from beliefs "
            "alone (smooth the whole sequence), or the later belief does not follow from this one",
            RuntimeWarning,
            stacklevel=4,
        )
