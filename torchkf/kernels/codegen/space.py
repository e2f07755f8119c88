"""What a recursion is written against: sizes, arrays, matrices, loops and a queue of tasks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from torchkf.kernels.codegen.function import Function
from torchkf.kernels.codegen.values import FLAG, INDEX, POINTER, Index, Number, Type, Value

Elementwise = Callable[..., Sequence[Number]]
Owner: TypeAlias = Literal["sequence", "group", "task"]
ABANDONED = 1 << 60
"""In the queue's counter."""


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
    foreseen: Matrix | None = None

    def foreseeing(self, matrix: Matrix) -> Product:
        """The same, while a matrix of about the result's size is brought into the cache for later use."""
        return replace(self, foreseen=matrix)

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


class Space(ABC):
    """Writes ``kernel(table, workspace)``, which takes tasks from a queue until none is left.

    A *group* is a set of sequences that share one covariance recursion, and a *task* is what one thread runs from
    the first step to the last. ``table`` holds 64-bit integers: the queue's counter, then the sizes and arrays in the
    order of `slots`. Called without a workspace, the kernel returns how many numbers of it a thread needs.
    """

    sequences: Index
    """How many sequences the task has. Means and observations have a row for each."""
    leads_group: Value
    """Whether the task is its group's first, which alone handles the group's outputs."""

    def __init__(self, real: str, width: int) -> None:
        self.code = Function("kernel", real, [POINTER, POINTER])
        self.vector = Type(real, width)
        self.limits = np.finfo(np.float32 if real == "float" else np.float64)
        self.when = self.code.when
        self.slots: dict[str, Owner | None] = {}
        self._arguments: dict[str, list[Value]] = {}
        self._workspace_size: Index = 0
        self._direction = 1
        with self.code.at_entry():
            self._asks_size = self.code.parameters[1].equals(0)

    def _table_entries(self, name: str, owner: Owner | None, types: list[Type]) -> list[Value]:
        if name not in self.slots:
            code, first = self.code, 1 + sum(map(len, self._arguments.values()))
            with code.at_entry():
                addresses = [code.address(code.parameters[0], first + i, "i64") for i in range(len(types))]
                self._arguments[name] = list(map(code.load, types, addresses))
            self.slots[name] = owner
        return self._arguments[name]

    def argument(self, name: str) -> Value:
        """An integer given at each call."""
        return self._table_entries(name, None, [INDEX])[0]

    def array(self, name: str, owner: Owner) -> Array:
        """A tensor given at each call, with a part for each sequence, each group or each task."""
        base, outer_stride, time_stride, row_stride = self._table_entries(name, owner, [POINTER, INDEX, INDEX, INDEX])
        start = self.code.address(base, self._task_offset(owner, outer_stride, row_stride))
        return Array(start, time_stride, row_stride, base.differs(0))

    def reserve(self, count: Index, *, zeroed: bool) -> Value:
        """The address of ``count`` numbers of new workspace, which starts on a whole vector."""
        code, width = self.code, self.vector.width
        with code.at_entry():
            address = code.address(code.parameters[1], self._workspace_size)
            self._workspace_size += (count + width - 1) // width * width
            if zeroed:
                size = self._asks_size.select(code.broadcast(0, INDEX), count * code.item_size)
                zero, volatile = code.broadcast(0, Type("i8")), code.broadcast(0, FLAG)
                code.intrinsic(None, "memset.p0.i64", address, zero, size, volatile)
        return address

    def _reserve_for_steps(self, count: Index, spare: Index = 0) -> Callable[[Value], Value]:
        """From a step to the address of its ``count`` numbers. The last is followed by ``spare`` more."""
        with self.code.at_entry():
            start = self.reserve(self.argument("steps") * count + spare, zeroed=False)
        return lambda step: self.code.address(start, step * count)

    def range(self, stop: Index) -> Iterator[Index]:
        return self.code.range(0, stop)

    def time_loop(self, start: Index, stop: Index, direction: int = 1) -> Iterator[Value]:
        self._direction = direction
        return self.code.loop(start, stop, direction)

    def if_any(self, flag: Value) -> AbstractContextManager[None]:
        """Skip the block if no lane needs it. It must do no harm to the lanes that do not."""
        return self.when(flag.any())

    def abandon_unless(self, condition: Value) -> None:
        """Start no more tasks if this fails in any lane. A `Prepared` call then says so."""
        with self.if_any(~condition):
            self.code.store(self.code.broadcast(ABANDONED, INDEX), self.code.parameters[0])

    @contextmanager
    def each_task(self) -> Iterator[None]:
        with self.code.repeat() as only_while:
            task = self.code.emit(INDEX, f"atomicrmw add {self.code.parameters[0]}, i64 1 monotonic")
            only_while(task < self.argument("tasks"))
            self._begin(task)
            yield

    def module(self) -> str:
        """The finished IR."""
        kernel = self.code.text(self._workspace_size, leave_early=self._asks_size)
        routines = [*self._routines(), *self.code.helpers.values()]
        declarations = {line: None for function in [self.code, *routines] for line in function.declarations}
        attributes = 'attributes #0 = { noinline nounwind "min-legal-vector-width"="512" }'
        return "\n".join([kernel, *(routine.text() for routine in routines), *declarations, attributes])

    def _routines(self) -> list[Function]:
        return []

    @abstractmethod
    def _begin(self, task: Value) -> None: ...

    @abstractmethod
    def _task_offset(self, owner: Owner, outer_stride: Value, row_stride: Value) -> Value: ...

    @abstractmethod
    def size(self, name: str) -> Index:
        """A dimension of the matrices."""

    @abstractmethod
    def matrix(self, rows: Index, columns: Index) -> Matrix:
        """New working memory. It is zero until first written, and then keeps its values from task to task."""

    @abstractmethod
    def history(self, rows: Index, columns: Index) -> Callable[[Value], Matrix]:
        """Working memory for a matrix at each of the "steps", as a function of the step.

        It starts as junk, and must be filled in the order of the steps: making one symmetric may spoil later ones.
        """

    @abstractmethod
    def get(self, storage: Any, position: Index) -> Value: ...

    @abstractmethod
    def put(self, storage: Any, position: Index, value: Number) -> None: ...

    @abstractmethod
    def apply(self, targets: Sequence[Matrix], function: Elementwise, operands: Sequence[Matrix | Number]) -> None:
        """`Matrix.apply` for a function with one result for each target."""

    @abstractmethod
    def multiply(self, target: Matrix, product: Product, *, upper: bool) -> None:
        """With ``upper``, entries below the diagonal may be left as they are."""

    @abstractmethod
    def transpose(self, target: Matrix, source: Matrix) -> None: ...

    @abstractmethod
    def mirror(self, matrix: Matrix) -> None:
        """Copy the upper triangle onto the lower."""

    @abstractmethod
    def read(self, matrix: Matrix, array: Array, step: Index) -> None: ...

    @abstractmethod
    def write(self, matrix: Matrix, array: Array, step: Index) -> None: ...
