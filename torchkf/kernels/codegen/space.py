"""What a recursion is written against: sizes, arrays, matrices, loops and a queue of tasks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from torchkf.kernels.codegen.function import Function
from torchkf.kernels.codegen.matrix import Array, Matrix, Owner, Product
from torchkf.kernels.codegen.values import INDEX, POINTER, Index, Number, Type, Value

Elementwise = Callable[..., Sequence[Number]]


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

    def range(self, stop: Index) -> Iterator[Index]:
        return self.code.range(0, stop)

    def time_loop(self, start: Index, stop: Index, direction: int = 1) -> Iterator[Value]:
        self._direction = direction
        return self.code.loop(start, stop, direction)

    def if_any(self, flag: Value) -> AbstractContextManager[None]:
        """Skip the block if no lane needs it. It must do no harm to the lanes that do not."""
        return self.when(flag.any())

    @contextmanager
    def each_task(self) -> Iterator[None]:
        with self.code.repeat() as only_while:
            task = self.code.emit(INDEX, f"atomicrmw add {self.code.parameters[0]}, i64 1 monotonic")
            only_while(task < self.argument("tasks"))
            self._begin(task)
            yield

    def module(self) -> str:
        """The finished IR."""
        with self.code.at_entry():
            asks_size = self.code.parameters[1].equals(0)
        kernel = self.code.text(self._workspace_size, leave_early=asks_size)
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


class SharingSpace(Space):
    """A task is up to "share" of the "members" sequences of one group."""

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

    def _padded(self, size: Index) -> Index:
        size = self.argument("share") if size is self.sequences else size
        return (size + self.vector.width - 1) // self.vector.width * self.vector.width

    def _reserve(self, rows: Index, columns: Index) -> tuple[Value, Index]:
        """The address and the row stride of new workspace."""
        with self.code.at_entry():
            address, stride = self.code.address(self.code.parameters[1], self._workspace_size), self._padded(columns)
            self._workspace_size += rows * stride
        return address, stride
