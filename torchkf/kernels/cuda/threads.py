"""The space in which each GPU thread runs one sequence, with its matrices in registers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torchkf.kernels.codegen.function import Variable
from torchkf.kernels.codegen.lanes import LaneSpace
from torchkf.kernels.codegen.space import Matrix
from torchkf.kernels.codegen.values import INDEX, Type, Value


class ThreadSpace(LaneSpace):
    """The table is passed by value, so that a launch copies nothing to the device and can be captured in a graph.

    The workspace holds `kept` numbers for each step and task. Neighbouring threads use neighbouring addresses.
    """

    def __init__(self, real: str, sizes: Mapping[str, int]) -> None:
        super().__init__(real, 1, sizes)
        self.kept = 0
        self.code.alignment, self.code.library_prefix, self.code.hides_counters = "", "__nv_", False

    @contextmanager
    def each_task(self) -> Iterator[None]:
        code = self.code
        with code.at_entry():
            registers = [code.intrinsic(Type("i32"), f"nvvm.read.ptx.sreg.{x}.x") for x in ("ctaid", "ntid", "tid")]
            block, size, thread = (code.emit(INDEX, f"zext {register} to i64") for register in registers)
            self._task = block * size + thread
        with code.when(self._task < self.argument("tasks")):
            self._begin(self._task)
            yield

    def history(self, rows: Any, columns: Any) -> Callable[[Value], Matrix]:
        code, first, count, tasks = self.code, self.kept, rows * columns, self.argument("tasks")
        self.kept += count

        def at(step: Value) -> Matrix:
            start = code.address(
                code.parameters[1], (self.argument("steps") * first + step * count) * tasks + self._task
            )
            entries = [Variable(code.address(start, tasks * k), self.vector) for k in range(count)]
            return Matrix(self, entries, rows, columns, columns)

        return at

    def module(self) -> str:
        assert isinstance(self._workspace_size, int), "a thread has no workspace but its history"
        table = f"ptr byval([{1 + sum(map(len, self._arguments.values()))} x i64]) align 8 %p0"
        head = f"define ptx_kernel void @kernel({table}, ptr %p1) nounwind {{"
        return "\n".join([head, *self.code.lines(), "ret void", "}", *self.code.declarations])
