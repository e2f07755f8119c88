"""What a belief keeps of its observations, so that single backward steps are as accurate as a whole pass.

Two beliefs alone do not hold the digits that a nearly singular model needs. So a filtered belief's ``trail`` lists the
updates since its prediction, and a smoothed one's holds the news of all later data. A trail is a cache: it has a
bounded size, is checked before it is used, and is dropped by whatever copies, indexes or stores a belief.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError, NumericalError
from torchkf.filters.backward import Prediction, Reversal
from torchkf.filters.conditioning import conclude, condition
from torchkf.filters.forms import SQUARE_ROOT
from torchkf.filters.forms.form import Evidence
from torchkf.filters.rows import Rows
from torchkf.filters.smoothers import two_filter
from torchkf.filters.smoothers.adjoint import AdjointSmoother
from torchkf.filters.smoothers.chosen import Smoother, has_derivative
from torchkf.filters.smoothers.recursion import Recursion, Smoothed, link, rows_on_state
from torchkf.linalg.basics import above, block_diagonal, matvec
from torchkf.linalg.covariance import Dense
from torchkf.linalg.tracing import has_values
from torchkf.models.gaussian import Gaussian
from torchkf.models.update import Update

# Past these, keeping the observations would cost more memory and time than the beliefs themselves.
_MOST_UPDATES, _LARGEST = 16, 256

# An update's evidence. A kernel makes none, so there it is the plain method and its arguments after the belief.
Seen = Evidence | tuple[Any, ...]


class _Smoothing(NamedTuple):
    """The trail of a smoothed belief."""

    filtered: Gaussian
    later_data: two_filter.LaterData
    scores: Any  # the adjoint smoother's news, for derivatives; None if no step so far had any
    moments: tuple[Tensor, ...] = ()  # a copy of the belief's own, which shows whether it was written to since


def noted(after: Gaussian, before: Gaussian, seen: Seen | None) -> Gaussian:
    """The new belief ``after``, which has now ``seen`` this more than ``before``; None for no data."""
    earlier = getattr(before, "trail", None)
    earlier = earlier if type(earlier) is tuple and len(earlier) < _MOST_UPDATES else ()
    after.trail = earlier if seen is None else (*earlier, seen)
    return after


def note_update(update: Update, before: Gaussian) -> Update:
    """`noted`, for an update by the plain path."""
    evidence, belief = update.evidence, update.belief
    if update.information is not None or belief.spread.size > _LARGEST or not has_values(belief.mean):
        return update
    if evidence is None:
        if update.innovation is None:
            noted(belief, before, None)
    elif not isinstance(evidence.terms, Rows) or evidence.terms.residual.shape[-1] <= _LARGEST:
        noted(belief, before, evidence)
    return update


def retraced(
    prediction: Prediction, filtered: Gaussian, later: Gaussian, reverse: Callable[[Prediction], Reversal]
) -> Gaussian | None:
    """The smoothed belief at the prediction's origin. None if ``later`` has no trail, or one that starts elsewhere.

    ``filtered`` and ``later`` are the caller's own objects, which have the trails.
    """
    ahead = getattr(later, "trail", None)
    if ahead is None or not has_values(prediction.belief.mean):
        return None
    if type(ahead) is tuple:
        ahead = _Smoothing(later, two_filter.no_data(later), None)
    elif not all(map(torch.equal, ahead.moments, _moments(later))):
        return None
    differentiated = has_derivative(prediction.belief) or has_derivative(later)
    if differentiated and not _was_differentiated(ahead, filtered, later):
        return None
    if (complete := _with_evidence(prediction, ahead.filtered)) is None:
        return None
    later_data = two_filter.step_back(complete, ahead.filtered, ahead.later_data)
    smoothed, scores = two_filter.given(prediction.origin.detach(), later_data), None
    if not (smoothed.mean.isfinite().all() & smoothed.spread.values.isfinite().all()):
        return None

    def walk(recursion: Recursion) -> Smoothed:
        nonlocal scores
        if not isinstance(recursion, AdjointSmoother):
            return Smoothed([recursion.back(0, later)], [])
        scores = recursion.back(0, recursion.start(1) if ahead.scores is None else ahead.scores)
        return Smoothed([recursion.belief(0, scores)], [])

    if differentiated:
        smoother = Smoother([prediction.origin, ahead.filtered], [complete], None, reverse, wait=True)
        smoothed = smoother.with_derivatives(Smoothed([smoothed], []), walk).beliefs[0]
    spread = smoothed.spread if prediction.form.factored else Dense(smoothed.spread.matrix)
    smoothed = Gaussian.of(smoothed.mean, spread, smoothed.flat, prediction.origin.memory, prediction.origin.manifold)
    if type(getattr(filtered, "trail", None)) is tuple:
        smoothed.trail = _Smoothing(filtered, later_data, scores, tuple(map(torch.clone, _moments(smoothed))))
    return smoothed


def _was_differentiated(ahead: _Smoothing, filtered: Gaussian, later: Gaussian) -> bool:
    """Whether the trail has the derivatives too. It lacks those by the beliefs themselves, or asked for only now."""
    given = (tensor for belief in (filtered, later) for tensor in (belief.mean, belief.spread.values))
    if any(tensor.is_leaf and tensor.requires_grad for tensor in given):
        return False
    return has_derivative(later) if ahead.filtered is later else ahead.scores is not None


def _moments(belief: Gaussian) -> tuple[Tensor, ...]:
    return belief.mean.detach(), belief.spread.values.detach()


def _with_evidence(prediction: Prediction, updated: Gaussian) -> Prediction | None:
    """The prediction with the evidence of all the updates that followed, if they do lead from it to ``updated``."""
    predicted = belief = prediction.belief
    parts = []
    for seen in updated.trail:
        if isinstance(seen, Evidence):
            rows, form = rows_on_state(seen), prediction.form if belief.flat is None else SQUARE_ROOT
            after = conclude(belief, condition(form, belief.spread, belief.flat, rows), 0).belief
        else:
            try:
                update = seen[0](belief, *seen[1:])
            except (InputError, NumericalError):
                return None
            if update.evidence is None:
                return None
            rows, after = rows_on_state(update.evidence), update.belief
        if belief is not predicted:
            rows = rows._replace(residual=rows.residual + matvec(rows.jacobian, predicted.minus(belief.mean)))
        belief = after
        parts.append(rows)
    if not _is_same(belief, updated, prediction):
        return None
    return prediction._replace(evidence=Evidence(_stacked(parts))) if parts else prediction


def _stacked(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    residual = above(*[rows.residual.unsqueeze(-1) for rows in parts]).squeeze(-1)
    noise = Dense(block_diagonal([rows.noise.matrix for rows in parts]))
    return Rows(above(*[rows.jacobian for rows in parts]), residual, noise, 0)


@torch.no_grad()
def _is_same(belief: Gaussian, other: Gaussian, prediction: Prediction) -> bool:
    """Whether they differ by no more than the round-off of the step that made them."""
    if (belief.flat is None) != (other.flat is None):
        return False
    (transition, noise, _), origin = link(prediction), prediction.origin
    sigma = matvec(transition.abs(), _deviation(origin)) + noise.variance.abs().sqrt() + _deviation(other)
    size = sigma + (
        other.mean.abs() + matvec(transition.abs(), origin.mean.abs()) + prediction.belief.mean.abs()
        if other.mean.shape[-1] == sigma.shape[-1]
        else 1
    )
    tolerance = torch.finfo(sigma.dtype).eps ** 0.6
    means = belief.minus(other.mean).abs() <= tolerance * size
    covs = (belief.spread.matrix - other.spread.matrix).abs() <= tolerance * sigma.unsqueeze(-1) * sigma.unsqueeze(-2)
    return bool(means.all() & covs.all())


def _deviation(belief: Gaussian) -> Tensor:
    return belief.spread.variance.abs().sqrt()
