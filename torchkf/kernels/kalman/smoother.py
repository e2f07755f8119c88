"""The fixed-interval smoother, from the filtered moments.

Neither textbook smoother is accurate everywhere. Bryson and Frazier's inverts no state covariance, so singular
models do not trouble it, but it subtracts, and loses everything under a wide prior. Rauch, Tung and Striebel's, in
Joseph form, only adds covariances, but amplifies rounding from step to step when the predicted covariance is nearly
singular. Each step here takes the first. Where a bound on the cancellation says so, it takes the covariance of the
second, provided that this lies within the bound.
"""

from __future__ import annotations

import operator
from typing import NamedTuple

from torchkf.kernels.codegen.space import Matrix, Space
from torchkf.kernels.codegen.values import INDEX, Value
from torchkf.kernels.kalman.steps import Innovation, Moments, by_size, joseph_form, predict_cov, spread
from torchkf.kernels.kalman.system import Part, Transition, where_seen
from torchkf.kernels.kalman.triangular import Factors


class KeptUpdate(NamedTuple):
    """A step's update, in the coordinates e U that make the residuals e independent, of variances D."""

    weighted: Matrix  # e U D^-1
    Kt: Matrix
    unmix: Matrix  # U
    precisions: Matrix  # the diagonal of D^-1, with 0 for a missing entry


class Notes:
    """What a task's filter leaves for its smoother. It is working memory, and so mostly still in the cache."""

    def __init__(self, space: Space) -> None:
        n, m = space.size("states"), space.size("observations")
        self._means, self._residuals = space.history(space.sequences, n), space.history(space.sequences, m)
        self._covs, self._gains, self._unmixes = space.history(n, n), space.history(m, n), space.history(m, m)
        self._precisions = space.history(1, m)
        self._latest = space.code.variable(INDEX)

    def keep_matrices(self, t: Value, innovation: Innovation, seen: Matrix) -> None:
        """They and the step's covariance stand for all later steps too, if the filter settles and keeps no more."""
        self._latest.set(t)
        self._gains(t).set(innovation.independent_gain)
        self._unmixes(t).set(innovation.unmix)
        self._precisions(t).apply(where_seen, seen, innovation.factors.reciprocals)

    def keep_residuals(self, t: Value, innovation: Innovation, independent: Matrix) -> None:
        self._residuals(t).apply(operator.mul, independent, innovation.factors.reciprocals)

    def filtered(self, t: Value) -> Moments:
        """The filter works in these."""
        return Moments(self._means(t), self._covs(t.at_most(self._latest.get())))

    def update(self, t: Value) -> KeptUpdate:
        kept = t.at_most(self._latest.get())
        return KeptUpdate(self._residuals(t), self._gains(kept), self._unmixes(kept), self._precisions(kept))

    def is_new(self, t: Value) -> Value:
        """Whether step t has other matrices than the step after it."""
        return t < self._latest.get()


def smooth(space: Space, notes: Notes) -> None:
    """Reads the system; writes the "smoothed" moments."""
    last, n, m = space.argument("steps") - 1, space.size("states"), space.size("observations")
    smoothed = Moments(*map(Matrix.set, Moments.empty(space), notes.filtered(last)))
    smoothed.write("smoothed", last)
    # The gradient r and the curvature N of the later observations' log-likelihood, with respect to the state's mean.
    (r, N), largest = Moments.zeros(space), space.matrix(1, n).set(0.0)
    for t in space.time_loop(last, 0, -1):
        first = t.equals(last)
        transition, design = Transition(space, t - 1, first), Part(space, "observation", m, n)
        H, update, filtered = design.at(t, first), notes.update(t), notes.filtered(t - 1)
        _raise_to_feedback(largest, N, update, H, first | design.array.varying | notes.is_new(t))
        for skips_zeros in by_size(space):
            if skips_zeros:
                _step_back_in_parts(r, N, update, H, transition)
            else:
                changed = first | design.array.varying | space.array("transition", "group").varying
                _step_back(r, N, update, H, transition.F, changed, changed | notes.is_new(t), filtered.mean)
        _raise_to_diagonal(largest, N)

        P, next_filtered, next_update = filtered.cov, notes.filtered(t - 2), notes.update(t - 1)
        NP = space.matrix(n, n).set((N @ P).foreseeing(next_filtered.cov))
        cov = space.matrix(n, n).set_symmetric((P - P @ NP).foreseeing(next_update.Kt))
        terms = space.matrix(1, n).set(largest @ space.matrix(n, n).apply(operator.mul, P, P))
        inaccurate = _has_cancelled(cov, terms)
        with space.if_any(inaccurate):
            other = _rauch_tung_striebel(P, smoothed.cov, transition)
            better = inaccurate & _is_within_round_off(other, cov, terms)
            cov.apply(better.select, other, cov)
        smoothed.mean.set((filtered.mean + r @ P).foreseeing(next_update.weighted))
        smoothed.cov.set(cov)
        for i in space.range(n):  # neither way leaves more than round-off below zero
            smoothed.cov[i, i] = smoothed.cov[i, i].at_least(0.0)
        smoothed.write("smoothed", t - 1)


