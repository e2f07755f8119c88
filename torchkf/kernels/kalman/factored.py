"""The filter and smoother that keep the covariance in factors, for the square-root and UD forms.

The covariance is held as N^T D N, with N unit triangular and D >= 0. A step stacks the rows of every independent
source of uncertainty, and makes them triangular again by weighted modified Gram-Schmidt (Thornton's time update,
here with the observation's columns in front). Variances arise only as sums of squares, so none can turn negative.
Every covariance that these kernels read or write is a square factor L, standing for L L^T.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence

from torchkf.kernels.codegen.space import Matrix, Space
from torchkf.kernels.codegen.values import Index, Number, Value
from torchkf.kernels.kalman.likelihood import LogLikelihood
from torchkf.kernels.kalman.steps import Moments
from torchkf.kernels.kalman.system import Observation, Transition


def factored_filter(space: Space) -> None:
    n, m = space.size("states"), space.size("observations")
    with space.code.at_entry():
        sources = 2 * n + m
    # Rows: the state's factor, the process noise's, the observation noise's. Columns: what each adds to y, and to x.
    on_y, on_x, weights = space.matrix(sources, m), space.matrix(sources, n), space.matrix(sources, 1).set(1.0)
    belief, likelihood = Moments.empty(space).read("prior"), LogLikelihood(space, m)
    unit, noise = space.matrix(n, n).set_transposed(belief.cov), space.matrix(n, n).set(0.0)
    on_x.row(0, n).set(unit)
    for t in space.time_loop(0, space.argument("steps")):
        with space.when(t > 0):
            transition = Transition(space, t - 1, t.equals(1), factored=True)
            noise.set_transposed(transition.Q)
            belief.mean.set(space.matrix(space.sequences, n).set(transition.offset + belief.mean @ transition.Ft))
            on_x.row(0, n).set(unit @ transition.Ft)
        observation = Observation(space, t, t.equals(0), factored=True)
        on_x.row(n, n).set(noise)
        on_x.row(2 * n, m).set(0.0)
        on_y.row(0, 2 * n).set(on_x.row(0, 2 * n) @ observation.Ht)
        on_y.row(2 * n, m).set(observation.R)

        regression = _Regression(on_y, on_x, weights)
        independent = regression.add_effect(belief.mean, observation.residual(belief.mean))
        variances = space.matrix(1, m).apply(_checked_variance, regression.variances, observation.seen)
        likelihood.set_variances(variances, observation.seen)
        likelihood.add(independent, space.matrix(1, m).apply(operator.truediv, 1.0, variances))
        _triangularise(unit, on_x, weights)
        _write_factor(belief, unit, weights, "filtered", t)
    likelihood.write()


def _checked_variance(variance: Value, seen: Value) -> Value:
    return (seen > 0.0).select((variance > 0.0).select(variance, math.nan), 1.0)


def factored_smoother(space: Space) -> None:
    """Rauch, Tung and Striebel's: each state is regressed on the next, as the filter regresses it on y."""
    last, n = space.argument("steps") - 1, space.size("states")
    with space.code.at_entry():
        sources = 3 * n
    # Rows: the later smoothed factor, the filtered factor, the process noise's.
    on_next, on_x, weights = space.matrix(sources, n), space.matrix(sources, n), space.matrix(sources, 1).set(1.0)
    smoothed = Moments.empty(space).read("filtered", last)
    smoothed.write("smoothed", last)
    unit = space.matrix(n, n).set_transposed(smoothed.cov)
    for t in space.time_loop(last - 1, -1, -1):
        filtered = Moments.empty(space).read("filtered", t)
        transition = Transition(space, t, t.equals(last - 1), factored=True)
        on_x.set(0.0).row(n, n).set(space.matrix(n, n).set_transposed(filtered.cov))
        on_next.row(n, n).set(on_x.row(n, n) @ transition.Ft)
        on_next.row(2 * n, n).set(space.matrix(n, n).set_transposed(transition.Q))
        regression = _Regression(*(part.row(n, _double(n, space)) for part in (on_next, on_x, weights)), singular=True)

        surprise = space.matrix(space.sequences, n).set(transition.offset + filtered.mean @ transition.Ft)
        regression.add_effect(filtered.mean, surprise.apply(operator.sub, smoothed.mean, surprise))
        smoothed.mean.set(filtered.mean)
        regression.add_effect(on_x.row(0, n), unit)
        _triangularise(unit, on_x, weights)
        _write_factor(smoothed, unit, weights, "smoothed", t)


