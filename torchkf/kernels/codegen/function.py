"""Writes one function of LLVM's textual IR, with structured loops and branches."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from torchkf.kernels.codegen.values import INDEX, POINTER, Index, Number, Type, Value


class Variable(NamedTuple):
    """A value that can be reassigned. LLVM keeps it in a register."""

    address: Value
    type: Type

    def get(self) -> Value:
        return self.address.code.load(self.type, self.address)

    def set(self, value: Number) -> None:
        self.address.code.store(self.address.code.broadcast(value, self.type), self.address)


class Function:
    """A function under construction, whose floating type is ``real``: "float" or "double"."""

    def __init__(self, name: str, real: str, parameters: Sequence[Type]) -> None:
        self.name, self.real = name, real
        self.item_size = 4 if real == "float" else 8
        self.parameters = [Value(self, type, f"%p{i}") for i, type in enumerate(parameters)]
        self.declarations: dict[str, None] = {}
        self.helpers: dict[str, Function] = {}
        self._numbers = itertools.count()
        self._entry: list[str] = []
        self._body: list[str] = []
        self._lines = self._body

    def text(self, result: Index = 0, *, leave_early: Value | None = None) -> str:
        """The definition. Where ``leave_early`` is set, only the instructions written `at_entry` are run."""
        head = f"define i64 @{self.name}({', '.join(map(str, self.parameters))}) #0 {{"
        branch = "br label %body" if leave_early is None else f"br {leave_early}, label %exit, label %body"
        tail = ["br label %exit", "exit:", f"ret {self.broadcast(result, INDEX)}", "}"]
        return "\n".join([head, *self._entry, branch, "body:", *self._body, *tail])

    def emit(self, type: Type, instruction: str) -> Value:
        name = f"%v{next(self._numbers)}"
        self._lines.append(f"{name} = {instruction}")
        return Value(self, type, name)

    def vector(self, element: str, numbers: Sequence[int]) -> Value:
        entries = ", ".join(f"{element} {number}" for number in numbers)
        return Value(self, Type(element, len(numbers)), f"<{entries}>" if len(numbers) > 1 else str(numbers[0]))

    def broadcast(self, value: Number, type: Type) -> Value:
        if not isinstance(value, Value):
            return Value(self, type, type.literal(value))
        if value.type.width == type.width:
            return value
        first = self.emit(type, f"insertelement {type} poison, {value}, i64 0")
        return self.emit(type, f"shufflevector {first}, {type} poison, {Type('i32', type.width)} zeroinitializer")

    def match(self, *values: Number, width: int = 1) -> list[Value]:
        """Bring numbers, scalars and vectors to one type."""
        types = [value.type for value in values if isinstance(value, Value)] or [Type(self.real)]
        common = Type(types[0].element, max(width, *(type.width for type in types)))
        return [self.broadcast(value, common) for value in values]

    def call(self, result: Type | None, name: str, *arguments: Value) -> Value:
        instruction = f"call {result or 'void'} @{name}({', '.join(map(str, arguments))})"
        if result is not None:
            return self.emit(result, instruction)
        self._lines.append(instruction)
        return Value(self, INDEX, "poison")

    def intrinsic(self, result: Type | None, name: str, *arguments: Value) -> Value:
        types = ", ".join(str(argument.type) for argument in arguments)
        self.declarations[f"declare {result or 'void'} @llvm.{name}({types})"] = None
        return self.call(result, f"llvm.{name}", *arguments)

    def library(self, name: str, *arguments: Value) -> Value:
        """Call the C library. A helper takes vectors lane by lane, so that registers are saved only once."""
        type, scalar = arguments[0].type, Type(self.real)
        if type.width == 1:
            name += "f" if self.real == "float" else ""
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

    def address(self, base: Value, offset: Index, element: str | None = None) -> Value:
        """The address ``offset`` elements (by default, floating numbers) after ``base``."""
        step = offset if isinstance(offset, Value) else self.broadcast(offset, INDEX)
        width = max(base.type.width, step.type.width)
        return self.emit(Type("ptr", width), f"getelementptr {element or self.real}, {base}, {step}")

    def load(self, type: Type, address: Value, mask: Value | None = None) -> Value:
        """Elements outside ``mask`` are not touched, and read as 0."""
        if mask is None:
            return self.emit(type, f"load {type}, {address}, align {self.item_size}")
        alignment, zeros = self.broadcast(self.item_size, Type("i32")), self.broadcast(0, type)
        return self.intrinsic(type, f"masked.load.{type.suffix}.p0", address, alignment, mask, zeros)

    def store(self, value: Value, address: Value, mask: Value | None = None) -> None:
        if mask is None:
            self._lines.append(f"store {value}, {address}, align {self.item_size}")
        else:
            alignment = self.broadcast(self.item_size, Type("i32"))
            self.intrinsic(None, f"masked.store.{value.type.suffix}.p0", value, address, alignment, mask)

    def prefetch(self, address: Value) -> None:
        """Ask for a line to be brought into the second-level cache. Any address is safe."""
        self.intrinsic(None, "prefetch.p0", address, *(self.broadcast(flag, Type("i32")) for flag in (0, 2, 1)))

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
            if self.name == "kernel":
                # LLVM's strength reduction would spend seconds on a kernel's hundreds of short loops, to no gain.
                # It leaves alone a counter that has been through an empty piece of assembly.
                following = self.emit(INDEX, f'call i64 asm "", "=r,0"({following}) nounwind memory(none)')
            counter.set(following)
