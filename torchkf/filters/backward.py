"""The backward step that smoothing and posterior sampling share (Rauch, Tung and Striebel)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters.forms.form import Evidence, Form, Term, joined_scale, joseph_terms
from torchkf.filters.forms.square_root import joint_scale
from torchkf.filters.linearisation import Linearisation
from torchkf.filters.strain import is_strained
from torchkf.linalg.basics import (
    above,
    as_matrix,
    beside,
    hermitian,
    identity,
    lower_blocks,
    matvec,
    negligible,
    product,
    solve_lower,
    zeroed,
)
from torchkf.linalg.covariance import Covariance, Dense, Factor
from torchkf.linalg.elimination import eliminate, mapped_rows, product_without_noise, row_lengths
from torchkf.linalg.orthogonal import independent_rows, triangularise
from torchkf.linalg.tracing import has_values, on_host
from torchkf.models.gaussian import Gaussian, without_spent_flat

# News must be this many times the round-off of a single operation.
_MARGIN = 30


class Prediction(NamedTuple):
    """A predicted belief, with what it takes to go back."""

    belief: Gaussian
    origin: Gaussian
    linear: Linearisation
    noise: Covariance
    form: Form
    evidence: Evidence | None = None  # of the update that followed, where a pass has kept it


@dataclass(frozen=True)
class Reversal:
    """A state given its successor x': ``mean + gain @ (x' - predicted mean) + remainder``."""

    prediction: Prediction
    gain: Tensor
    remainder: Sequence[Term]
    flat: Tensor | None = None
    regular: bool = False  # whether the prediction is known to be safe to invert

    def trusted(self) -> "Reversal":
        return replace(self, regular=True)

    def _mean(self, later: Tensor) -> Tensor:
        return self.prediction.origin.plus(matvec(self.gain, self.prediction.belief.minus(later)))

    def smooth(self, later: Gaussian) -> Gaussian:
        """The belief given everything that ``later`` is given. The covariance is a sum of positive terms."""
        predicted = self.prediction.belief
        unknown = not self.regular and self.flat is None and on_host(self.gain)
        if unknown and is_strained(
            [Dense(predicted.spread.matrix) if isinstance(later.spread, Dense) else predicted.spread]
        ):
            return _smooth_above_round_off(self.prediction, later)
        spread = self.prediction.form.combine([*self.remainder, (self.gain, later.spread)])
        flat = self.flat
        if flat is not None and later.flat is not None:  # the two use orthogonal directions of the same flat variable
            flat = flat + product_without_noise(self.gain, later.flat)
        return without_spent_flat(Gaussian.of(self._mean(later.mean), spread, flat, self.prediction.origin.memory))

    def cross_cov(self, later: Gaussian) -> Tensor:
        """The covariance of the state with its successor, given everything that ``later`` is given."""
        return self.gain @ later.spread.matrix

    def sample(self, later: Tensor, generator: torch.Generator | None) -> Tensor:
        """Draws (samples, ..., n) given draws of the successor."""
        origin = self.prediction.origin
        given = Gaussian.of(origin.minus(self._mean(later)), Factor(joined_scale(self.remainder)), self.flat)
        return origin.plus(bounded(given).sample(generator=generator))


def bounded(belief: Gaussian) -> Gaussian:
    belief = without_spent_flat(belief)
    if belief.flat is not None and has_values(belief.flat):
        raise InputError("the data leave a diffuse state unbounded, so there is no posterior to sample")
    return belief


def reverse(prediction: Prediction) -> Reversal:
    predicted, origin, (_, F, source, frame), Q, form = prediction[:5]
    if origin.flat is not None and predicted.flat is not None:
        joint = joint_scale(source, as_matrix(F, source.size), Q)
        done = eliminate(joint, above(predicted.flat, origin.flat), source.size)
        return Reversal(prediction, done.gain, [(None, Factor(done.scale))], done.flat)
    gain = form.backward_gain(source, F, Q, predicted.spread)
    remainder = [(product(frame, matrix), spread) for matrix, spread in joseph_terms(source, F, Q, gain)]
    return Reversal(prediction, product(frame, gain), remainder)


def _smooth_above_round_off(prediction: Prediction, later: Gaussian) -> Gaussian:
    """The backward step for a prediction that is nearly singular, where the observations are no longer at hand.

    In coordinates that whiten the prediction, ``later`` differs from it by news and by magnified round-off. What
    does not stand clear of the round-off is dropped, which leaves about half of the digits.
    """
    predicted, origin, (_, F, source, frame), Q, form = prediction[:5]
    n, eps = predicted.spread.size, torch.finfo(later.mean.dtype).eps
    sigma = predicted.spread.variance.detach().abs().sqrt()
    size = sigma + (later.mean.detach().abs() if later.mean.shape[-1] == n else 1)
    # A state that gets no noise may have been left with round-off for a variance, long ago.
    stale = (sigma < _MARGIN * eps * sigma.amax(-1, keepdim=True)) & (Q.variance == 0)
    moved = zeroed(mapped_rows(as_matrix(F, source.size), source.scale), stale.logical_not().unsqueeze(-1))
    ahead = beside(moved, Q.scale)
    behind = torch.nn.functional.pad(source.scale, (0, Q.scale.shape[-1]))
    # A state without variance gets a source of its own: QR would hand it some of the other states'.
    own = torch.diag_embed((row_lengths(ahead) == 0).to(ahead.dtype))
    joint = above(beside(ahead, own), torch.nn.functional.pad(behind, (0, n)))
    root, cross, rest = lower_blocks(triangularise(joint), n)
    eye, sound = identity(n, root), (independent_rows(root) & (row_lengths(ahead) > 0)).unsqueeze(-1)
    whiten = solve_lower(torch.where(sound, root, eye), eye) * sound
    stretch = matvec(whiten.detach().abs(), sigma).unsqueeze(-1)

    move = matvec(whiten, predicted.minus(later.mean))
    move = move * (move.abs() > _MARGIN * eps * matvec(whiten.detach().abs(), size))
    dense = isinstance(later.spread, Dense) or isinstance(origin.spread, Dense)
    # After an exact observation the filter has set to zero every variance below a far higher limit.
    settled = bool(((later.spread.variance == 0) & (sigma > 0)).any())
    noise = (2 * negligible(root) if settled else _MARGIN * eps) * (
        stretch * stretch.mT if dense else stretch + stretch.mT
    )
    whitened = later.spread.mapped_matrix(whiten)
    news = ((whitened - eye).abs() > noise) & sound & sound.mT
    carried = Dense(torch.where(news, hermitian(whitened), eye))
    cross, rest = product(frame, cross), product(frame, rest)
    spread = form.combine([(None, Factor(rest)), (cross, carried)])
    return Gaussian.of(origin.plus(matvec(cross, move)), spread, None, origin.memory)
