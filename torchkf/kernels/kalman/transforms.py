"""The moments of a function of a Gaussian state, as expressions: by its derivative, or by sigma points."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

from torchkf.kernels.codegen.lanes import LaneSpace
from torchkf.kernels.codegen.space import Matrix
from torchkf.kernels.kalman.steps import Moments, spread
from torchkf.kernels.kalman.triangular import Factors
from torchkf.kernels.tracing.derivatives import gradient
from torchkf.kernels.tracing.expressions import Expression, expression
from torchkf.kernels.tracing.operations import nearest_whole


class _Cell:
    value = expression(0.0)

    def get(self) -> Expression:
        return self.value

    def set(self, value: Expression | float) -> None:
        self.value = expression(value)


class ExpressionSpace(LaneSpace):
    """The matrix algebra of the kernels, building expressions where they would write instructions."""

    sequences = 1

    def matrix(self, rows: Any, columns: Any) -> Matrix:
        return Matrix(self, [_Cell() for _ in range(rows * columns)], rows, columns, columns)

    def if_any(self, flag: Any) -> AbstractContextManager[None]:
        return nullcontext()

    def filled(self, rows: int, entries: Sequence[Any]) -> Matrix:
        matrix = self.matrix(rows, len(entries) // rows)
        for cell, entry in zip(matrix.storage, entries, strict=True):
            cell.set(entry)
        return matrix


def entries(*matrices: Matrix) -> list[Any]:
    """Row by row."""
    return [x[i, j] for x in matrices for i in x.space.range(x.rows) for j in x.space.range(x.columns)]


class Image(NamedTuple):
    """The mean (1, m) and covariance (m, m) of f(x), and its covariance with x, (m, n).

    ``value`` is the mean, unless that lies along a tangent at another point: then it is f there.
    """

    mean: Matrix
    cov: Matrix
    cross: Matrix
    value: Matrix
    jacobian: Matrix | None = None


class Map:
    """The "transition" or the "observation" at one step: a ``formula``, or else the matrix of that name.

    The formula's results are the ``size`` values, then their Jacobian if the function brought its own.
    ``angles`` are the entries of the state, and of the values, that are angles.
    """

    def __init__(
        self,
        name: str,
        formula: Callable[[list[Expression]], list[Expression]] | None,
        size: int,
        inputs: Mapping[str, list[Expression]],
        angles: tuple[tuple[int, ...], tuple[int, ...]],
    ) -> None:
        self._name, self._formula, self._size, self._inputs = name, formula, size, inputs
        self._state_angles, self._angles = angles

    def _run(self, x: list[Expression]) -> list[Any]:
        results: list[Any]
        if self._formula is None:
            matrix, n = self._inputs[self._name], len(x)
            results = [sum(map(operator.mul, matrix[i * n : (i + 1) * n], x)) for i in range(self._size)] + matrix
        else:
            results = self._formula(x)
        for i, offset in enumerate(self._inputs.get(f"{self._name}_offset", [])):
            results[i] = results[i] + offset
        return results

    def linearised(self, space: ExpressionSpace, belief: Moments, point: Matrix) -> Image:
        """By the tangent at ``point``."""
        # New nodes, so that the derivative stops here even if the entries of the point depend on one another.
        x = [Expression("add", entry, -0.0) for entry in entries(point)]
        results, size = self._run(x), self._size
        slopes = results[size:] or [slope for value in results for slope in gradient([value], [1.0], x)]
        J, mean, cov = space.filled(size, slopes), space.filled(1, results[:size]), space.matrix(size, size)
        value = mean
        if point is not belief.mean:
            mean = space.matrix(1, size).set(
                value + space.matrix(1, len(x)).apply(operator.sub, belief.mean, point) @ J.T
            )
        return Image(mean, cov, spread(cov, J, belief.cov), value, J)

    def unscented(self, space: ExpressionSpace, belief: Moments) -> Image:
        """The transform of `torchkf.filters.linearisation.SigmaPoints`, whose radius and stretch are an input."""
        if self._formula is None:
            return self.linearised(space, belief, belief.mean)
        (radius, stretch), x, size = self._inputs["sigma_constants"], entries(belief.mean), self._size
        axes, slopes, bends = _upper_factor(belief.cov), [], []
        centre = self._run(entries(wrap_angles(space.filled(1, x), self._state_angles)))
        for k in range(len(x)):
            steps = [radius * entry for entry in entries(axes.row(k))]
            points = (space.filled(1, list(map(move, x, steps))) for move in (operator.add, operator.sub))
            ahead, behind = (self._run(entries(wrap_angles(point, self._state_angles))) for point in points)
            for side in ahead, behind:
                for i in self._angles:
                    side[i] = centre[i] + _wrapped(side[i] - centre[i])
            slopes += [(ahead[i] - behind[i]) * (0.5 / radius) for i in range(size)]
            bends += [((ahead[i] - centre[i]) + (behind[i] - centre[i])) * (0.5 / radius) for i in range(size)]
        slope, bend = space.filled(len(x), slopes), space.filled(len(x), bends)
        total = space.filled(1, [sum(bends[i::size]) for i in range(size)])
        bend.apply(lambda own, total: own + total * (stretch / len(x)), bend, total)
        cov = space.matrix(size, size)
        mean = space.filled(1, [value + shift / radius for value, shift in zip(centre, entries(total), strict=False)])
        cov.set_symmetric(slope.T @ slope, cov + bend.T @ bend)
        return Image(mean, cov, space.matrix(size, len(x)).set(slope.T @ axes), mean)


def _wrapped(angle: Any) -> Any:
    return angle - nearest_whole(angle / math.tau) * math.tau


def wrap_angles(row: Matrix, angles: tuple[int, ...]) -> Matrix:
    """Bring these entries to within half a turn of zero."""
    for i in angles:
        row[0, i] = _wrapped(row[0, i])
    return row


def safe_root(x: Any) -> Any:
    """A square root whose gradient at zero is zero."""
    return x.equals(0.0).select(0.0, x.equals(0.0).select(1.0, x).through("sqrt"))


def _upper_factor(cov: Matrix) -> Matrix:
    """The transposed Cholesky factor, with a zero row for each pivot lost in rounding."""
    factors, upper = Factors(cov, singular=True), cov.space.matrix(cov.rows, cov.rows)
    for i in cov.space.range(cov.rows):
        upper[i, i] = root = safe_root(factors.pivots[0, i])
        for j in cov.space.code.range(i + 1, cov.rows):
            upper[i, j] = root * factors.unit[i, j]
    return upper
