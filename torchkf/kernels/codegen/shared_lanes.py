"""Kernels for one small size whose sequences share a covariance: it is worked in scalars, and the means in lanes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from torchkf.kernels.codegen.function import Variable
from torchkf.kernels.codegen.lanes import UnrolledSpace
from torchkf.kernels.codegen.sharing import SharingSpace
from torchkf.kernels.codegen.space import Array, Matrix, Product
from torchkf.kernels.codegen.values import Index, Number, Type, Value


class SharedLaneSpace(UnrolledSpace, SharingSpace):
    """A matrix with a row for each sequence is stored by columns. A loop takes a vector of rows a turn."""

    _block: Index = 0
    """The first sequence of this turn. Outside a loop, only the very first sequence can be reached."""

    def range(self, stop: Index) -> Iterator[Index]:
        if stop is not self.sequences:
            yield from super().range(stop)
            return
        for block in self.code.loop(0, stop, self.vector.width):
            self._block = block
            yield 0
        self._block = 0

    def matrix(self, rows: Any, columns: Any) -> Matrix:
        if rows is self.sequences:
            with self.code.at_entry():
                length = self._padded(rows)
                return self._by_columns(self.reserve(length * columns, zeroed=True), length, columns)
        entries = [self.code.variable(Type(self.code.real)) for _ in range(rows * columns)]
        return Matrix(self, entries, rows, columns, columns)

    def history(self, rows: Any, columns: Any) -> Callable[[Value], Matrix]:
        if rows is not self.sequences:
            return self._history_of(Type(self.code.real), rows, columns)
        with self.code.at_entry():
            length = self._padded(rows)
            address = self._reserve_for_steps(length * columns)
        return lambda step: self._by_columns(address(step), length, columns)

    def _by_columns(self, start: Value, length: Index, columns: int) -> Matrix:
        return Matrix(self, [self.code.address(start, j * length) for j in range(columns)], self.sequences, columns, 0)

    def _variable(self, storage: list[Variable | Value], position: Any) -> Variable:
        entry = storage[position]
        if isinstance(entry, Variable):
            return entry
        type = self.vector if isinstance(self._block, Value) else Type(self.code.real)
        return Variable(self.code.address(entry, self._block), type)

    def _lane_addresses(self, matrix: Matrix, array: Array, step: Index) -> list[Value]:
        start = self.code.address(array.start, step * array.time_stride)
        if matrix.rows is not self.sequences:
            return [start]
        # Spare lanes repeat the last sequence, and so write the same values to the same places.
        last = (self.sequences - 1) * array.row_stride
        first = self._block * array.row_stride
        offsets = [(first + lane * array.row_stride).at_most(last) for lane in range(self.vector.width)]
        return [self.code.address(start, offset) for offset in offsets]

    def multiply(self, target: Matrix, product: Product, *, upper: bool) -> None:
        if product.left.columns is not self.sequences:
            super().multiply(target, product, upper=upper)
            return
        entries = [(i, j) for i, j in self._entries(target) if j >= i or not upper]
        sums = {entry: self.code.variable(self.vector, 0.0) for entry in entries}
        for k in self.range(self.sequences):
            counted = self._block + self.code.vector("i64", range(self.vector.width)) < self.sequences
            for (i, j), total in sums.items():
                total.set(counted.select(total.get() + product.left[i, k] * product.right[k, j], total.get()))
        for entry, total in sums.items():
            start: Number = 0.0 if product.start is None else product.start[entry]
            target[entry] = product.add_term(start, total.get().sum())
