"""Numbers that will be known when a kernel runs. Arithmetic on them writes LLVM instructions."""

from __future__ import annotations

import itertools
import struct
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

Number: TypeAlias = "Value | float"
Index: TypeAlias = "Value | int"


class Type(NamedTuple):
    """An LLVM scalar type, or a vector of ``width`` of them."""

    element: str
    width: int = 1

    def __str__(self) -> str:
        return self.element if self.width == 1 else f"<{self.width} x {self.element}>"

    @property
    def floating(self) -> bool:
        return self.element in ("float", "double")

    @property
    def suffix(self) -> str:
        """The type as it is spelt in the name of an intrinsic."""
        element = {"float": "f32", "double": "f64", "ptr": "p0"}.get(self.element, self.element)
        return element if self.width == 1 else f"v{self.width}{element}"

    def literal(self, number: float) -> str:
        if self.floating:
            if self.element == "float":
                number = struct.unpack("f", struct.pack("f", number))[0]
            text = "0x" + struct.pack(">d", number).hex()
        else:
            text = "null" if self.element == "ptr" else str(int(number))
        return text if self.width == 1 else f"splat ({self.element} {text})"


ALIGNMENT = 4
"""In bytes. A kernel in double precision may also reach tensors in single."""
INDEX, POINTER, FLAG = Type("i64"), Type("ptr"), Type("i1")


@dataclass(frozen=True, eq=False)
class Value:
    """A register. Python numbers and scalars broadcast against vectors."""

    code: Instructions
    type: Type
    name: str

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("this value is known only when the kernel runs: use Function.when or select")

    def _arithmetic(self, floating: str, integer: str, left: Number, right: Number) -> Value:
        a, b = self.code.match(left, right)
        # Fusing a product with a sum is the only liberty taken: NaN marks missing data, and must survive.
        operation = f"{floating} contract" if a.type.floating else integer
        return self.code.emit(a.type, f"{operation} {a}, {b.name}")

    def _compare(self, floating: str, integer: str, other: Number) -> Value:
        a, b = self.code.match(self, other)
        operation = f"fcmp {floating}" if a.type.floating else f"icmp {integer}"
        return self.code.emit(Type("i1", a.type.width), f"{operation} {a}, {b.name}")

    def __add__(self, other: Number) -> Value:
        return self._arithmetic("fadd", "add", self, other)

    def __sub__(self, other: Number) -> Value:
        return self._arithmetic("fsub", "sub", self, other)

    def __rsub__(self, other: Number) -> Value:
        return self._arithmetic("fsub", "sub", other, self)

    def __mul__(self, other: Number) -> Value:
        return self._arithmetic("fmul", "mul", self, other)

    def __truediv__(self, other: Number) -> Value:
        return self._arithmetic("fdiv", "sdiv", self, other)

    def __rtruediv__(self, other: Number) -> Value:
        return self._arithmetic("fdiv", "sdiv", other, self)

    def __and__(self, other: Number) -> Value:
        return self._arithmetic("", "and", self, other)

    def __or__(self, other: Number) -> Value:
        return self._arithmetic("", "or", self, other)

    def __invert__(self) -> Value:
        return self._arithmetic("", "xor", self, -1)

    __radd__, __rmul__, __floordiv__ = __add__, __mul__, __truediv__

    def __neg__(self) -> Value:
        return self * -1

    def __abs__(self) -> Value:
        return self.through("fabs")

    def __lt__(self, other: Number) -> Value:
        return self._compare("olt", "slt", other)

    def __le__(self, other: Number) -> Value:
        return self._compare("ole", "sle", other)

    def __gt__(self, other: Number) -> Value:
        return self._compare("ogt", "sgt", other)

    def __ge__(self, other: Number) -> Value:
        return self._compare("oge", "sge", other)

    def equals(self, other: Number) -> Value:
        return self._compare("oeq", "eq", other)

    def differs(self, other: Number) -> Value:
        return self._compare("une", "ne", other)

    def select(self, if_true: Number, if_false: Number) -> Value:
        """Choose by this flag, element by element. Two Python numbers give the kernel's floating type."""
        a, b = self.code.match(if_true, if_false, width=self.type.width)
        return self.code.emit(a.type, f"select {self}, {a}, {b}")

    def at_most(self, limit: Number) -> Value:
        return (self > limit).select(limit, self)

    def at_least(self, limit: Number) -> Value:
        return (self < limit).select(limit, self)

    def any(self) -> Value:
        """Whether this flag is set in any lane."""
        if self.type.width == 1:
            return self
        return self.code.intrinsic(FLAG, f"vector.reduce.or.{self.type.suffix}", self)

    def through(self, function: str, *others: Number) -> Value:
        """Apply a function of the C library, such as ``sqrt`` or ``log``."""
        if function in ("fabs", "sqrt", "floor"):  # these are single instructions
            return self.code.intrinsic(self.type, f"{function}.{self.type.suffix}", self)
        return self if function == "detach" else self.code.library(function, *self.code.match(self, *others))

    def shuffle(self, other: Value, picks: list[int]) -> Value:
        """Pick elements from this vector followed by ``other``."""
        mask = self.code.vector("i32", picks)
        return self.code.emit(Type(self.type.element, len(picks)), f"shufflevector {self}, {other}, {mask}")

    def lane(self, index: int) -> Value:
        if self.type.width == 1:
            return self
        return self.code.emit(Type(self.type.element), f"extractelement {self}, i64 {index}")

    def part(self, start: int, length: int, width: int) -> Value:
        """``length`` elements from ``start`` on, with the last repeated to fill ``width``."""
        return (
            self.lane(start) if width == 1 else self.shuffle(self, [start + min(k, length - 1) for k in range(width)])
        )

    def joined(self, other: Value) -> Value:
        if self.type.width > 1:
            return self.shuffle(other, list(range(2 * self.type.width)))
        pair = self.code.broadcast(self, Type(self.type.element, 2))
        return self.code.emit(pair.type, f"insertelement {pair}, {other}, i64 1")

    def sum(self) -> Value:
        half = self.type.width // 2
        return (self.part(0, half, half) + self.part(half, half, half)).sum() if half else self


class Instructions(ABC):
    """The straight-line code that values write. Its floating type is ``real``: "float" or "double"."""

    def __init__(self, real: str) -> None:
        self.real, self.item_size = real, 4 if real == "float" else 8
        self.alignment = f", align {ALIGNMENT}"
        self.declarations: dict[str, None] = {}
        self._numbers = itertools.count()
        self._lines: list[str] = []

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

    @abstractmethod
    def library(self, name: str, *arguments: Value) -> Value:
        """Call a function of the C library on scalars or vectors."""

    def address(self, base: Value, offset: Index, element: str | None = None) -> Value:
        """The address ``offset`` elements (by default, floating numbers) after ``base``."""
        step = offset if isinstance(offset, Value) else self.broadcast(offset, INDEX)
        width = max(base.type.width, step.type.width)
        return self.emit(Type("ptr", width), f"getelementptr {element or self.real}, {base}, {step}")

    def load(self, type: Type, address: Value) -> Value:
        return self.emit(type, f"load {type}, {address}{self.alignment}")

    def store(self, value: Value, address: Value) -> None:
        self._lines.append(f"store {value}, {address}{self.alignment}")

    def prefetch(self, address: Value) -> None:
        """Ask for a line to be brought into the second-level cache. Any address is safe."""
        self.intrinsic(None, "prefetch.p0", address, *(self.broadcast(flag, Type("i32")) for flag in (0, 2, 1)))
