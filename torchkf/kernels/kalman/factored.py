"""The filter that keeps the covariance in factors, for the square-root and UD forms.

The covariance is held as N^T D N, with N unit triangular and D >= 0. A step stacks the rows of every independent
source of uncertainty, and makes them triangular again by weighted modified Gram-Schmidt (Thornton's time update,
here with the observation's columns in front). Variances arise only as sums of squares, so none can turn negative.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence

from torchkf.kernels.codegen.matrix import Matrix
from torchkf.kernels.codegen.space import Space
from torchkf.kernels.codegen.values import Index, Value
from torchkf.kernels.kalman.likelihood import LogLikelihood
from torchkf.kernels.kalman.steps import Moments
from torchkf.kernels.kalman.system import Observation, Transition
from torchkf.kernels.kalman.triangular import Factors


def factored_filter(space: Space) -> None:
    """As the standard filter, but "filtered_cov" receives a lower triangular L with L L^T the covariance."""
    n, m = space.size("states"), space.size("observations")
    with space.code.at_entry():
        sources = 2 * n + m
    # Rows: the state's factor, the process noise's, the observation noise's. Columns: what each adds to y, and to x.
    on_y, on_x, weights = space.matrix(sources, m), space.matrix(sources, n), space.matrix(sources, 1).set(0.0)
    unit, noise_unit, observation_unit = space.matrix(n, n), space.matrix(n, n).set(0.0), space.matrix(m, m)
    belief, likelihood = Moments.empty(space).read("prior"), LogLikelihood(space)
    Factors(belief.cov, singular=True).write_to(on_x.row(0, n), weights.row(0, n))
    for t in space.code.loop(0, space.argument("steps")):
        with space.when(t > 0):
            transition = Transition(space, t - 1, t.equals(1))
            with space.when(transition.noise_changed):
                Factors(transition.Q, singular=True).write_to(noise_unit, weights.row(n, n))
            belief.mean.set(space.matrix(space.sequences, n).set(transition.offset + belief.mean @ transition.Ft))
            on_x.row(0, n).set(unit @ transition.Ft)
        observation = Observation(space, t, t.equals(0))
        with space.when(observation.noise_changed):
            Factors(observation.R, singular=True).write_to(observation_unit, weights.row(2 * n, m))
        on_x.row(n, n).set(noise_unit)
        on_x.row(2 * n, m).set(0.0)
        on_y.row(0, 2 * n).set(on_x.row(0, 2 * n) @ observation.Ht)
        on_y.row(2 * n, m).set(observation_unit)
        _observe(belief.mean, on_y, on_x, weights, observation, likelihood)
        _triangularise(unit, on_x, weights)
        roots = space.matrix(n, 1).apply(lambda weight: weight.through("sqrt"), weights.row(0, n))
        belief.cov.set_transposed(space.matrix(n, n).apply(operator.mul, unit, roots))
        belief.write("filtered", t)
    likelihood.write()


def _observe(
    mean: Matrix, on_y: Matrix, on_x: Matrix, weights: Matrix, observation: Observation, likelihood: LogLikelihood
) -> None:
    """Condition on the entries of y, one after another."""
    space, m = mean.space, on_y.columns
    residual = observation.residual(mean)
    mixing, gains = space.matrix(m, m), space.matrix(m, mean.columns)
    variances, independent = space.matrix(1, m), space.matrix(mean.rows, m)
    for j in space.range(m):
        variance = _project_out(j, [on_y, on_x], [mixing.row(j), gains.row(j)], weights)
        variances[0, j] = (variance > 0.0).select(variance, math.nan)
        for i in space.range(mean.rows):
            independent[i, j] = residual[i, j]
        residual.set(residual - independent.column(j) @ mixing.row(j))
    mean.set(mean + independent @ gains)
    precisions = space.matrix(1, m).apply(operator.truediv, 1.0, variances)
    likelihood.add(independent, variances, precisions, observation.seen)


def _triangularise(unit: Matrix, rows: Matrix, weights: Matrix) -> None:
    """Fill ``unit`` and the first weights with the factors of rows^T diag(weights) rows."""
    space, n = unit.space, unit.rows
    variances = space.matrix(n, 1)
    for j in space.range(n):
        variances[j, 0] = _project_out(j, [rows], [unit.row(j)], weights)
    weights.row(0, n).set(variances)


def _project_out(j: Index, blocks: Sequence[Matrix], coefficients: Sequence[Matrix], weights: Matrix) -> Value:
    """Regress the blocks' columns on column ``j`` of the first, leave the remainders, and return its variance."""
    space = weights.space
    column = space.matrix(weights.rows, 1).set(blocks[0].column(j))
    weighted = space.matrix(weights.rows, 1).apply(operator.mul, column, weights)
    for block, row in zip(blocks, coefficients, strict=True):
        row.set(weighted.T @ block)
    variance = coefficients[0][0, j]
    negligible = variance <= float(space.limits.tiny)
    reciprocal = negligible.select(0.0, 1.0 / variance)
    for row in coefficients:
        row.apply(operator.mul, row, reciprocal)
    # Exactly 1, so that the column becomes exactly 0 and the factor exactly triangular.
    coefficients[0][0, j] = 1.0
    for block, row in zip(blocks, coefficients, strict=True):
        block.set(block - column @ row)
    return negligible.select(0.0, variance)
