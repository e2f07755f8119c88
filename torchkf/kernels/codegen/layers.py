"""Products of a row of registers with a matrix in memory, as loops: the layers of a network, in an unrolled kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from torchkf.kernels.codegen.function import Function
from torchkf.kernels.codegen.space import Space
from torchkf.kernels.codegen.values import INDEX, POINTER, Index, Type, Value

_SUMS_AT_ONCE = 8


class Layers:
    """All sequences share the matrices. Each lane sums its own gradients."""

    def __init__(self, space: Space) -> None:
        self._space, self._code = space, space.code
        self._scratch: dict[tuple[str, int], Value] = {}
        self._totals: dict[str, tuple[Value, int]] = {}

    def product(self, name: str, row: Sequence[Value], size: int, *, transposed: bool) -> list[Value]:
        """``size`` values: the row times the matrix of this name, or times its transpose."""
        code, vector, depth = self._code, self._space.vector, len(row)

        def write(routine: Function, target: Value, source: Value, matrix: Value) -> None:
            def block(first: Index, count: int) -> None:
                sums = [routine.variable(vector, 0.0) for _ in range(count)]
                for k in routine.loop(0, depth):
                    entry = routine.load(vector, routine.address(source, k * vector.width))
                    start = routine.address(matrix, k + first * depth if transposed else k * size + first)
                    for j, total in enumerate(sums):
                        weight = routine.load(Type(code.real), routine.address(start, j * (depth if transposed else 1)))
                        total.set(total.get() + entry * weight)
                for j, total in enumerate(sums):
                    routine.store(total.get(), routine.address(target, (first + j) * vector.width))

            whole = size - size % _SUMS_AT_ONCE
            for first in routine.loop(0, whole, _SUMS_AT_ONCE):
                block(first, _SUMS_AT_ONCE)
            block(whole, size - whole)

        target, matrix = self._memory("target", size), self._space.array(name, "group").start.lane(0)
        self._call(f"layer.{depth}.{size}.{transposed}", write, target, self._stored("row", row), matrix)
        return [code.load(vector, code.address(target, j * vector.width)) for j in range(size)]

    def begin_gradient(self, name: str, count: int) -> None:
        code, vector = self._code, self._space.vector
        total = self._space.reserve(count * vector.width, zeroed=False)
        self._totals[name] = total, count
        for k in code.loop(0, count):
            code.store(code.broadcast(0.0, vector), code.address(total, k * vector.width))

    def add_outer(self, name: str, column: Sequence[Value], row: Sequence[Value]) -> None:
        vector = self._space.vector

        def write(routine: Function, total: Value, left: Value, right: Value) -> None:
            for i in routine.loop(0, len(column)):
                factor = routine.load(vector, routine.address(left, i * vector.width))
                start = routine.address(total, i * (len(row) * vector.width))
                for j in range(len(row)):
                    place, other = (routine.address(base, j * vector.width) for base in (start, right))
                    routine.store(routine.load(vector, place) + factor * routine.load(vector, other), place)

        sides = self._stored("target", column), self._stored("row", row)
        self._call(f"outer.{len(column)}.{len(row)}", write, self._totals[name][0], *sides)

    def write_gradients(self) -> None:
        code, vector = self._code, self._space.vector
        for name, (total, count) in self._totals.items():
            start = self._space.array(f"d_{name}", "task").start
            for k in code.loop(0, count):
                value = code.load(vector, code.address(total, k * vector.width))
                for lane in range(vector.width):
                    code.store(value.lane(lane), code.address(start.lane(lane), k))

    def _memory(self, role: str, count: int) -> Value:
        if (role, count) not in self._scratch:
            with self._code.at_entry():
                self._scratch[role, count] = self._code.emit(POINTER, f"alloca [{count} x {self._space.vector}]")
        return self._scratch[role, count]

    def _stored(self, role: str, values: Sequence[Value]) -> Value:
        code, vector, start = self._code, self._space.vector, self._memory(role, len(values))
        for k, value in enumerate(values):
            code.store(code.broadcast(value, vector), code.address(start, k * vector.width))
        return start

    def _call(self, name: str, write: Callable[..., None], *pointers: Value) -> None:
        if name not in self._code.helpers:
            routine = self._code.helpers[name] = Function(name, self._code.real, [POINTER] * len(pointers))
            write(routine, *routine.parameters)
        self._code.call(INDEX, name, *pointers)
