"""Kernels for any size: loops run over the matrices, with vectors along their rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from torchkf.kernels.codegen.function import Function
from torchkf.kernels.codegen.products import product_routines
from torchkf.kernels.codegen.sharing import SharingSpace
from torchkf.kernels.codegen.space import Array, Elementwise, Matrix, Product, is_one
from torchkf.kernels.codegen.transposes import transpose_routine
from torchkf.kernels.codegen.values import INDEX, POINTER, Index, Number, Type, Value


class RowSpace(SharingSpace):
    """Matrices are padded to whole vectors in both directions. The padding holds junk that no result depends on."""

    def _routines(self) -> list[Function]:
        return [*product_routines(self.vector), transpose_routine(self.vector)]

    def size(self, name: str) -> Index:
        return self.argument(name)

    def _stride(self, columns: Index) -> Index:
        """Rows that are a multiple of a kilobyte apart would all compete for the same few lines of the cache."""
        stride, size = self._padded(columns), self.code.item_size
        if isinstance(stride, int):
            return stride
        return stride + ((stride & (1024 // size - 1)).equals(0) & (stride > 0)).select(stride * 0 + 64 // size, 0)

    def matrix(self, rows: Index, columns: Index) -> Matrix:
        with self.code.at_entry():
            stride = self._stride(columns)
            storage = self.reserve(self._padded(rows) * stride, zeroed=True)
        return Matrix(self, storage, rows, columns, stride)

    def history(self, rows: Index, columns: Index) -> Callable[[Value], Matrix]:
        with self.code.at_entry():
            stride = self._stride(columns)
            size = (self.argument("share") if rows is self.sequences else rows) * stride
            # The rows are not padded. A transpose takes whole blocks of them, and so reaches into later steps.
            address = self._reserve_for_steps(size, spare=self.vector.width * stride)
        return lambda step: Matrix(self, address(step), rows, columns, stride)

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
        matrices = target, product.start, product.foreseen, left, product.right
        sizes = target.rows, left.columns, target.row_stride, left.row_stride, left.column_stride
        self._call(
            "multiply_row" if is_one(target.rows) else "multiply", matrices, *sizes, product.sign, target.columns, upper
        )

    def transpose(self, target: Matrix, source: Matrix) -> None:
        self._call("transpose", [target, source], source.rows, source.columns, target.row_stride, source.row_stride)

    def mirror(self, matrix: Matrix) -> None:
        self.transpose(matrix, matrix)

    def _transfers(self, matrix: Matrix, array: Array, step: Index) -> Iterator[tuple[Value, Value, Value | None]]:
        """The addresses inside and outside the kernel of each vector, with its length if a row ends within it."""
        code, width = self.code, self.vector.width
        columns = code.broadcast(matrix.columns, INDEX)
        whole = columns & -width

        def transfer(i: Index, j: Index, length: Value | None) -> Iterator[tuple[Value, Value, Value | None]]:
            outside = code.address(array.start, step * array.time_stride + i * array.row_stride + j)
            yield self._address(matrix, i, j), outside, length
            # The sequences are too many streams for the processor to foresee.
            code.prefetch(code.address(outside, self._direction * array.time_stride))

        if not isinstance(matrix.columns, int) or matrix.columns >= width:
            with self.when(whole > 0):
                for i in self.range(matrix.rows):
                    for j in code.loop(0, whole, width):
                        yield from transfer(i, j, None)
        with self.when(whole < columns):
            for i in self.range(matrix.rows):
                yield from transfer(i, whole, columns - whole)

    def read(self, matrix: Matrix, array: Array, step: Index) -> None:
        code, vector = self.code, self.vector
        for inside, outside, length in self._transfers(matrix, array, step):
            code.store(
                code.load(vector, outside) if length is None else code.load_first(length, vector, outside), inside
            )

    def write(self, matrix: Matrix, array: Array, step: Index) -> None:
        for inside, outside, length in self._transfers(matrix, array, step):
            value = self.code.load(self.vector, inside)
            if length is None:
                self.code.store(value, outside)
            else:
                self.code.store_first(length, value, outside)
