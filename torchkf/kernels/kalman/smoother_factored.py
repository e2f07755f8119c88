"""The factored filter followed by a walk back along its `Trail`: the twin of the plain orthogonal smoother.

Each reads what the filter reads. They work on the independent coordinates e of each step, and only add covariances.
"""

from __future__ import annotations

import operator
from typing import NamedTuple

from torchkf.kernels.codegen.space import Matrix, Space
from torchkf.kernels.codegen.values import Value
from torchkf.kernels.kalman.factored import Trail, factored_filter, scaled, triangularise
from torchkf.kernels.kalman.steps import Moments


def factored_smoother(space: Space) -> None:
    """Writes the "smoothed" moments, with a factor for the covariance."""
    trail, last, n = _filtered(space)
    with space.code.at_entry():
        sources = 2 * n
    rows, weights = space.matrix(sources, n), space.matrix(sources, 1).set(1.0)
    mean, unit = space.matrix(space.sequences, n).set(0.0), space.matrix(n, n).set_identity()
    weights.row(0, n).set(trail.variances(last))
    for t in space.time_loop(last, -1, -1):
        factor = space.matrix(n, n).set(scaled(unit, weights.row(0, n)) @ trail.unit(t))
        Moments(_state(trail, t, mean), space.matrix(n, n).set_transposed(factor)).write("smoothed", t)
        mean.set(space.matrix(space.sequences, n).set(trail.shift(t) + mean @ trail.gain(t)))
        rows.row(0, n).set(unit @ trail.gain(t))
        rows.row(n, n).set(trail.rest(t))
        weights.row(0, n).set(triangularise([rows], [unit], weights))


def crossed_smoother(space: Space) -> None:
    """Writes the "smoothed" moments, and at each step the "cross_cov" of the step before with it."""
    trail, last, n = _filtered(space)
    news = _unknown(trail, last)
    for t in space.time_loop(last, -1, -1):
        half = _write(trail, t, news)
        with space.when((t > 0) & space.leads_group):
            cross = space.matrix(n, n).set(trail.gain(t) @ trail.unit(t - 1)).T @ half
            space.matrix(n, n).set(cross).write(space.array("cross_cov", "group"), t)
        _Leg.of(trail, t).carry(news)


def sampler(space: Space) -> None:
    """Reads standard "normal_inputs" (n a step), and writes a draw of each trajectory as the "smoothed_mean"."""
    trail, last, n = _filtered(space)
    source, normal = space.array("normal_inputs", "sequence"), space.matrix(space.sequences, n)
    draw = space.matrix(space.sequences, n)
    draw.set(normal.read(source, last) @ scaled(space.matrix(n, n).set_identity(), trail.variances(last)))
    for t in space.time_loop(last, -1, -1):
        _state(trail, t, draw).write(space.array("smoothed_mean", "sequence"), t)
        with space.when(t > 0):
            expected = space.matrix(space.sequences, n).set(trail.shift(t) + draw @ trail.gain(t))
            draw.set(expected + normal.read(source, t - 1) @ trail.rest(t))


def lagged_smoother(space: Space) -> None:
    """Writes the "smoothed" moments given the data up to "lag" steps later, at a cost that does not grow with it.

    Each window of steps holds a *pivot*, one every lag steps. The news at a pivot is worked out for each end that a
    window may have, and one growing leg takes it from there to the steps before.
    """
    trail, last, n = _filtered(space)
    lag = space.argument("lag")
    means, covs = space.history(space.sequences, n), space.history(n, n)
    _write(trail, last, _unknown(trail, last))
    for behind in space.code.loop(0, last, lag):
        pivot, leg = last - behind, _Leg.none(space)
        for ahead in space.code.loop(0, behind.at_most(lag - 1) + 1):
            with space.when(ahead > 0):
                leg.set(_Leg.of(trail, pivot + ahead).then(leg))
            news = leg.carry(_unknown(trail, pivot + ahead))
            means(ahead).set(news.mean)
            covs(ahead).set(news.cov)
        leg = _Leg.none(space)
        for t in space.code.loop(pivot - 1, (pivot - lag).at_least(0) - 1, -1):
            leg.set(leg.then(_Leg.of(trail, t + 1)))
            ahead = (t + lag).at_most(last) - pivot
            news = Moments(*map(Matrix.set, Moments.empty(space), (means(ahead), covs(ahead))))
            _write(trail, t, leg.carry(news))


class _Leg(NamedTuple):
    """An earlier e given a later one: ``shift + later @ gain``, plus a noise of covariance ``cov``."""

    shift: Matrix
    cov: Matrix
    gain: Matrix

    @classmethod
    def of(cls, trail: Trail, t: Value) -> _Leg:
        rest = trail.rest(t)
        return cls(trail.shift(t), rest.space.matrix(rest.rows, rest.rows).set(rest.T @ rest), trail.gain(t))

    @classmethod
    def none(cls, space: Space) -> _Leg:
        n = space.size("states")
        return cls(*Moments.zeros(space), space.matrix(n, n).set_identity())

    def set(self, other: _Leg) -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine.set(theirs)

    def carry(self, news: Moments) -> Moments:
        """Replace the moments of the later e by those of the earlier."""
        space, n = self.gain.space, self.gain.rows
        news.mean.set(space.matrix(space.sequences, n).set(self.shift + news.mean @ self.gain))
        news.cov.set_symmetric(self.cov + self.gain.T @ space.matrix(n, n).set(news.cov @ self.gain))
        return news

    def then(self, earlier: _Leg) -> _Leg:
        space, n = self.gain.space, self.gain.rows
        own = Moments(*map(Matrix.set, Moments.empty(space), (self.shift, self.cov)))
        return _Leg(*earlier.carry(own), space.matrix(n, n).set(self.gain @ earlier.gain))


def _filtered(space: Space) -> tuple[Trail, Value, Value | int]:
    trail = Trail(space)
    factored_filter(space, trail)
    return trail, space.argument("steps") - 1, space.size("states")


def _unknown(trail: Trail, t: Value) -> Moments:
    """The moments of a step's e with no later data."""
    news = Moments.zeros(trail.unit(t).space)
    news.cov.apply(operator.mul, news.cov.set_identity(), trail.variances(t))
    return news


def _state(trail: Trail, t: Value, e: Matrix) -> Matrix:
    return e.space.matrix(e.rows, e.columns).set(trail.mean(t) + e @ trail.unit(t))


def _write(trail: Trail, t: Value, news: Moments) -> Matrix:
    """Write the state's moments, and return the covariance of e with the state."""
    space, n, unit = news.cov.space, news.cov.rows, trail.unit(t)
    half = space.matrix(n, n).set(news.cov @ unit)
    Moments(_state(trail, t, news.mean), space.matrix(n, n).set_symmetric(unit.T @ half)).write("smoothed", t)
    return half
