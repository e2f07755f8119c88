"""The Cholesky factorisation A = U^T U and solves with it, for matrices of hundreds of rows.

Rows are taken eight at a time, so that nearly all the work is in register-tiled products. In a matrix too large
for the cache, what the earlier rows contribute is first taken off a whole block of such bands.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator
from typing import Literal

from torchkf.kernels.codegen.products import BAND_ROWS
from torchkf.kernels.codegen.space import Matrix
from torchkf.kernels.codegen.values import INDEX, Index, Value

_BLOCK_ROWS, _CACHED_ROWS = 64, 192


class Triangle:
    """The first ``rows`` rows of U, from the upper triangle of ``matrix``.

    A pivot lost in rounding leaves a row of zeros, so that the solves apply a generalised inverse. For a matrix
    known to exceed the identity (``above_one``), pivots are kept from falling under 1 instead.
    """

    def __init__(self, matrix: Matrix, rows: Index, *, above_one: bool = False) -> None:
        space, size = matrix.space, matrix.columns
        self.upper, self._reciprocals = space.matrix(rows, size), space.matrix(1, rows)
        rounding = space.code.emit(matrix[0, 0].type, f"sitofp {size} to double") * (2 * float(space.limits.eps))
        for first, count, i, height in self._bands():
            with space.when(i.equals(first)):
                own, done = (x.column(i, size - i) for x in (matrix.row(i, count), self.upper.row(0, i)))
                block = self.upper.row(i, count).column(i, size - i)
                space.multiply(block, own - done.column(0, count).T @ done, upper=True)
            right = self.upper.column(i, size - i)
            band, earlier_rows = right.row(i, height), right.row(first, i - first)
            band.set(band - earlier_rows.column(0, height).T @ earlier_rows)
            for j in space.range(height):
                row = band.row(j)
                row.set(row - band.row(0, j).column(j).T @ band.row(0, j))
                pivot = row[0, j].at_least(1.0) if above_one else row[0, j]
                lost = pivot <= (0.0 if above_one else abs(matrix[i + j, i + j]) * rounding)
                self._reciprocals[0, i + j] = reciprocal = lost.select(0.0, 1.0 / pivot.through("sqrt"))
                row.apply(operator.mul, row, reciprocal)
                for earlier in space.range(j):
                    row[0, earlier] = 0.0

    def _bands(self) -> Iterator[tuple[Value, Value, Value, Value]]:
        """The first row and the number of rows of each band's block, and then its own."""
        code, rows = self.upper.space.code, self.upper.space.code.broadcast(self.upper.rows, INDEX)
        block = (rows > _CACHED_ROWS).select(code.broadcast(_BLOCK_ROWS, INDEX), _CACHED_ROWS)
        for first in code.loop(0, rows, block):
            count = (rows - first).at_most(block)
            for i in code.loop(first, first + count, BAND_ROWS):
                yield first, count, i, (rows - i).at_most(BAND_ROWS)

    def solve_transposed(self, whole: Matrix, *, zeros: Literal["right", "left"] | None = None) -> Matrix:
        """Replace X by U^-T X. Its ``zeros`` stay so: those right of the diagonal, or left of the antidiagonal."""

        def reached(rows: Value) -> Matrix:
            if zeros != "left":
                return whole if zeros is None else whole.column(0, rows)
            start = (self.upper.rows - rows) & -whole.space.vector.width
            return whole.column(start, whole.columns - start)

        for first, count, i, height in self._bands():
            with whole.space.when(i.equals(first) & (i > 0)):
                block = reached(i).row(i, count)
                block.set(block - self.upper.row(0, i).column(i, count).T @ reached(i).row(0, i))
            X = reached(i + height)
            band = X.row(i, height)
            band.set(band - self.upper.row(first, i - first).column(i, height).T @ X.row(first, i - first))
            for j in X.space.range(height):
                row = band.row(j)
                row.set(row - self.upper.row(i, j).column(i + j).T @ band.row(0, j))
                row.apply(operator.mul, row, self._reciprocals[0, i + j])
        return whole

    def solve(self, X: Matrix) -> Matrix:
        """Replace X by A^-1 X."""
        self.solve_transposed(X)
        for i in X.space.code.loop((X.rows - 1) & -BAND_ROWS, -1, -BAND_ROWS):
            height = (X.rows - i).at_most(BAND_ROWS)
            band, below = X.row(i, height), (i + height, X.rows - i - height)
            band.set(band - self.upper.row(i, height).column(*below) @ X.row(*below))
            for j in X.space.code.loop(height - 1, -1, -1):
                row, later = band.row(j), (i + j + 1, height - j - 1)
                row.set(row - self.upper.row(i + j).column(*later) @ X.row(*later))
                row.apply(operator.mul, row, self._reciprocals[0, i + j])
        return X
