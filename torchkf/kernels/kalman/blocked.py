"""The Cholesky factorisation A = U^T U and solves with it, for matrices of hundreds of rows.

Rows are taken eight at a time, so that nearly all the work is in register-tiled products.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator

from torchkf.kernels.codegen.products import BAND_ROWS
from torchkf.kernels.codegen.space import Matrix
from torchkf.kernels.codegen.values import Index, Value


class Triangle:
    """The first ``rows`` rows of U, from the upper triangle of ``matrix``.

    A pivot lost in rounding leaves a row of zeros, so that the solves apply a generalised inverse. For a matrix
    known to exceed the identity (``above_one``), pivots are kept from falling under 1 instead.
    """

    def __init__(self, matrix: Matrix, rows: Index, *, above_one: bool = False) -> None:
        space, size = matrix.space, matrix.columns
        self.upper, self._reciprocals = space.matrix(rows, size), space.matrix(1, rows)
        rounding = space.code.emit(matrix[0, 0].type, f"sitofp {size} to double") * (2 * float(space.limits.eps))
        for i, height in self._bands():
            right = self.upper.column(i, size - i)
            band = right.row(i, height)
            band.set(matrix.column(i, size - i).row(i, height) - right.row(0, i).column(0, height).T @ right.row(0, i))
            for j in space.range(height):
                row = band.row(j)
                row.set(row - band.row(0, j).column(j).T @ band.row(0, j))
                pivot = row[0, j].at_least(1.0) if above_one else row[0, j]
                lost = pivot <= (0.0 if above_one else abs(matrix[i + j, i + j]) * rounding)
                self._reciprocals[0, i + j] = reciprocal = lost.select(0.0, 1.0 / pivot.through("sqrt"))
                row.apply(operator.mul, row, reciprocal)
                for earlier in space.range(j):
                    row[0, earlier] = 0.0

    def _bands(self, *, upward: bool = False) -> Iterator[tuple[Value, Value]]:
        code, rows = self.upper.space.code, self.upper.rows
        for i in code.loop((rows - 1) & -BAND_ROWS, -1, -BAND_ROWS) if upward else code.loop(0, rows, BAND_ROWS):
            yield i, (rows - i).at_most(BAND_ROWS)

    def solve_transposed(self, X: Matrix) -> Matrix:
        """Replace X by U^-T X."""
        for i, height in self._bands():
            band = X.row(i, height)
            band.set(band - self.upper.row(0, i).column(i, height).T @ X.row(0, i))
            for j in X.space.range(height):
                row = band.row(j)
                row.set(row - self.upper.row(i, j).column(i + j).T @ band.row(0, j))
                row.apply(operator.mul, row, self._reciprocals[0, i + j])
        return X

    def solve(self, X: Matrix) -> Matrix:
        """Replace X by A^-1 X."""
        self.solve_transposed(X)
        for i, height in self._bands(upward=True):
            band, below = X.row(i, height), (i + height, X.rows - i - height)
            band.set(band - self.upper.row(i, height).column(*below) @ X.row(*below))
            for j in X.space.code.loop(height - 1, -1, -1):
                row, later = band.row(j), (i + j + 1, height - j - 1)
                row.set(row - self.upper.row(i + j).column(*later) @ X.row(*later))
                row.apply(operator.mul, row, self._reciprocals[0, i + j])
        return X
