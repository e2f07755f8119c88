"""The two halves of a filter step in covariance form."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from torchkf._support.limits import largest_collapse
from torchkf.kernels.codegen.products import DEPTH_WORTH_TRIMMING
from torchkf.kernels.codegen.space import Matrix, Space
from torchkf.kernels.codegen.values import Index, Value
from torchkf.kernels.kalman.system import ObservationStep, Transition, where_seen
from torchkf.kernels.kalman.triangular import Factors


class Moments(NamedTuple):
    """A mean for each sequence, (sequences, n), and the covariance they share, (n, n)."""

    mean: Matrix
    cov: Matrix

    @classmethod
    def empty(cls, space: Space) -> Moments:
        n = space.size("states")
        return cls(space.matrix(space.sequences, n), space.matrix(n, n))

    @classmethod
    def zeros(cls, space: Space) -> Moments:
        return cls(*(part.set(0.0) for part in cls.empty(space)))

    def read(self, name: str, step: Index = 0) -> Moments:
        space = self.mean.space
        self.mean.read(space.array(f"{name}_mean", "sequence"), step)
        self.cov.read(space.array(f"{name}_cov", "group"), step)
        return self

    def write(self, name: str, step: Index) -> None:
        space = self.mean.space
        self.mean.write(space.array(f"{name}_mean", "sequence"), step)
        with space.when(space.leads_group):
            self.cov.write(space.array(f"{name}_cov", "group"), step)


def by_size(space: Space) -> Iterator[bool]:
    """Writes a block for each kind of size that the kernel may meet: True where products skip the zeros of a map."""
    n = space.size("states")
    if isinstance(n, int):
        yield False
        return
    for skips_zeros, applies in (False, n < DEPTH_WORTH_TRIMMING), (True, n >= DEPTH_WORTH_TRIMMING):
        with space.when(applies):
            yield skips_zeros


def spread(target: Matrix, A: Matrix, cov: Matrix, plus: Matrix | None = None, At: Matrix | None = None) -> Matrix:
    """Set ``target`` to A cov A^T + plus, and return A cov. Giving A^T as ``At`` spares small sizes a transpose."""
    space = target.space
    half = space.matrix(A.rows, A.columns).set(A @ cov)
    for skips_zeros in [True] if At is None else by_size(space):
        given = None if skips_zeros else At  # only the zeros of a left factor are skipped
        product = A @ space.matrix(A.columns, A.rows).set_transposed(half) if given is None else half @ given
        target.set_symmetric(product if plus is None else plus + product)
    return half


def predict_cov(predicted: Matrix, filtered: Matrix, transition: Transition) -> Matrix:
    """Fill ``predicted``, and return F P: the covariance of the new state with the old."""
    return spread(predicted, transition.F, filtered, transition.Q, transition.Ft)


def predict(predicted: Moments, filtered: Moments, transition: Transition) -> Matrix:
    """`predict_cov`, and the means too."""
    predicted.mean.set(transition.offset + filtered.mean @ transition.Ft)
    return predict_cov(predicted.cov, filtered.cov, transition)


class Innovation:
    """The update for a residual of covariance S = N^T D N, whose covariance with the state is G (m, n).

    ``unmix`` is N^-1, which makes the residual's entries independent, and ``independent_gain`` is K^T for those.
    The cached properties write their instructions where they are first used.
    """

    def __init__(self, S: Matrix, G: Matrix) -> None:
        self.space, m = S.space, S.rows
        self.factors = Factors(S, singular=False)
        self.unmix = self.factors.solve_unit(self.space.matrix(m, m).set_identity())
        self._cross = self.space.matrix(m, G.columns).set(self.unmix.T @ G)
        self.independent_gain = self.space.matrix(m, G.columns).apply(
            operator.mul, self._cross, self.factors.reciprocals.T
        )

    @classmethod
    def of(cls, cov: Matrix, observation: ObservationStep) -> Innovation:
        H = observation.H
        G = H.space.matrix(H.rows, H.columns).set(H @ cov)
        return cls(H.space.matrix(H.rows, H.rows).set(observation.R + G @ observation.Ht), G)

    @cached_property
    def Kt(self) -> Matrix:
        """The transposed Kalman gain, S^-1 G."""
        return self.space.matrix(self.independent_gain.rows, self.independent_gain.columns).set(
            self.unmix @ self.independent_gain
        )

    @cached_property
    def K(self) -> Matrix:
        return self.space.matrix(self.Kt.columns, self.Kt.rows).set_transposed(self.Kt)

    @cached_property
    def _remix(self) -> Matrix:
        remix = self.space.matrix(self.unmix.rows, self.unmix.rows).set_transposed(self.unmix)
        return remix.apply(operator.mul, remix, self.factors.reciprocals.T)

    @cached_property
    def precision(self) -> Matrix:
        """S^-1."""
        return self.space.matrix(self.unmix.rows, self.unmix.rows).set(self.unmix @ self._remix)

    def independent(self, residual: Matrix) -> Matrix:
        """Residuals e (sequences, m) as independent parts, whose variances are D."""
        return self.space.matrix(residual.rows, residual.columns).set(residual @ self.unmix)

    def weighted(self, independent: Matrix) -> Matrix:
        """S^-1 e."""
        return self.space.matrix(independent.rows, independent.columns).set(independent @ self._remix)

    def update_mean(self, filtered: Matrix, predicted: Matrix, independent: Matrix) -> None:
        filtered.set(predicted + independent @ self.independent_gain)

    def update_cov(self, filtered: Matrix, predicted: Matrix, joseph: ObservationStep | None = None) -> None:
        """In the Joseph form if the observation is given."""
        if joseph is None:
            filtered.set_symmetric(predicted - self._cross.T @ self.independent_gain)
        else:
            joseph_form(filtered, predicted, self.Kt, joseph.H, joseph.R)


def settle_variances(cov: Matrix, predicted: Matrix, R: Matrix) -> Value:
    """After a noise-free observation, zero the rows and columns whose variance is only round-off.

    Returns a number that is negative if a variance is, and minus infinity if noisy data have left one few digits.
    """
    space, n = cov.space, cov.rows
    least, kept = space.matrix(1, 1).set(math.inf), space.matrix(1, n)
    for i in space.range(R.rows):
        least[0, 0] = least[0, 0].at_most(abs(R[i, i]))
    exact = least[0, 0].equals(0.0)
    with space.if_any(exact):
        widest = space.matrix(1, 1).set(0.0)
        for i in space.range(n):
            widest[0, 0] = widest[0, 0].at_least(predicted[i, i])
        for i in space.range(n):
            size = (cov[i, i] < 0.0).select(widest[0, 0], predicted[i, i])
            negligible = abs(cov[i, i]) <= size * float(space.limits.eps) ** 0.75
            kept[0, i] = (exact & negligible).select(0.0, 1.0)
        cov.apply(lambda row, column, entry: where_seen(row * column, entry), kept.T, kept, cov)
    for i in space.range(n):
        collapsed = cov[i, i] * largest_collapse(float(space.limits.eps)) < exact.select(-math.inf, predicted[i, i])
        least[0, 0] = least[0, 0].at_most((collapsed & (predicted[i, i] > 0.0)).select(-math.inf, cov[i, i]))
    return least[0, 0]


def refuse_repeats(pivots: Matrix, predicted: Matrix, observation: ObservationStep) -> None:
    """Set to NaN the innovation variances of exact observations that are only round-off."""
    space, H, R = pivots.space, observation.H, observation.R
    for j in space.range(R.rows):
        exact = R[j, j].equals(0.0)
        with space.if_any(exact):
            reach = space.matrix(1, 1).set(0.0)
            for i in space.range(H.columns):
                reach[0, 0] = reach[0, 0] + H[j, i] * H[j, i] * predicted[i, i]
            lost = exact & (pivots[0, j] <= reach[0, 0] * float(space.limits.eps) ** 0.75)
            pivots[0, j] = lost.select(math.nan, pivots[0, j])


def is_covariance(matrix: Matrix) -> Value:
    """Whether a symmetric matrix is positive semi-definite, well within what the plain path's check allows."""
    space, n = matrix.space, matrix.rows
    raised, least = space.matrix(n, n).set(matrix), space.matrix(1, 1).set(math.inf)
    for i in space.range(n):
        raised[i, i] = raised[i, i] * (1 + float(space.limits.eps) ** 0.5 / 2) + float(space.limits.tiny) ** 0.5
    pivots = Factors(raised, singular=False).pivots
    for i in space.range(n):
        least[0, 0] = (pivots[0, i] > 0.0).select(least[0, 0], 0.0)
    return least[0, 0] > 0.0


def joseph_form(target: Matrix, P: Matrix, Kt: Matrix, H: Matrix, R: Matrix) -> None:
    """(I - K H) P (I - K H)^T + K R K^T: a sum of two covariances, so errors in K cannot make it indefinite."""
    space, n = P.space, P.rows
    At = space.matrix(n, n).set_identity()
    At.set(At - H.T @ Kt)
    kept, added = space.matrix(n, n).set(P @ At), space.matrix(Kt.rows, n).set(R @ Kt)
    target.set_symmetric(At.T @ kept, target + Kt.T @ added)
