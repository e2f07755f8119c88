"""Writes one function of LLVM's textual IR, with structured loops and branches."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from torchkf.kernels.codegen.values import ALIGNMENT, INDEX, POINTER, Index, Instructions, Number, Type, Value


class Variable(NamedTuple):
    """A value that can be reassigned. LLVM keeps it in a register."""

    address: Value
    type: Type

    def get(self) -> Value:
        return self.address.code.load(self.type, self.address)

    def set(self, value: Number) -> None:
        self.address.code.store(self.address.code.broadcast(value, self.type), self.address)


class Function(Instructions):
    """A function under construction: instructions, with variables, branches and loops around them."""

    def __init__(self, name: str, real: str, parameters: Sequence[Type]) -> None:
        super().__init__(real)
        self.name = name
        self.parameters = [Value(self, type, f"%p{i}") for i, type in enumerate(parameters)]
        self.helpers: dict[str, Function] = {}
        self.library_prefix = ""
        self.hides_counters = name == "kernel"
        self._entry: list[str] = []
        self._body = self._lines

    def text(self, result: Index = 0, *, leave_early: Value | None = None) -> str:
        """The definition. Where ``leave_early`` is set, only the instructions written `at_entry` are run."""
        head = f"define i64 @{self.name}({', '.join(map(str, self.parameters))}) #0 {{"
        branch = "br label %body" if leave_early is None else f"br {leave_early}, label %exit, label %body"
        tail = ["br label %exit", "exit:", f"ret {self.broadcast(result, INDEX)}", "}"]
        return "\n".join([head, *self._entry, branch, "body:", *self._body, *tail])

    def lines(self) -> list[str]:
        """The instructions alone."""
        return [*self._entry, *self._body]

    def library(self, name: str, *arguments: Value) -> Value:
        """A helper takes vectors lane by lane, so that registers are saved only once."""
        type, scalar = arguments[0].type, Type(self.real)
        if type.width == 1:
            name = self.library_prefix + name + ("f" if self.real == "float" else "")
            self.declarations[f"declare {type} @{name}({', '.join([self.real] * len(arguments))})"] = None
            return self.call(type, name, *arguments)
        if name not in self.helpers:
            helper = self.helpers[name] = Function(f"{name}.lanes", self.real, [POINTER] * len(arguments))
            for lane in helper.loop(0, type.width):
                places = [helper.address(parameter, lane) for parameter in helper.parameters]
                helper.store(helper.library(name, *(helper.load(scalar, place) for place in places)), places[0])
        copies = [self.variable(type, argument) for argument in arguments]
        self.call(INDEX, f"{name}.lanes", *(copy.address for copy in copies))
        return copies[0].get()

    def load_first(self, count: Value, type: Type, address: Value) -> Value:
        """A vector whose elements from ``count`` on are 0, and are not touched in memory."""
        place = self._masked(count, type, address)
        return self.intrinsic(type, f"masked.load.{type.suffix}.p0", *place, self.broadcast(0, type))

    def store_first(self, count: Value, value: Value, address: Value) -> None:
        """Store no more than ``count`` elements. Without AVX-512, a masked store is several times slower."""
        with self.when(count >= value.type.width):
            self.store(value, address)
        with self.when(count < value.type.width):
            place = self._masked(count, value.type, address)
            self.intrinsic(None, f"masked.store.{value.type.suffix}.p0", value, *place)

    def _masked(self, count: Value, type: Type, address: Value) -> tuple[Value, Value, Value]:
        narrow = Type("i32")
        mask = self.vector("i32", range(type.width)) < self.emit(narrow, f"trunc {count} to i32")
        return address, self.broadcast(ALIGNMENT, narrow), mask

    def variable(self, type: Type, value: Number | None = None) -> Variable:
        """A variable that is 0 when the function starts, and is set here if a ``value`` is given."""
        with self.at_entry():
            variable = Variable(self.emit(POINTER, f"alloca {type}"), type)
            variable.set(0)
        if value is not None:
            variable.set(value)
        return variable

    @contextmanager
    def at_entry(self) -> Iterator[None]:
        """Write at the start of the function, from where a value is visible everywhere."""
        lines, self._lines = self._lines, self._entry
        yield
        self._lines = lines

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        label = f"if{next(self._numbers)}"
        self._lines += [f"br {condition}, label %{label}, label %{label}.end", f"{label}:"]
        yield
        self._lines += [f"br label %{label}.end", f"{label}.end:"]

    @contextmanager
    def repeat(self) -> Iterator[Callable[[Value], None]]:
        """Loop until the function that this yields is given a false condition."""
        label = f"loop{next(self._numbers)}"

        def only_while(condition: Value) -> None:
            onward = f"{label}.{next(self._numbers)}"
            self._lines += [f"br {condition}, label %{onward}, label %{label}.end", f"{onward}:"]

        self._lines += [f"br label %{label}", f"{label}:"]
        yield only_while
        self._lines += [f"br label %{label}", f"{label}.end:"]

    def range(self, start: Index, stop: Index, step: int = 1) -> Iterator[Index]:
        """Like the built-in: unrolled if the limits are Python integers, and otherwise a loop in the kernel."""
        if isinstance(start, int) and isinstance(stop, int):
            return iter(range(start, stop, step))
        return self.loop(start, stop, step)

    def loop(self, start: Index, stop: Index, step: Index = 1) -> Iterator[Value]:
        counter = self.variable(INDEX, start)
        with self.repeat() as only_while:
            index = counter.get()
            only_while(index > stop if isinstance(step, int) and step < 0 else index < stop)
            yield index
            following = index + step
            if self.hides_counters:
                # LLVM's strength reduction would spend seconds on a kernel's hundreds of short loops, to no gain.
                # It leaves alone a counter that has been through an empty piece of assembly.
                following = self.emit(INDEX, f'call i64 asm "", "=r,0"({following}) nounwind memory(none)')
            counter.set(following)
