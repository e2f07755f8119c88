"""Kernels for any size: loops run over the matrices, with vectors along their rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from torchkf.kernels.codegen.function import Function
from torchkf.kernels.codegen.matrix import Array, Matrix, Owner, Product, is_one
from torchkf.kernels.codegen.routines import multiply_routine, transpose_routine
from torchkf.kernels.codegen.space import Elementwise, Space
from torchkf.kernels.codegen.values import INDEX, POINTER, Index, Number, Type, Value


class RowSpace(Space):
    """A task is up to "share" of the "members" sequences of one group.

    Matrices are padded to whole vectors in both directions. The padding holds junk that no result depends on.
    """

    def _begin(self, task: Value) -> None:
        members, share = self.argument("members"), self.argument("share")
        tasks_per_group = (members + share - 1) // share
        self._task, self._group = task, task // tasks_per_group
        self._first_member = (task - self._group * tasks_per_group) * share
        self.sequences = (members - self._first_member).at_most(share)
        self.leads_group = self._first_member.equals(0)

    def _task_offset(self, owner: Owner, outer_stride: Value, row_stride: Value) -> Value:
        if owner == "sequence":
            return self._group * outer_stride + self._first_member * row_stride
        return (self._group if owner == "group" else self._task) * outer_stride

    def _routines(self) -> list[Function]:
        return [multiply_routine(self.vector), transpose_routine(self.vector)]

    def size(self, name: str) -> Value:
        return self.argument(name)

    def _padded(self, size: Index) -> Index:
        size = self.argument("share") if size is self.sequences else size
        return (size + self.vector.width - 1) // self.vector.width * self.vector.width

    def matrix(self, rows: Index, columns: Index) -> Matrix:
        with self.code.at_entry():
            storage, stride = self.code.address(self.code.parameters[1], self._workspace_size), self._padded(columns)
            self._workspace_size += self._padded(rows) * stride
        return Matrix(self, storage, rows, columns, stride)

    def get(self, storage: Value, position: Index) -> Value:
        return self.code.load(Type(self.code.real), self.code.address(storage, position))

    def put(self, storage: Value, position: Index, value: Number) -> None:
        self.code.store(self.code.broadcast(value, Type(self.code.real)), self.code.address(storage, position))

    def _address(self, matrix: Matrix, row: Index = 0, column: Index = 0) -> Value:
        return self.code.address(matrix.storage, matrix.position(row, column))

    def _vectors(self, matrix: Matrix) -> Iterator[tuple[Index, Index]]:
        # Many sequences make a tall and thin matrix, whose long loop belongs inside.
        if matrix.rows is self.sequences:
            for j in self.code.range(0, matrix.columns, self.vector.width):
                yield from ((i, j) for i in self.range(matrix.rows))
        else:
            for i in self.range(matrix.rows):
                yield from ((i, j) for j in self.code.range(0, matrix.columns, self.vector.width))

    def _operand(self, operand: Matrix | Number, i: Index, j: Index) -> Number:
        if not isinstance(operand, Matrix):
            return operand
        i = 0 if is_one(operand.rows) else i
        return operand[i, 0] if is_one(operand.columns) else self.code.load(self.vector, self._address(operand, i, j))

    def apply(self, targets: Sequence[Matrix], function: Elementwise, operands: Sequence[Matrix | Number]) -> None:
        for i, j in self._vectors(targets[0]):
            results = function(*(self._operand(operand, i, j) for operand in operands))
            for target, result in zip(targets, results, strict=True):
                self.code.store(self.code.broadcast(result, self.vector), self._address(target, i, j))

    def _call(self, routine: str, matrices: Sequence[Matrix | None], *integers: Index) -> None:
        pointers = [self.code.broadcast(0, POINTER) if x is None else self._address(x) for x in matrices]
        self.code.call(INDEX, routine, *pointers, *(self.code.broadcast(integer, INDEX) for integer in integers))

    def multiply(self, target: Matrix, product: Product, *, upper: bool) -> None:
        left = product.left
        sizes = target.rows, target.columns, left.columns, target.row_stride, left.row_stride, left.column_stride
        self._call("multiply", [target, product.start, left, product.right], *sizes, product.sign, upper)

    def transpose(self, target: Matrix, source: Matrix) -> None:
        self._call("transpose", [target, source], source.rows, source.columns, target.row_stride, source.row_stride)

    def mirror(self, matrix: Matrix) -> None:
        self.transpose(matrix, matrix)

    def _transfers(self, matrix: Matrix, array: Array, step: Index) -> Iterator[tuple[Value, Value, Value]]:
        """The addresses inside and outside the kernel of each vector, and the mask of its entries that exist."""
        lanes = self.code.vector("i64", range(self.vector.width))
        for i, j in self._vectors(matrix):
            outside = self.code.address(array.start, step * array.time_stride + i * array.row_stride + j)
            yield self._address(matrix, i, j), outside, lanes < matrix.columns - j

    def read(self, matrix: Matrix, array: Array, step: Index) -> None:
        for inside, outside, mask in self._transfers(matrix, array, step):
            self.code.store(self.code.load(self.vector, outside, mask), inside)

    def write(self, matrix: Matrix, array: Array, step: Index) -> None:
        for inside, outside, mask in self._transfers(matrix, array, step):
            self.code.store(self.code.load(self.vector, inside), outside, mask)
