"""Kernels for one small size: every loop over a matrix is unrolled, and each vector lane runs its own sequence."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torchkf.kernels.codegen.function import Variable
from torchkf.kernels.codegen.matrix import Array, Matrix, Owner, Product, is_one
from torchkf.kernels.codegen.space import Elementwise, Space
from torchkf.kernels.codegen.values import FLAG, Index, Number, Value


class LaneSpace(Space):
    """A task is ``width`` groups of one sequence each. Each matrix entry is a variable of its own."""

    def __init__(self, real: str, width: int, sizes: Mapping[str, int]) -> None:
        super().__init__(real, width)
        self._sizes = sizes
        self.sequences = 1
        self.leads_group = self.code.broadcast(1, FLAG)

    def _begin(self, task: Value) -> None:
        # Spare lanes of the last task repeat the last group, and so write the same values to the same places.
        lanes = self.code.vector("i64", range(self.vector.width))
        self._groups = (task * self.vector.width + lanes).at_most(self.argument("groups") - 1)

    def _task_offset(self, owner: Owner, outer_stride: Value, row_stride: Value) -> Value:
        return self._groups * outer_stride

    def size(self, name: str) -> int:
        return self._sizes[name]

    def matrix(self, rows: Any, columns: Any) -> Matrix:
        return Matrix(self, [self.code.variable(self.vector) for _ in range(rows * columns)], rows, columns, columns)

    def get(self, storage: list[Variable], position: Any) -> Value:
        return storage[position].get()

    def put(self, storage: list[Variable], position: Any, value: Number) -> None:
        storage[position].set(value)

    def _entries(self, matrix: Matrix) -> Iterator[tuple[Any, Any]]:
        return itertools.product(self.range(matrix.rows), self.range(matrix.columns))

    def apply(self, targets: Sequence[Matrix], function: Elementwise, operands: Sequence[Matrix | Number]) -> None:
        for i, j in self._entries(targets[0]):
            entries = [
                x[0 if is_one(x.rows) else i, 0 if is_one(x.columns) else j] if isinstance(x, Matrix) else x
                for x in operands
            ]
            for target, result in zip(targets, function(*entries), strict=True):
                target[i, j] = result

    def multiply(self, target: Matrix, product: Product, *, upper: bool) -> None:
        left = {index: product.left[index] for index in self._entries(product.left)}
        right = {index: product.right[index] for index in self._entries(product.right)}
        for i, j in self._entries(target):
            if upper and j < i:
                continue
            # Minus zero is the one number that adding leaves everything unchanged, so LLVM drops it.
            total: Number = -0.0 if product.start is None else product.start[i, j]
            for k in self.range(product.left.columns):
                term = left[i, k] * right[k, j]
                total = total + term if product.sign > 0 else total - term
            target[i, j] = total

    def transpose(self, target: Matrix, source: Matrix) -> None:
        target.set(source.T)

    def mirror(self, matrix: Matrix) -> None:
        for i, j in self._entries(matrix):
            if j < i:
                matrix[i, j] = matrix[j, i]

    def _addresses(self, matrix: Matrix, array: Array, step: Index) -> Iterator[tuple[tuple[int, int], Value]]:
        start = self.code.address(array.start, step * array.time_stride)
        for position, index in enumerate(self._entries(matrix)):
            yield index, self.code.address(start, position)

    def read(self, matrix: Matrix, array: Array, step: Index) -> None:
        for index, address in self._addresses(matrix, array, step):
            matrix[index] = self.code.load(self.vector, address)

    def write(self, matrix: Matrix, array: Array, step: Index) -> None:
        for index, address in self._addresses(matrix, array, step):
            self.code.store(matrix[index], address)