def _double(size: Index, space: Space) -> Index:
    with space.code.at_entry():
        return 2 * size


class _Regression:
    """Regresses the columns of ``targets`` on those of ``causes``, one after another, and leaves the remainders.

    With ``singular``, a cause that the earlier ones explain to within rounding is passed over.
    """

    def __init__(self, causes: Matrix, targets: Matrix, weights: Matrix, *, singular: bool = False) -> None:
        space, m = causes.space, causes.columns
        self._mixing, self._gains = space.matrix(m, m), space.matrix(m, targets.columns)
        self.variances = space.matrix(1, m).set(0.0)
        if singular:
            squares = space.matrix(causes.rows, m).apply(operator.mul, causes, causes)
            self.variances.set(weights.T @ squares)
        for j in space.range(m):
            floor = self.variances[0, j] * (32 * float(space.limits.eps)) ** 2
            coefficients = [self._mixing.row(j), self._gains.row(j)]
            self.variances[0, j] = _project_out(j, [causes, targets], coefficients, weights, floor)

    def add_effect(self, total: Matrix, causes: Matrix) -> Matrix:
        """Add what these values of the causes, which are used up, predict. Return their independent parts."""
        space = total.space
        independent = space.matrix(causes.rows, causes.columns)
        for j in space.range(causes.columns):
            for i in space.range(causes.rows):
                independent[i, j] = causes[i, j]
            causes.set(causes - independent.column(j) @ self._mixing.row(j))
        total.set(total + independent @ self._gains)
        return independent


def _triangularise(unit: Matrix, rows: Matrix, weights: Matrix) -> None:
    """Fill ``unit`` and the first weights with the factors of rows^T diag(weights) rows."""
    space, n = unit.space, unit.rows
    variances = space.matrix(n, 1)
    for j in space.range(n):
        variances[j, 0] = _project_out(j, [rows], [unit.row(j)], weights, 0.0)
    weights.row(0, n).set(variances)


def _project_out(
    j: Index, blocks: Sequence[Matrix], coefficients: Sequence[Matrix], weights: Matrix, floor: Number
) -> Value:
    """Regress the blocks' columns on column ``j`` of the first, leave the remainders, and return its variance."""
    space = weights.space
    column = space.matrix(weights.rows, 1).set(blocks[0].column(j))
    weighted = space.matrix(weights.rows, 1).apply(operator.mul, column, weights)
    for block, row in zip(blocks, coefficients, strict=True):
        row.set(weighted.T @ block)
    variance = coefficients[0][0, j]
    negligible = variance <= floor + float(space.limits.tiny)
    reciprocal = negligible.select(0.0, 1.0 / variance)
    for row in coefficients:
        row.apply(operator.mul, row, reciprocal)
    # Exactly 1, so that the column becomes exactly 0 and the factor exactly triangular.
    coefficients[0][0, j] = 1.0
    for block, row in zip(blocks, coefficients, strict=True):
        block.set(block - column @ row)
    return negligible.select(0.0, variance)


def _write_factor(belief: Moments, unit: Matrix, weights: Matrix, name: str, t: Value) -> None:
    space, n = unit.space, unit.rows
    roots = space.matrix(n, 1).apply(lambda weight: weight.through("sqrt"), weights.row(0, n))
    belief.cov.set_transposed(space.matrix(n, n).apply(operator.mul, unit, roots))
    belief.write(name, t)
