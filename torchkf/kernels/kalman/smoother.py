"""The fixed-interval smoother, from the filtered moments.

Neither textbook smoother is accurate everywhere. Bryson and Frazier's inverts no state covariance, so singular
models do not trouble it, but it subtracts, and loses everything under a wide prior. Rauch, Tung and Striebel's, in
Joseph form, only adds covariances, but amplifies rounding from step to step when the predicted covariance is nearly
singular. Each step here takes the first, and changes to the second when a bound on the cancellation says so.
"""

from __future__ import annotations

import operator

from torchkf.kernels.codegen.matrix import Matrix
from torchkf.kernels.codegen.space import Space
from torchkf.kernels.codegen.values import Value
from torchkf.kernels.kalman.steps import Innovation, Moments, joseph_form, predict, spread
from torchkf.kernels.kalman.system import Observation, Transition
from torchkf.kernels.kalman.triangular import Factors, clip_variances


def smoother(space: Space) -> None:
    """Reads the system, "y" and the "filtered" moments; writes the "smoothed" ones, which may be the same arrays."""
    last, n = space.argument("steps") - 1, space.size("states")
    smoothed = Moments.empty(space).read("filtered", last)
    smoothed.write("smoothed", last)
    # The gradient r and the curvature N of the later observations' log-likelihood, with respect to the state's mean.
    r, N, largest = space.matrix(space.sequences, n).set(0.0), space.matrix(n, n).set(0.0), space.matrix(1, n).set(0.0)
    for t in space.code.loop(last, 0, -1):
        filtered, predicted = Moments.empty(space).read("filtered", t - 1), Moments.empty(space)
        transition, observation = Transition(space, t - 1, t.equals(last)), Observation(space, t, t.equals(last))
        cross = predict(predicted, filtered, transition)
        _raise_to_diagonal(largest, N)
        _include_observation(r, N, Innovation.of(predicted, observation), observation.H)
        _raise_to_diagonal(largest, N)

        result = Moments.empty(space)
        result.mean.set(filtered.mean + r @ cross)
        result.cov.set_symmetric(filtered.cov - cross.T @ space.matrix(n, n).set(N @ cross))
        inaccurate = _has_cancelled(result.cov, cross, largest)
        with space.when(inaccurate.any()):
            other = _rauch_tung_striebel(filtered, predicted, smoothed, cross, transition)
            for ours, theirs in zip(result, other, strict=True):
                ours.apply(inaccurate.select, theirs, ours)
        clip_variances(result.cov)
        result.write("smoothed", t - 1)

        smoothed.mean.set(result.mean)
        smoothed.cov.set(result.cov)
        r.set(space.matrix(space.sequences, n).set(r @ transition.F))
        spread(N, transition.Ft, N)


def _include_observation(r: Matrix, N: Matrix, innovation: Innovation, H: Matrix) -> None:
    """r <- H^T S^-1 e + A^T r and N <- H^T S^-1 H + A^T N A, with A = I - K H."""
    space, m, n = H.space, H.rows, H.columns
    r.set(r + space.matrix(r.rows, m).set(innovation.weighted - r @ innovation.K) @ H)
    KtN = space.matrix(m, n).set(innovation.Kt @ N)
    middle = space.matrix(m, m).set(innovation.precision + KtN @ innovation.K)
    half = space.matrix(m, n).set(middle @ H)
    half.apply(lambda whole, cross: 0.5 * whole - cross, half, KtN)
    N.set_symmetric(N + H.T @ half, N + half.T @ H)


def _raise_to_diagonal(largest: Matrix, N: Matrix) -> None:
    """N keeps the rounding errors of the largest values that it has had."""
    for i in N.space.range(N.rows):
        largest[0, i] = largest[0, i].at_least(N[i, i])


def _has_cancelled(cov: Matrix, cross: Matrix, largest: Matrix) -> Value:
    """Whether a variance may have lost more than a third of its digits in P - cross^T N cross."""
    space, n = cov.space, cov.rows
    terms = space.matrix(1, n).set(largest @ space.matrix(n, n).apply(operator.mul, cross, cross))
    excess = space.matrix(1, 1).set(0.0)
    for i in space.range(n):
        excess[0, 0] = excess[0, 0].at_least(terms[0, i] * float(space.limits.eps) ** (1 / 3) - abs(cov[i, i]))
    return excess[0, 0] > 0.0


def _rauch_tung_striebel(
    filtered: Moments, predicted: Moments, later: Moments, cross: Matrix, transition: Transition
) -> Moments:
    space, n = cross.space, cross.rows
    gain_t = Factors(predicted.cov, singular=True).solve(space.matrix(n, n).set(cross))
    result = Moments.empty(space)
    surprise = space.matrix(space.sequences, n).apply(operator.sub, later.mean, predicted.mean)
    result.mean.set(filtered.mean + surprise @ gain_t)
    noise = space.matrix(n, n).apply(operator.add, transition.Q, later.cov)
    joseph_form(result.cov, filtered.cov, gain_t, transition.F, noise)
    return result
