"""Formulas in single numbers. They have the interface of a kernel's values, so the same recursions build them."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "less": operator.lt,
    "at_most": operator.le,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
}
FLAGS = {"less", "at_most", "equal", "and", "or", "not"}


class Expression:
    """An operation on other expressions, a "number", or a "leaf": entry ``detail`` = (name, index) of an input."""

    __slots__ = ("detail", "operands", "operation")

    def __init__(self, operation: str, *operands: Expression | float, detail: Any = None) -> None:
        self.operation, self.operands, self.detail = operation, tuple(map(expression, operands)), detail

    def __bool__(self) -> bool:
        raise TypeError("an expression has no value yet")

    def __add__(self, other: Expression | float) -> Expression:
        return self if _is(other, 0) else expression(other) if _is(self, 0) else Expression("add", self, other)

    def __sub__(self, other: Expression | float) -> Expression:
        return self if _is(other, 0) else Expression("sub", self, other)

    def __mul__(self, other: Expression | float) -> Expression:
        if _is(self, 0) or _is(other, 1):
            return self
        return expression(other) if _is(other, 0) or _is(self, 1) else Expression("mul", self, other)

    def __truediv__(self, other: Expression | float) -> Expression:
        return Expression("div", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> Expression:
        return expression(other) - self

    def __rtruediv__(self, other: float) -> Expression:
        return expression(other) / self

    def __neg__(self) -> Expression:
        return self * -1.0

    def __abs__(self) -> Expression:
        return self.through("fabs")

    def __lt__(self, other: Expression | float) -> Expression:
        return Expression("less", self, other)

    def __le__(self, other: Expression | float) -> Expression:
        return Expression("at_most", self, other)

    def __gt__(self, other: Expression | float) -> Expression:
        return Expression("less", other, self)

    def __ge__(self, other: Expression | float) -> Expression:
        return Expression("at_most", other, self)

    def __and__(self, other: Expression) -> Expression:
        return Expression("and", self, other)

    def __or__(self, other: Expression) -> Expression:
        return Expression("or", self, other)

    def __invert__(self) -> Expression:
        return Expression("not", self)

    def equals(self, other: Expression | float) -> Expression:
        return Expression("equal", self, other)

    def select(self, if_true: Expression | float, if_false: Expression | float) -> Expression:
        zero = _is(if_true, 0) and _is(if_false, 0)
        return expression(0.0) if zero else Expression("select", self, if_true, if_false)

    def at_least(self, limit: Expression | float) -> Expression:
        return (self < limit).select(limit, self)

    def at_most(self, limit: Expression | float) -> Expression:
        return (self > limit).select(limit, self)

    def through(self, function: str, *others: Expression | float) -> Expression:
        """A function of the C library, by its name there, or "detach", which stops gradients."""
        return Expression(function, self, *others)


def expression(value: Expression | float) -> Expression:
    return value if isinstance(value, Expression) else Expression("number", detail=float(value))


def leaves(name: str, count: int, first: int = 0) -> list[Expression]:
    return [Expression("leaf", detail=(name, first + index)) for index in range(count)]


class Layer(NamedTuple):
    """The product x W of a row and the input matrix W (rows, columns) of this name; x W^T if ``transposed``."""

    name: str
    rows: int
    columns: int
    transposed: bool

    @property
    def size(self) -> int:
        return self.rows if self.transposed else self.columns


def through_layer(layer: Layer, row: Sequence[Expression]) -> list[Expression]:
    """A "layer" has many values, of which an "entry" picks one."""
    product = Expression("layer", *row, detail=layer)
    return [Expression("entry", product, detail=index) for index in range(layer.size)]


def _is(value: Expression | float, number: float) -> bool:
    return value.operation == "number" and value.detail == number if isinstance(value, Expression) else value == number


def in_order(results: Iterable[Expression], inputs: Iterable[Expression] = ()) -> list[Expression]:
    """Everything that the results depend on, back as far as the inputs, each after its operands."""
    done: dict[Expression, None] = dict.fromkeys(inputs)
    stack = list(results)[::-1]
    while stack:
        waiting = [] if stack[-1] in done else [x for x in stack[-1].operands if x not in done]
        if waiting:
            stack += waiting[::-1]
        else:
            done[stack.pop()] = None
    return list(done)


class Program(NamedTuple):
    """Expressions as a hashable list of lines (operation, the lines of its operands, detail), with no line twice."""

    lines: tuple[tuple[str, tuple[int, ...], Any], ...]
    results: tuple[int, ...]

    @classmethod
    def of(cls, results: Sequence[Expression]) -> Program:
        lines: dict[tuple[str, tuple[int, ...], Any], int] = {}
        places: dict[Expression, int] = {}
        for node in in_order(results):
            line = node.operation, tuple(places[operand] for operand in node.operands), node.detail
            places[node] = lines.setdefault(line, len(lines))
        return cls(tuple(lines), tuple(places[result] for result in results))

    def run(
        self,
        inputs: Mapping[str, Sequence[Any]],
        number: Callable[[float], Any] = expression,
        apply: Callable[..., Any] | None = None,
        layers: Callable[[str, Any, list[Any]], Any] | None = None,
    ) -> list[Any]:
        """Evaluate on expressions or a kernel's values, or, with ``apply(operation, *operands)``, on anything.

        ``layers(operation, detail, operands)`` gives the values of a "layer", and carries out an "outer".
        """
        values: list[Any] = []
        for operation, places, detail in self.lines:
            operands = [values[place] for place in places]
            if operation == "leaf":
                values.append(inputs[detail[0]][detail[1]])
            elif operation == "number":
                values.append(number(detail))
            elif operation in ("layer", "entry", "outer") and layers is None:
                values.append(Expression(operation, *operands, detail=detail))
            elif operation == "entry":
                values.append(operands[0][detail])
            elif operation in ("layer", "outer") and layers is not None:
                values.append(layers(operation, detail, operands))
            elif operation in OPERATORS:
                values.append(OPERATORS[operation](*operands))
            else:
                values.append((apply or _by_method)(operation, *operands))
        return [values[place] for place in self.results]


def _by_method(operation: str, first: Any, *others: Any) -> Any:
    if operation in ("select", "equal"):
        return first.select(*others) if operation == "select" else first.equals(*others)
    return first.through(operation, *others)
