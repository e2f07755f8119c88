"""Kernels for one small size: every loop over a matrix is unrolled, and each vector lane runs its own sequence."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from torchkf.kernels.codegen.function import Variable
from torchkf.kernels.codegen.space import Array, Elementwise, Matrix, Owner, Product, Space, is_one
from torchkf.kernels.codegen.transposes import load_into_lanes, store_from_lanes
from torchkf.kernels.codegen.values import FLAG, Index, Number, Type, Value


class UnrolledSpace(Space):
    """Matrix operations written out entry by entry."""

    def __init__(self, real: str, width: int, sizes: Mapping[str, int]) -> None:
        super().__init__(real, width)
        self._sizes = sizes

    @abstractmethod
    def _variable(self, storage: Any, position: Any) -> Variable: ...

    @abstractmethod
    def _lane_addresses(self, matrix: Matrix, array: Array, step: Index) -> list[Value]:
        """Where each lane's entries begin in ``array``."""

    def size(self, name: str) -> int:
        return self._sizes[name]

    def get(self, storage: Any, position: Index) -> Value:
        return self._variable(storage, position).get()

    def put(self, storage: Any, position: Index, value: Number) -> None:
        self._variable(storage, position).set(value)

    def _history_of(self, entry: Type, rows: int, columns: int) -> Callable[[Value], Matrix]:
        address = self._reserve_for_steps(rows * columns * entry.width)

        def at(step: Value) -> Matrix:
            start = address(step)
            entries = [Variable(self.code.address(start, k * entry.width), entry) for k in range(rows * columns)]
            return Matrix(self, entries, rows, columns, columns)

        return at

    def _entries(self, matrix: Matrix) -> Iterator[tuple[Any, Any]]:
        return ((i, j) for i in self.range(matrix.rows) for j in self.range(matrix.columns))

    def apply(self, targets: Sequence[Matrix], function: Elementwise, operands: Sequence[Matrix | Number]) -> None:
        for i, j in self._entries(targets[0]):
            entries = [
                x[0 if is_one(x.rows) else i, 0 if is_one(x.columns) else j] if isinstance(x, Matrix) else x
                for x in operands
            ]
            for target, result in zip(targets, function(*entries), strict=True):
                target[i, j] = result

    def multiply(self, target: Matrix, product: Product, *, upper: bool) -> None:
        right = {index: product.right[index] for index in self._entries(product.right)}
        for i in self.range(target.rows):
            left = [product.left[i, k] for k in self.range(product.left.columns)]
            for j in self.code.range(i if upper else 0, target.columns):
                # Minus zero is the one number that adding leaves everything unchanged, so LLVM drops it.
                total: Number = -0.0 if product.start is None else product.start[i, j]
                for k, entry in enumerate(left):
                    total = product.add_term(total, entry * right[k, j])
                target[i, j] = total

    def transpose(self, target: Matrix, source: Matrix) -> None:
        target.set(source.T)

    def mirror(self, matrix: Matrix) -> None:
        for i, j in self._entries(matrix):
            if j < i:
                matrix[i, j] = matrix[j, i]

    def _runs(self, matrix: Matrix, array: Array, step: Index) -> Iterator[tuple[list[Any], list[Value]]]:
        """The entries that are consecutive in ``array``, and where each lane has them."""
        by_sequence = matrix.rows is self.sequences
        for _ in self.range(matrix.rows if by_sequence else 1):
            entries = list(self._entries(matrix.row(0) if by_sequence else matrix))
            yield entries, self._lane_addresses(matrix, array, step)

    def read(self, matrix: Matrix, array: Array, step: Index) -> None:
        for entries, addresses in self._runs(matrix, array, step):
            for entry, value in zip(entries, load_into_lanes(addresses, len(entries)), strict=True):
                matrix[entry] = value

    def write(self, matrix: Matrix, array: Array, step: Index) -> None:
        for entries, addresses in self._runs(matrix, array, step):
            store_from_lanes(addresses, [matrix[entry] for entry in entries])


class LaneSpace(UnrolledSpace):
    """A task is ``width`` groups of one sequence each."""

    def _begin(self, task: Value) -> None:
        # Spare lanes of the last task repeat the last group, and so write the same values to the same places.
        lanes = self.code.vector("i64", range(self.vector.width))
        self._groups = (task * self.vector.width + lanes).at_most(self.argument("groups") - 1)
        self.sequences, self.leads_group = 1, self.code.broadcast(1, FLAG)

    def _task_offset(self, owner: Owner, outer_stride: Value, row_stride: Value) -> Value:
        return self._groups * outer_stride

    def matrix(self, rows: Any, columns: Any) -> Matrix:
        return Matrix(self, [self.code.variable(self.vector) for _ in range(rows * columns)], rows, columns, columns)

    def history(self, rows: Any, columns: Any) -> Callable[[Value], Matrix]:
        return self._history_of(self.vector, rows, columns)

    def _variable(self, storage: list[Variable], position: Any) -> Variable:
        return storage[position]

    def _lane_addresses(self, matrix: Matrix, array: Array, step: Index) -> list[Value]:
        offset = step * array.time_stride
        return [self.code.address(array.start.lane(lane), offset) for lane in range(self.vector.width)]
