"""The backward step that smoothing and posterior sampling share (Rauch, Tung and Striebel)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters.delicate import check_diffuse, is_delicate, smooth_above_round_off, without_stale
from torchkf.filters.forms.form import Evidence, Form, Term, joined_scale, joined_slack, joseph_terms
from torchkf.filters.linearisation import Linearisation
from torchkf.linalg.basics import (
    above,
    as_matrix,
    beside,
    jointly,
    matvec,
    product,
)
from torchkf.linalg.cholesky import solve_semidefinite
from torchkf.linalg.covariance import Covariance, Factor
from torchkf.linalg.elimination import eliminate, mapped_rows, product_without_noise, row_lengths, without_spent_rows
from torchkf.linalg.orthogonal import triangularise
from torchkf.linalg.tracing import has_values, on_host
from torchkf.models.gaussian import Gaussian, without_spent_flat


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
    wait: bool = False  # whether a device may be asked that, as by a lone step

    def waiting(self, wait: bool) -> "Reversal":
        return replace(self, wait=wait)

    def trusted(self) -> "Reversal":
        return replace(self, regular=True)

    def _mean(self, later: Tensor) -> Tensor:
        return self.prediction.origin.plus(matvec(self.gain, self.prediction.belief.minus(later)))

    def smooth(self, later: Gaussian) -> Gaussian:
        """The belief given everything that ``later`` is given. The covariance is a sum of positive terms."""
        watched = not self.regular and (has_values if self.wait else on_host)(self.gain)
        if watched and is_delicate(self.prediction, later):
            return smooth_above_round_off(self.prediction, later)
        spread = self.prediction.form.combine([*self.remainder, (self.gain, later.spread)])
        flat = self.flat
        if flat is not None and later.flat is not None:
            flat = triangularise(beside(flat, product_without_noise(self.gain, later.flat)).detach())
        if flat is not None and (before := self.prediction.origin.flat) is not None:
            reach = row_lengths(before)  # a state that the filter has bounded stays so
            flat = without_spent_rows(flat, reach.masked_fill(reach == 0, torch.inf))
        smoothed = Gaussian.of(self._mean(later.mean), spread, flat, self.prediction.origin.memory)
        if watched and flat is not None:
            check_diffuse(self.prediction, smoothed)
        return without_spent_flat(smoothed, wait=self.wait)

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
        scale, noise = without_stale(source, Q).scale, Q.scale
        joint = jointly(beside(mapped_rows(as_matrix(F, source.size), scale), noise), scale)
        done = eliminate(joint, above(predicted.flat, origin.flat), source.size)
        return Reversal(prediction, done.gain, [(None, Factor(done.scale))], done.flat)
    gain = form.backward_gain(source, F, Q, predicted.spread)
    if form.factored and (slack := joined_slack([(F, source), (None, Q)])) is not None:
        change = -gain @ slack if (own := source.slack) is None else product(F, own).mH - gain @ slack
        gain = gain + solve_semidefinite(predicted.spread.matrix.detach(), change.mH).mH
    remainder = [(product(frame, matrix), spread) for matrix, spread in joseph_terms(source, F, Q, gain)]
    return Reversal(prediction, product(frame, gain), remainder)
