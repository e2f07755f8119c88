"""The filter that keeps the covariance in factors, for the square-root and UD forms.

The covariance is held as N^T D N, with N unit triangular and D >= 0: the state is its mean plus e N, where the
entries of e are independent with variances D. A step stacks the rows of every independent source of uncertainty, and
makes them triangular again by weighted modified Gram-Schmidt (Thornton's time update, here with the observation's
columns in front). Variances arise only as sums of squares, so none can turn negative. Every covariance that this
kernel reads or writes is a square factor L, standing for L L^T.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence

from torchkf.kernels.codegen.space import Matrix, Space
from torchkf.kernels.codegen.values import Index, Value
from torchkf.kernels.kalman.likelihood import LogLikelihood
from torchkf.kernels.kalman.steps import Moments
from torchkf.kernels.kalman.system import ObservationStep, Transition, where_seen


class Trail:
    """What the filter leaves for a smoother, as functions of the step.

    Given the data up to step t and its e, the e of the step before is ``shift + e gain + z rest``, with z standard
    normal. The filter's own projections give these, so nothing is inverted to go back.
    """

    def __init__(self, space: Space) -> None:
        n = space.size("states")
        self.mean, self.shift = (space.history(space.sequences, n) for _ in range(2))
        self.unit, self.gain, self.rest = (space.history(n, n) for _ in range(3))
        self.variances = space.history(n, 1)


def factored_filter(space: Space, trail: Trail | None = None) -> None:
    n, m = space.size("states"), space.size("observations")
    with space.code.at_entry():
        sources = 2 * n + m
    # Rows: the state's factor, the process noise's, the observation noise's. Columns: what each adds to y, and to x.
    on_y, on_x, weights = space.matrix(sources, m), space.matrix(sources, n), space.matrix(sources, 1).set(1.0)
    on_earlier = [] if trail is None else [space.matrix(sources, n)]  # and to the e of the step before
    belief, likelihood = Moments.empty(space).read("prior"), LogLikelihood(space, m)
    unit, noise = space.matrix(n, n).set_transposed(belief.cov), space.matrix(n, n).set(0.0)
    on_x.row(0, n).set(unit)
    for t in space.time_loop(0, space.argument("steps")):
        with space.when(t > 0):
            transition = Transition(space, t - 1, t.equals(1), factored=True)
            noise.set_transposed(transition.Q)
            belief.mean.set(space.matrix(space.sequences, n).set(transition.offset + belief.mean @ transition.Ft))
            on_x.row(0, n).set(unit @ transition.Ft)
        observation = ObservationStep(space, t, t.equals(0), factored=True)
        on_x.row(n, n).set(noise)
        on_x.row(2 * n, m).set(0.0)
        on_y.row(0, 2 * n).set(on_x.row(0, 2 * n) @ observation.Ht)
        on_y.row(2 * n, m).set(observation.R)
        for block in on_earlier:
            block.set(0.0).row(0, n).set_identity()

        exact = _ExactObservation(observation, on_x, weights)
        regression = _Regression(on_y, [on_x, *on_earlier], weights)
        exact.settle(regression.variances)
        independent = regression.independent(observation.residual(belief.mean))
        belief.mean.set(belief.mean + independent @ regression.gains[0])
        variances = space.matrix(1, m).apply(_checked_variance, regression.variances, observation.seen)
        likelihood.set_variances(variances, observation.seen)
        likelihood.add(independent, space.matrix(1, m).apply(operator.truediv, 1.0, variances))
        if trail is None:
            weights.row(0, n).set(triangularise([on_x], [unit], weights))
        else:
            gain, rest = space.matrix(n, n), space.matrix(n, n)
            spread = triangularise([on_x, *on_earlier], [unit, gain], weights)
            trail.rest(t).set(scaled(rest, triangularise(on_earlier, [rest], weights)))
            trail.shift(t).set(space.matrix(space.sequences, n).set(independent @ regression.gains[1]))
            for kept, value in (trail.mean, belief.mean), (trail.unit, unit), (trail.gain, gain):
                kept(t).set(value)
            trail.variances(t).set(weights.row(0, n).set(spread))
        with space.when(space.array("filtered_mean", "sequence").present):
            belief.cov.set_transposed(scaled(unit, weights.row(0, n)))
            belief.write("filtered", t)
    likelihood.write()


def scaled(unit: Matrix, variances: Matrix) -> Matrix:
    """The rows of ``unit``, each times the root of its variance."""
    space, n = unit.space, unit.rows
    roots = space.matrix(n, 1).apply(lambda variance: variance.through("sqrt"), variances)
    return space.matrix(n, n).apply(operator.mul, unit, roots)


def _checked_variance(variance: Value, seen: Value) -> Value:
    return (seen > 0.0).select((variance > 0.0).select(variance, math.nan), 1.0)


class _ExactObservation:
    """Keeps the round-off that an observation without noise leaves from counting as a variance.

    The noise's factor must be triangular, so that a zero on its diagonal shows such an observation.
    """

    def __init__(self, observation: ObservationStep, on_x: Matrix, weights: Matrix) -> None:
        space, R = on_x.space, observation.R
        self._observation, self._on_x, self._weights = observation, on_x, weights
        self._tolerance = float(space.limits.eps) ** 1.5
        self._noise = space.matrix(1, R.rows)
        self._noise.set(space.matrix(1, R.rows).set(1.0) @ space.matrix(R.rows, R.rows).apply(operator.mul, R, R))
        least = space.matrix(1, 1).set(1.0)
        for j in space.range(R.rows):
            excess = R[j, j] * R[j, j] - self._noise[0, j] * self._tolerance
            least[0, 0] = least[0, 0].at_most(excess + (1.0 - observation.seen[0, j]))
        self._exact = least[0, 0] <= 0.0
        with space.if_any(self._exact):
            self._before = self._variances()

    def _variances(self) -> Matrix:
        on_x, space = self._on_x, self._on_x.space
        squares = space.matrix(on_x.rows, on_x.columns).apply(operator.mul, on_x, on_x)
        return space.matrix(1, on_x.columns).set(self._weights.T @ squares)

    def settle(self, innovations: Matrix) -> None:
        """After the update: zero the variances of states and of ``innovations`` that are only round-off."""
        space, Ht = self._on_x.space, self._observation.Ht

        def unless_lost(value: Value, variance: Value, size: Value) -> Value:
            return where_seen((self._exact & (variance <= size * self._tolerance)).select(0.0, 1.0), value)

        with space.if_any(self._exact):
            self._noise.set(self._noise + self._before @ space.matrix(Ht.rows, Ht.columns).apply(operator.mul, Ht, Ht))
            innovations.apply(unless_lost, innovations, innovations, self._noise)
            self._on_x.apply(unless_lost, self._on_x, self._variances(), self._before)


class _Regression:
    """Regresses the columns of ``targets`` on those of ``causes``, one after another, and leaves the remainders."""

    def __init__(self, causes: Matrix, targets: Sequence[Matrix], weights: Matrix) -> None:
        space, m = causes.space, causes.columns
        self._mixing, self.gains = space.matrix(m, m), [space.matrix(m, target.columns) for target in targets]
        self.variances = space.matrix(1, m)
        for j in space.range(m):
            coefficients = [matrix.row(j) for matrix in (self._mixing, *self.gains)]
            self.variances[0, j] = _project_out(j, [causes, *targets], coefficients, weights)

    def independent(self, causes: Matrix) -> Matrix:
        """The independent parts of these values of the causes, which are used up."""
        space = causes.space
        independent = space.matrix(causes.rows, causes.columns)
        for j in space.range(causes.columns):
            for i in space.range(causes.rows):
                independent[i, j] = causes[i, j]
            causes.set(causes - independent.column(j) @ self._mixing.row(j))
        return independent


def triangularise(blocks: Sequence[Matrix], coefficients: Sequence[Matrix], weights: Matrix) -> Matrix:
    """Factorise ``A^T diag(weights) A`` for the first block A: fill the first coefficients with N, and return D.

    The other blocks are regressed on A's independent parts, and keep what those do not explain.
    """
    space, n = weights.space, blocks[0].columns
    variances = space.matrix(n, 1)
    for j in space.range(n):
        variances[j, 0] = _project_out(j, blocks, [matrix.row(j) for matrix in coefficients], weights)
    return variances


def _project_out(j: Index, blocks: Sequence[Matrix], coefficients: Sequence[Matrix], weights: Matrix) -> Value:
    """Regress the blocks' columns on column ``j`` of the first, leave the remainders, and return its variance."""
    space = weights.space
    column = space.matrix(weights.rows, 1).set(blocks[0].column(j))
    weighted = space.matrix(weights.rows, 1).apply(operator.mul, column, weights)
    for block, row in zip(blocks, coefficients, strict=True):
        row.set(weighted.T @ block)
    variance = coefficients[0][0, j]
    negligible = variance <= float(space.limits.tiny) / float(space.limits.eps)
    reciprocal = negligible.select(0.0, 1.0 / variance)
    for row in coefficients:
        row.apply(operator.mul, row, reciprocal)
    # Exactly 1, so that the column becomes exactly 0 and the factor exactly triangular.
    coefficients[0][0, j] = 1.0
    for block, row in zip(blocks, coefficients, strict=True):
        block.set(block - column @ row)
    return negligible.select(0.0, variance)
