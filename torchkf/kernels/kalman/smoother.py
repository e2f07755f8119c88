"""The fixed-interval smoother, from the filtered moments.

Neither textbook smoother is accurate everywhere. Bryson and Frazier's inverts no state covariance, so singular
models do not trouble it, but it subtracts, and loses everything under a wide prior. Rauch, Tung and Striebel's, in
Joseph form, only adds covariances, but amplifies rounding from step to step when the predicted covariance is nearly
singular. Each step here takes the first, and changes to the second when a bound on the cancellation says so.
"""

from __future__ import annotations

import operator

from torchkf.kernels.codegen.space import Matrix, Space
from torchkf.kernels.codegen.values import INDEX, Value
from torchkf.kernels.kalman.steps import Innovation, Moments, joseph_form, predict, spread
from torchkf.kernels.kalman.system import Transition
from torchkf.kernels.kalman.triangular import Factors


class Notes:
    """What a task's filter leaves for its smoother. It is working memory, and so mostly still in the cache.

    The observations are in the coordinates that make their residuals e independent, of variances D.
    """

    def __init__(self, space: Space) -> None:
        n, m = space.size("states"), space.size("observations")
        self._means, self._residuals = space.history(space.sequences, n), space.history(space.sequences, m)
        self._covs, self._gains, self._maps = space.history(n, n), space.history(m, n), space.history(m, n)
        self._precisions = space.history(1, m)
        self._latest = space.code.variable(INDEX)

    def keep_matrices(self, t: Value, cov: Matrix, innovation: Innovation, H: Matrix) -> None:
        """They stand for all later steps too, if the filter has settled and keeps no more."""
        self._latest.set(t)
        self._covs(t).set(cov)
        self._gains(t).set(innovation.independent_gain)
        self._maps(t).set(innovation.unmix.T @ H)
        self._precisions(t).set(innovation.factors.reciprocals)

    def keep_vectors(self, t: Value, mean: Matrix, innovation: Innovation, independent: Matrix) -> None:
        self._means(t).set(mean)
        self._residuals(t).apply(operator.mul, independent, innovation.factors.reciprocals)

    def filtered(self, t: Value) -> Moments:
        return Moments(self._means(t), self._covs(t.at_most(self._latest.get())))

    def update(self, t: Value) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """D^-1 e, K^T, H and the diagonal of D^-1."""
        kept = t.at_most(self._latest.get())
        return self._residuals(t), self._gains(kept), self._maps(kept), self._precisions(kept)


def smooth(space: Space, notes: Notes) -> None:
    """Reads the transition; writes the "smoothed" moments."""
    last, n = space.argument("steps") - 1, space.size("states")
    smoothed = Moments(*map(Matrix.set, Moments.empty(space), notes.filtered(last)))
    smoothed.write("smoothed", last)
    # The gradient r and the curvature N of the later observations' log-likelihood, with respect to the state's mean.
    (r, N), largest = Moments.zeros(space), space.matrix(1, n).set(0.0)
    for t in space.time_loop(last, 0, -1):
        transition = Transition(space, t - 1, t.equals(last))
        onward = _include_observation(r, N, *notes.update(t))
        r.set(onward @ transition.F)
        spread(N, transition.Ft, N)
        _raise_to_diagonal(largest, N)

        filtered = notes.filtered(t - 1)
        P = filtered.cov
        cov = space.matrix(n, n).set_symmetric(P - P @ space.matrix(n, n).set(N @ P))
        inaccurate = _has_cancelled(cov, P, largest)
        with space.if_any(inaccurate):
            other = _rauch_tung_striebel(filtered, smoothed, transition)
        smoothed.mean.set(filtered.mean + r @ P)
        smoothed.cov.set(cov)
        with space.if_any(inaccurate):
            for ours, theirs in zip(smoothed, other, strict=True):
                ours.apply(inaccurate.select, theirs, ours)
        for i in space.range(n):  # neither way leaves more than round-off below zero
            smoothed.cov[i, i] = smoothed.cov[i, i].at_least(0.0)
        smoothed.write("smoothed", t - 1)


def _include_observation(r: Matrix, N: Matrix, weighted: Matrix, Kt: Matrix, H: Matrix, precisions: Matrix) -> Matrix:
    """Return H^T D^-1 e + A^T r, and set N to H^T D^-1 H + A^T N A, with A = I - K H."""
    space, m, n = N.space, H.rows, H.columns
    K, KtN = space.matrix(n, m).set_transposed(Kt), space.matrix(m, n).set(Kt @ N)
    inner = space.matrix(m, m).set(KtN @ K)
    for i in space.range(m):
        inner[i, i] = inner[i, i] + precisions[0, i]
    half = KtN.set(KtN - inner.apply(operator.mul, inner, 0.5) @ H)
    N.set_symmetric(N - H.T @ half, N - half.T @ H)
    return space.matrix(r.rows, n).set(r + space.matrix(r.rows, m).set(weighted - r @ K) @ H)


def _raise_to_diagonal(largest: Matrix, N: Matrix) -> None:
    """N keeps the rounding errors of the largest values that it has had."""
    for i in N.space.range(N.rows):
        largest[0, i] = largest[0, i].at_least(N[i, i])


def _has_cancelled(cov: Matrix, P: Matrix, largest: Matrix) -> Value:
    """Whether a variance may have lost more than a third of its digits in cov = P - P N P."""
    space, n = cov.space, cov.rows
    terms = space.matrix(1, n).set(largest @ space.matrix(n, n).apply(operator.mul, P, P))
    excess = space.matrix(1, 1).set(0.0)
    for i in space.range(n):
        excess[0, 0] = excess[0, 0].at_least(terms[0, i] * float(space.limits.eps) ** (1 / 3) - abs(cov[i, i]))
    return excess[0, 0] > 0.0


def _rauch_tung_striebel(filtered: Moments, later: Moments, transition: Transition) -> Moments:
    space, n = later.cov.space, later.cov.rows
    predicted = Moments.empty(space)
    cross = predict(predicted, filtered, transition)
    gain_t = Factors(predicted.cov, singular=True).solve(space.matrix(n, n).set(cross))
    result = Moments.empty(space)
    surprise = space.matrix(space.sequences, n).apply(operator.sub, later.mean, predicted.mean)
    result.mean.set(filtered.mean + surprise @ gain_t)
    noise = space.matrix(n, n).apply(operator.add, transition.Q, later.cov)
    joseph_form(result.cov, filtered.cov, gain_t, transition.F, noise)
    return result
