"""Matrices inside a kernel, and the arrays outside it that they are read from and written to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

from torchkf.kernels.codegen.values import Index, Number, Value

if TYPE_CHECKING:
    from torchkf.kernels.codegen.space import Space

Owner: TypeAlias = Literal["sequence", "group", "task"]


class Array(NamedTuple):
    """The running task's part of a tensor: one matrix for each time step. Strides count elements."""

    start: Value
    time_stride: Value
    row_stride: Value
    present: Value

    @property
    def varying(self) -> Value:
        return self.time_stride.differs(0)


@dataclass(frozen=True, eq=False)
class Product:
    """``start + sign * left @ right``, not yet evaluated. Only ``left`` may be a transposed view."""

    left: Matrix
    right: Matrix
    sign: int = 1
    start: Matrix | None = None

    def add_term(self, total: Number, term: Value) -> Value:
        return total + term if self.sign > 0 else total - term


@dataclass(frozen=True, eq=False)
class Matrix:
    """A view of a kernel's working memory. Vectors are rows."""

    space: Space
    storage: Any
    rows: Index
    columns: Index
    row_stride: Index
    column_stride: Index = 1
    offset: Index = 0

    @property
    def T(self) -> Matrix:
        return Matrix(
            self.space, self.storage, self.columns, self.rows, self.column_stride, self.row_stride, self.offset
        )

    def row(self, index: Index, count: Index = 1) -> Matrix:
        """A view of ``count`` rows, from ``index`` on."""
        return replace(self, rows=count, offset=self.position(index, 0))

    def column(self, index: Index, count: Index = 1) -> Matrix:
        """A view of columns, for use on the left of a product or, if it is one column, in `apply`."""
        return replace(self, columns=count, offset=self.position(0, index))

    def position(self, row: Index, column: Index) -> Index:
        return self.offset + row * self.row_stride + column * self.column_stride

    def __getitem__(self, index: tuple[Index, Index]) -> Value:
        return self.space.get(self.storage, self.position(*index))

    def __setitem__(self, index: tuple[Index, Index], value: Number) -> None:
        self.space.put(self.storage, self.position(*index), value)

    def __matmul__(self, other: Matrix) -> Product:
        return Product(self, other)

    def __add__(self, product: Product) -> Product:
        return replace(product, start=self)

    def __sub__(self, product: Product) -> Product:
        return replace(product, start=self, sign=-product.sign)

    def set(self, value: Product | Matrix | Number) -> Matrix:
        """Assign. The factors of a product must not overlap this matrix."""
        if not isinstance(value, Product):
            return self.apply(lambda entry: entry, value)
        self.space.multiply(self, value, upper=False)
        return self

    def set_symmetric(self, *products: Product) -> Matrix:
        """Evaluate the products in turn, above the diagonal only, and mirror the last result."""
        for product in products:
            self.space.multiply(self, product, upper=True)
        self.space.mirror(self)
        return self

    def set_transposed(self, source: Matrix) -> Matrix:
        self.space.transpose(self, source)
        return self

    def set_identity(self) -> Matrix:
        self.set(0.0)
        for i in self.space.range(self.rows):
            self[i, i] = 1.0
        return self

    def apply(self, function: Callable[..., Number], *operands: Matrix | Number) -> Matrix:
        """Set each entry to ``function`` of the operands' entries. Rows, columns and numbers broadcast."""
        self.space.apply([self], lambda *entries: [function(*entries)], operands)
        return self

    def read(self, array: Array, step: Index = 0) -> Matrix:
        self.space.read(self, array, step)
        return self

    def write(self, array: Array, step: Index = 0) -> None:
        """Write to ``array``, unless the caller left it out."""
        with self.space.when(array.present):
            self.space.write(self, array, step)


def is_one(size: Index) -> bool:
    """Whether a size is 1 whatever the kernel is run on."""
    return isinstance(size, int) and size == 1
