"""The smoother of Bryson and Frazier (Bierman 1973), with the exact diffuse start of Durbin and Koopman (2012).

Its news is the gradient r and the curvature N of the later data's log-likelihood, and the smoothed moments are
``mean + P r`` and ``P - P N P``. While a state is ``finite part + flat @ v``, r goes on with the smoothed mean of v,
N has minus v's covariance in its corner, and ``[P, flat]`` takes the place of P.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from torchkf.filters.backward import Prediction
from torchkf.filters.slack import gains
from torchkf.filters.smoothers.recursion import Recursion, link
from torchkf.linalg.basics import above, beside, hermitian, identity, matvec
from torchkf.linalg.cholesky import solve_semidefinite
from torchkf.linalg.covariance import Dense
from torchkf.models.gaussian import Gaussian


class _Scores(NamedTuple):
    gradient: Tensor
    curvature: Tensor


class _Retreat(NamedTuple):
    """News of a prediction is ``own`` plus that of its update taken through ``carry``; ``transition`` goes on back."""

    own: _Scores
    carry: Tensor
    transition: Tensor


class AdjointSmoother(Recursion):
    """Gives the finite part of each belief alone."""

    def __init__(self, beliefs: Sequence[Gaussian], predictions: Sequence[Prediction], later: Gaussian | None) -> None:
        super().__init__(beliefs, predictions, later)
        self._retreats = [_retreat(each, belief) for each, belief in zip(predictions, beliefs[1:], strict=True)]

    def start(self, step: int) -> _Scores:
        belief = self.beliefs[step]
        if self.later is not None:
            P, move = belief.spread.matrix, belief.minus(self.later.mean)
            precision = solve_semidefinite(P, identity(P.shape[-1], P))
            return _Scores(matvec(precision, move), precision @ (P - self.later.spread.matrix) @ precision)
        size = _wide(belief).shape[-1]
        return _Scores(belief.mean.new_zeros(size), belief.mean.new_zeros(size, size))

    def _predicted(self, step: int, news: _Scores) -> _Scores:
        own, carry, _ = self._retreats[step]
        return _Scores(own.gradient + matvec(carry, news.gradient), own.curvature + carry @ news.curvature @ carry.mH)

    def back(self, step: int, news: _Scores) -> _Scores:
        (r, N), F = self._predicted(step, news), self._retreats[step].transition
        return _Scores(matvec(F.mH, r), hermitian(F.mH @ N @ F))

    def belief(self, step: int, news: _Scores) -> Gaussian:
        filtered = self.beliefs[step]
        wide = _wide(filtered)
        mean = filtered.plus(matvec(wide, news.gradient))
        return Gaussian.of(mean, Dense(hermitian(filtered.spread.matrix - wide @ news.curvature @ wide.mH)))

    def cross_cov(self, step: int, news: _Scores) -> Tensor:
        filtered, N = self.beliefs[step], self._predicted(step, news).curvature
        cross = _wide(filtered) @ self._retreats[step].transition.mH
        return cross.narrow(-1, 0, filtered.spread.size) - cross @ N @ _wide(self.predictions[step].belief).mH


def _wide(belief: Gaussian) -> Tensor:
    return belief.spread.matrix if belief.flat is None else beside(belief.spread.matrix, belief.flat)


def _retreat(prediction: Prediction, updated: Gaussian) -> _Retreat:
    F, _, rows = link(prediction)
    predicted, n = prediction.belief, F.shape[-1]
    H, e = rows.jacobian, rows.residual
    K, precision, flat_gain, unseen = gains(predicted.spread, predicted.flat, H, rows.noise)
    weighted, left = H.mH @ precision, identity(n, K) - K @ H
    if flat_gain is None or unseen is None:
        return _Retreat(_Scores(matvec(weighted, e), weighted @ H), left.mH, F)
    d, P, R, seen = unseen.shape[-1], predicted.spread.matrix, rows.noise.matrix, flat_gain @ H
    corner = seen @ P @ seen.mH + flat_gain @ R @ flat_gain.mH
    own = _Scores(matvec(above(weighted, flat_gain), e), above(beside(weighted @ H, seen.mH), beside(seen, -corner)))
    carry = above(left.mH, flat_gain @ R @ K.mH - seen @ P @ left.mH)
    if updated.flat is not None:
        carry = beside(carry, pad(unseen, (0, 0, n, 0)))
    return _Retreat(own, carry, pad(F, (0, d, 0, d)) + pad(identity(d, F), (n, 0, n, 0)))
