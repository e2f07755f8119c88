"""The fixed-interval smoother, from the filtered moments.

Neither textbook smoother is accurate everywhere. Bryson and Frazier's inverts no state covariance, so singular
models do not trouble it, but it subtracts, and loses everything under a wide prior. Rauch, Tung and Striebel's, in
Joseph form, only adds covariances, but amplifies rounding from step to step when the predicted covariance is nearly
singular. Each step here takes the first, and changes to the second when a bound on the cancellation says so.
"""

from __future__ import annotations

import operator

from torchkf.kernels.codegen.space import Matrix, Space
from torchkf.kernels.codegen.values import Value
from torchkf.kernels.kalman.steps import Innovation, Moments, joseph_form, predict, spread
from torchkf.kernels.kalman.system import Part, Transition
from torchkf.kernels.kalman.triangular import Factors


class SmootherNotes:
    """S^-1 e, K^T and S^-1 H, which spare the smoother a second filter. They are made only if the caller wants them."""

    def __init__(self, innovation: Innovation, H: Matrix) -> None:
        self._innovation, self._space = innovation, H.space
        with H.space.when(H.space.array("gain", "group").present):
            weighted_map = H.space.matrix(H.rows, H.columns).set(innovation.precision @ H)
            self._matrices = {"gain": innovation.Kt, "weighted_map": weighted_map}

    def write(self, independent: Matrix, t: Value) -> None:
        space, residuals = self._space, self._space.array("weighted_residual", "sequence")
        with space.when(residuals.present):
            self._innovation.weighted(independent).write(residuals, t)
            with space.when(space.leads_group):
                for name, matrix in self._matrices.items():
                    matrix.write(space.array(name, "group"), t)


def smoother(space: Space) -> None:
    """Reads the system and what the filter wrote; writes the "smoothed" moments, which may replace the "filtered"."""
    last, n = space.argument("steps") - 1, space.size("states")
    smoothed = Moments.empty(space).read("filtered", last)
    smoothed.write("smoothed", last)
    # The gradient r and the curvature N of the later observations' log-likelihood, with respect to the state's mean.
    (r, N), largest = Moments.zeros(space), space.matrix(1, n).set(0.0)
    for t in space.time_loop(last, 0, -1):
        transition = Transition(space, t - 1, t.equals(last))
        onward = _include_observation(r, N, t, t.equals(last))
        r.set(onward @ transition.F)
        spread(N, transition.Ft, N)
        _raise_to_diagonal(largest, N)

        filtered = Moments.empty(space).read("filtered", t - 1)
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


def _include_observation(r: Matrix, N: Matrix, t: Value, first: Value) -> Matrix:
    """Return H^T S^-1 e + A^T r, and set N to H^T S^-1 H + A^T N A, with A = I - K H."""
    space, n, m = N.space, N.rows, N.space.size("observations")
    H = Part(space, "observation", m, n).at(t, first)
    Kt = space.matrix(m, n).read(space.array("gain", "group"), t)
    K = space.matrix(n, m).set_transposed(Kt)
    KtN, half = space.matrix(m, n).set(Kt @ N), space.matrix(m, n).read(space.array("weighted_map", "group"), t)
    half.set(half + space.matrix(m, m).set(KtN @ K) @ H)
    half.apply(lambda whole, cross: 0.5 * whole - cross, half, KtN)
    N.set_symmetric(N + H.T @ half, N + half.T @ H)
    u = space.matrix(r.rows, m).read(space.array("weighted_residual", "sequence"), t)
    return space.matrix(r.rows, n).set(r + u.set(u - r @ K) @ H)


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
