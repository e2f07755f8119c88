"""A square-root smoother that never inverts a state's covariance.

Write a filtered state as ``mean + L u + flat @ v``, with u standard normal and v flat. A step of the square-root
filter rotates u and the two noises into the whitened innovation, the next u, and a rest that no later datum depends
on. The same rotation takes news of the next u back to this one. It cannot magnify an error, whatever the rank of L,
and covariances are only ever added. The factors must come from those very rotations, so they are worked out again
here, from the linear models that the filter used. So are the means, as a *drift* from the filter's: along a very wide
direction its round-off is large, and only its own later steps take that back. The news is a Gaussian over (u, v).
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchkf.filters.backward import Prediction, bounded
from torchkf.filters.smoothers.recursion import Link, Recursion, link
from torchkf.linalg.basics import (
    above,
    beside,
    cut,
    identity,
    jointly,
    lower_blocks,
    matvec,
    solve_lower_vector,
)
from torchkf.linalg.covariance import Dense, Factor
from torchkf.linalg.elimination import (
    eliminate,
    mapped_rows,
    product_without_noise,
    regression,
    row_lengths,
    without_spent_rows,
)
from torchkf.linalg.orthogonal import triangularise
from torchkf.linalg.tracing import has_values
from torchkf.models.gaussian import Gaussian, without_spent_flat


class _Rotation(NamedTuple):
    """A step's coordinates given the next step's: ``shift + gain @ next + rest @ normal + flat @ anything``."""

    shift: Tensor
    gain: Tensor
    rest: Tensor
    flat: Tensor | None


class OrthogonalSmoother(Recursion):
    """Gives values only: its results have no derivatives."""

    def __init__(self, beliefs: Sequence[Gaussian], predictions: Sequence[Prediction], later: Gaussian | None) -> None:
        super().__init__([each.detach() for each in beliefs], predictions, None if later is None else later.detach())
        self._scales, self._rotations = [triangularise(self.beliefs[0].spread.scale)], []
        self._drifts = [self._scales[0].new_zeros(self._scales[0].shape[-1])]
        for prediction, updated in zip(predictions, self.beliefs[1:], strict=True):
            scale, drift, rotation = _rotate(self._scales[-1], self._drifts[-1], prediction, updated)
            self._scales.append(scale)
            self._drifts.append(drift)
            self._rotations.append(rotation)

    def _frame(self, step: int) -> Tensor:
        scale, flat = self._scales[step], self.beliefs[step].flat
        return scale if flat is None else beside(scale, flat)

    def start(self, step: int) -> Gaussian:
        scale, flat = self._scales[step], self.beliefs[step].flat
        eye = identity(scale.shape[-1], scale)
        mean, spread = eye.new_zeros(eye.shape[-1]), eye
        if self.later is not None:
            inverse = regression(eye, scale)
            mean = matvec(inverse, self.beliefs[step].minus(self.later.mean) - self._drifts[step])
            later = self.later.spread
            known = (
                _whitened_factor(later.mapped_matrix(inverse)) if isinstance(later, Dense) else inverse @ later.scale
            )
            spread = beside(known, eye - inverse @ scale)
        if flat is None:
            return Gaussian.of(mean, Factor(spread))
        n, d = flat.shape[-2:]
        return Gaussian.of(pad(mean, (0, d)), Factor(pad(spread, (0, 0, 0, d))), pad(identity(d, eye), (0, 0, n, 0)))

    def back(self, step: int, news: Gaussian) -> Gaussian:
        shift, gain, rest, flat = self._rotations[step]
        scale = triangularise(beside(gain @ news.spread.scale, rest))
        flat = flat if news.flat is None else product_without_noise(gain, news.flat)
        return without_spent_flat(Gaussian.of(shift + matvec(gain, news.mean), Factor(scale), flat), wait=False)

    def belief(self, step: int, news: Gaussian) -> Gaussian:
        frame, prediction = self._frame(step), self.predictions[step]
        flat = None if news.flat is None else product_without_noise(frame, news.flat)
        if flat is not None and (filtered := self.beliefs[step].flat) is not None:
            flat = without_spent_rows(flat, row_lengths(filtered))
        scale = frame @ news.spread.scale
        spread = Factor(triangularise(scale)) if prediction.form.factored else Dense(Factor(scale).matrix)
        mean = self.beliefs[step].plus(self._drifts[step] + matvec(frame, news.mean))
        return without_spent_flat(Gaussian.of(mean, spread, flat, self.beliefs[step].memory), wait=False)

    def cross_cov(self, step: int, news: Gaussian) -> Tensor:
        scale = news.spread.scale
        return (self._frame(step) @ self._rotations[step].gain @ scale) @ (self._frame(step + 1) @ scale).mH

    def deviations(self, count: int, generator: torch.Generator | None) -> list[Tensor]:
        """For each step, draws (count, ..., n) of the state's difference from its smoothed mean."""
        last = len(self.predictions)
        batch = self.beliefs[last].mean.shape[:-1]

        def noise(scale: Tensor) -> Tensor:
            zero = scale.new_zeros(*batch, scale.shape[-2])
            return Gaussian.of(zero, Factor(scale)).sample((count,), generator=generator)

        for belief in self.whole(cross_cov=False).beliefs if self.beliefs[0].flat is not None else []:
            bounded(belief)
        draws = [noise(self.start(last).spread.scale)]
        for rotation in reversed(self._rotations):
            draws.append(matvec(rotation.gain, draws[-1]) + noise(rotation.rest))
        return [matvec(self._frame(step), draw) for step, draw in enumerate(reversed(draws))]


