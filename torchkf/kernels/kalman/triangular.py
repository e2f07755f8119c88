"""The factorisation A = N^T D N, with N unit upper triangular and D diagonal, and solves with it."""

from __future__ import annotations

import math
import operator

from torchkf.kernels.codegen.space import Matrix
from torchkf.kernels.codegen.values import Value


class Factors:
    """The factors of a symmetric matrix. Only the part of ``unit`` above its diagonal means anything.

    A pivot that is negative or lost in rounding gives NaN. With ``singular`` it is 0 instead, and so is its
    reciprocal, which makes `solve` apply a generalised inverse.
    """

    def __init__(self, matrix: Matrix, *, singular: bool) -> None:
        space, size = matrix.space, matrix.rows
        self.unit, self.pivots, self.reciprocals = (
            space.matrix(size, size),
            space.matrix(1, size),
            space.matrix(1, size),
        )
        scaled = space.matrix(size, size)
        for i in space.range(size):
            scaled.row(i).set(matrix.row(i) - self.unit.row(0, i).column(i).T @ scaled.row(0, i))
            pivot = scaled[i, i]
            if singular:
                usable = ~(pivot <= _rounding_level(matrix[i, i], float(space.limits.eps), float(space.limits.tiny)))
                pivot, reciprocal = usable.select(pivot, 0.0), usable.select(1.0 / pivot, 0.0)
            else:
                pivot = (pivot > matrix[i, i] * (4 * float(space.limits.eps))).select(pivot, math.nan)
                reciprocal = 1.0 / pivot
            self.pivots[0, i], self.reciprocals[0, i] = pivot, reciprocal
            self.unit.row(i).apply(operator.mul, scaled.row(i), reciprocal)

    def solve_unit(self, X: Matrix) -> Matrix:
        """Replace X by N^-1 X."""
        for i in X.space.code.range(X.rows - 2, -1, -1):
            later = i + 1, X.rows - i - 1
            X.row(i).set(X.row(i) - self.unit.row(i).column(*later) @ X.row(*later))
        return X

    def solve(self, X: Matrix) -> Matrix:
        """Replace X by A^-1 X."""
        for i in X.space.code.range(1, X.rows):
            X.row(i).set(X.row(i) - self.unit.row(0, i).column(i).T @ X.row(0, i))
        return self.solve_unit(X.apply(operator.mul, X, self.reciprocals.T))


def _rounding_level(diagonal: Value, eps: float, tiny: float) -> Value:
    return (diagonal * (4 * eps)).at_least(tiny)