def _step_back(
    r: Matrix, N: Matrix, update: KeptUpdate, H: Matrix, F: Matrix, new_model: Value, new_gain: Value, soon: Matrix
) -> None:
    """Set r to G^T D^-1 e + B^T r, and N to G^T D^-1 G + B^T N B, with G = U^T H F and B = F - K G."""
    space, m, n = N.space, H.rows, H.columns
    with space.when(new_model):
        HF = space.matrix(m, n).set(H @ F)
    with space.when(new_gain):
        G = space.matrix(m, n).set(update.unmix.T @ HF)
        B = space.matrix(n, n).set(F - update.Kt.T @ G)
        weighted = space.matrix(m, n).apply(operator.mul, G, update.precisions.T)
    r.set(space.matrix(r.rows, n).set((r @ B).foreseeing(soon)) + update.weighted @ G)
    N.set_symmetric(B.T @ space.matrix(n, n).set(N @ B), N + G.T @ weighted)


def _step_back_in_parts(r: Matrix, N: Matrix, update: KeptUpdate, H: Matrix, transition: Transition) -> None:
    """The same through I - K U^T H and then F: more work for a dense F, but B would have lost a sparse one's zeros."""
    space, m, n = N.space, H.rows, H.columns
    H, K = space.matrix(m, n).set(update.unmix.T @ H), space.matrix(n, m).set_transposed(update.Kt)
    KtN = space.matrix(m, n).set(update.Kt @ N)
    inner = space.matrix(m, m).set(KtN @ K)
    for i in space.range(m):
        inner[i, i] = inner[i, i] + update.precisions[0, i]
    half = KtN.set(KtN - inner.apply(operator.mul, inner, 0.5) @ H)
    N.set_symmetric(N - H.T @ half, N - half.T @ H)
    spread(N, transition.Ft, N)
    r.set(space.matrix(r.rows, n).set(r + space.matrix(r.rows, m).set(update.weighted - r @ K) @ H) @ transition.F)


def _raise_to_diagonal(largest: Matrix, N: Matrix) -> None:
    """N keeps the rounding errors of the largest values that it has had."""
    for i in N.space.range(N.rows):
        largest[0, i] = largest[0, i].at_least(N[i, i])


def _raise_to_feedback(largest: Matrix, N: Matrix, update: KeptUpdate, H: Matrix, changed: Value) -> None:
    """The same of the terms of (K H)^T N (K H), which cancel where the states are nearly dependent."""
    space, m, n = N.space, H.rows, H.columns
    with space.when(changed):
        rows = space.matrix(m, n).set(update.unmix.T @ H)
        rows.apply(operator.mul, rows, rows)
        gains = space.matrix(n, m).set_transposed(update.Kt)
        gains.apply(operator.mul, gains, gains)
    curvatures = space.matrix(1, n)
    for i in space.range(n):
        curvatures[0, i] = N[i, i]
    terms = space.matrix(1, n).set(space.matrix(1, m).set(curvatures @ gains) @ rows)
    largest.apply(lambda old, new: old.at_least(new), largest, terms)


def _has_cancelled(cov: Matrix, terms: Matrix) -> Value:
    """Whether a variance may have lost more than a third of its digits to the size of the ``terms`` of P N P."""
    space = cov.space
    excess = space.matrix(1, 1).set(0.0)
    for i in space.range(cov.rows):
        excess[0, 0] = excess[0, 0].at_least(terms[0, i] * float(space.limits.eps) ** (1 / 3) - abs(cov[i, i]))
    return excess[0, 0] > 0.0


def _is_within_round_off(other: Matrix, cov: Matrix, terms: Matrix) -> Value:
    """Whether the cancellation in ``cov`` can account for its difference from ``other``. If not, that one is wrong."""
    space = cov.space
    largest, excess = space.matrix(1, 1).set(0.0), space.matrix(1, 1).set(0.0)
    for i in space.range(cov.rows):
        largest[0, 0] = largest[0, 0].at_least(terms[0, i] + abs(cov[i, i]))
        excess[0, 0] = excess[0, 0].at_least(abs(other[i, i] - cov[i, i]))
    return excess[0, 0] <= largest[0, 0] * (1024 * float(space.limits.eps))


def _rauch_tung_striebel(filtered: Matrix, later: Matrix, transition: Transition) -> Matrix:
    """The smoothed covariance."""
    space, n = later.space, later.rows
    predicted, result = space.matrix(n, n), space.matrix(n, n)
    cross = predict_cov(predicted, filtered, transition)
    gain_t = Factors(predicted, singular=True).solve(space.matrix(n, n).set(cross))
    joseph_form(result, filtered, gain_t, transition.F, space.matrix(n, n).apply(operator.add, transition.Q, later))
    return result