def _whitened_factor(cov: Tensor) -> Tensor:
    """All entries have the same round-off here. A small Cholesky pivot would magnify it, and eigenvalues do not."""
    if not has_values(cov):
        return Dense(cov).scale
    variances, axes = torch.linalg.eigh(cov.nan_to_num(0, 0, 0))
    return axes * variances.clamp_min(0).sqrt().unsqueeze(-2) + 0 * cov  # NaN must stay


def _rotate(
    scale: Tensor, drift: Tensor, prediction: Prediction, updated: Gaussian
) -> tuple[Tensor, Tensor, _Rotation]:
    """The factor and the drift of the next filtered belief, which is ``updated``, and the way back."""
    transition, noise, rows = _fixed(link(prediction))
    drift = matvec(transition, drift)
    residual = rows.residual - matvec(rows.jacobian, drift)
    n, flat = scale.shape[-1], prediction.belief.flat
    ahead = beside(mapped_rows(transition, scale), noise.scale)
    reach = row_lengths(ahead)
    joint = jointly(ahead, identity(n, scale))  # the next state, above u
    H, error = rows.jacobian, rows.noise.scale
    m, joint = H.shape[-2], jointly(beside(H @ ahead, error), joint)
    unseen = None
    if flat is None:
        root, half_gain, lower = lower_blocks(triangularise(joint), m)
        move, shift = cut(matvec(half_gain, solve_lower_vector(root, residual)), n, -1)
    else:
        flat, d = flat.detach(), flat.shape[-1]
        flats = above(product_without_noise(H, flat), flat, pad(identity(d, flat), (0, 0, n, 0)))
        done = eliminate(pad(joint, (0, 0, 0, d)), flats, m)
        (move, shift), unseen = cut(matvec(done.gain, residual), n, -1), cut(done.flat, n, -2)[1]
        lower = triangularise(done.scale)
        reach = reach + matvec(cut(done.gain, n, -2)[0].abs(), matvec(H.abs(), reach))
    after, gain, rest = lower_blocks(lower, n)
    after = without_spent_rows(after, reach * rows.noise.is_singular().unsqueeze(-1))
    drift = drift + move - prediction.belief.detach().minus(updated.mean)
    # More than round-off was the filter's own doing, as at a bound.
    size = (reach + row_lengths(after)).amax(-1, keepdim=True)
    drift = drift * (drift.abs().amax(-1, keepdim=True) <= torch.finfo(drift.dtype).eps ** 0.25 * size)
    if prediction.linear.frame is not None or (prediction.evidence and prediction.evidence.frame is not None):
        drift = 0 * drift  # sample points give no slopes along what is known, and it would grow there
    if unseen is not None and updated.flat is not None:
        return after, drift, _Rotation(shift, beside(gain, unseen), rest, None)
    return after, drift, _Rotation(shift, gain, rest, unseen)


def _fixed(step: Link) -> Link:
    transition, noise, rows = step
    error = rows.noise.map(Tensor.detach)
    rows = rows._replace(jacobian=rows.jacobian.detach(), residual=rows.residual.detach(), noise=error)
    return Link(transition.detach(), noise.map(Tensor.detach), rows)
