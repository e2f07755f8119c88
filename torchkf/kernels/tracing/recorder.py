"""Plays a tape on tensors whose entries are expressions, which leaves the function's formula."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkf.kernels.tracing import Untraceable, operations
from torchkf.kernels.tracing.expressions import Expression, Layer, Program, expression, leaves, through_layer
from torchkf.kernels.tracing.tape import Applied, Constant, Integers, Slot, TapeInput

MOST_ENTRIES = 20_000
"""For each sequence. It bounds the time of a recording that would be too large to compile anyway."""
FEWEST_WEIGHTS = 100
"""A product with a matrix of this many entries is a loop in the kernel, and is not unrolled."""
_FILLING = {"empty_like": 0.0, "new_empty": 0.0, "ones_like": 1.0, "new_ones": 1.0, "full_like": None, "new_full": None}


class RecordedFormula(NamedTuple):
    """A formula for one sequence, and the shapes of its results.

    It reads the sources by their names, the tape's ``constants`` one after another as "NAME_constants",
    and those of ``layers`` as the matrices of these names.
    """

    program: Program
    shapes: tuple[tuple[int, ...], ...]
    constants: tuple[Constant, ...]
    layers: tuple[tuple[str, Constant], ...]


class _Symbolic(NamedTuple):
    """Holds its entries' serial numbers, so that views and writes behave as in torch."""

    serials: Tensor


@functools.lru_cache(maxsize=128)
def recorded(
    name: str, lines: tuple[TapeInput | Applied, ...], results: tuple[tuple[Any, int], ...], lead: tuple[int, ...]
) -> RecordedFormula | str:
    """The formula of a tape, or why it has none. Each result comes with the number of its own last axes."""
    try:
        return _Recorder(name, MOST_ENTRIES * math.prod(lead)).play(lines, results, lead)
    except Untraceable as reason:
        return str(reason)


class _Recorder:
    def __init__(self, name: str, limit: int) -> None:
        self._name, self._limit = name, limit
        self._entries = [expression(0.0)]
        self._slots: list[_Symbolic] = []
        self._constants: dict[Constant, np.ndarray] = {}
        self._layers: dict[str, Constant] = {}

    def play(
        self, lines: Sequence[TapeInput | Applied], results: Sequence[tuple[Any, int]], lead: tuple[int, ...]
    ) -> RecordedFormula:
        sources: dict[str, tuple[TapeInput, Tensor, Tensor]] = {}
        for line in lines:
            if isinstance(line, TapeInput):
                shape = line.lead + line.event
                tensor = self._tensor(np.array(leaves(line.name, math.prod(shape))).reshape(shape))
                sources[line.name] = line, tensor.serials, tensor.serials.clone()
                self._slots.append(tensor)
            else:
                name = line.operator.overloadpacket.__name__
                result = self._apply(name, line.operator, line.args, dict(line.kwargs))
                self._slots += [] if name.endswith("_") else [result] if isinstance(result, _Symbolic) else result
        if not all(torch.equal(now, before) for _, now, before in sources.values()):
            raise Untraceable("changes its input in place")
        arrays, shapes = [], []
        for result, ndim in results:
            array = self._array(result)
            ndim = array.ndim - len(lead) if ndim < 0 else ndim
            shapes.append(array.shape[array.ndim - ndim :])
            if ndim < 0 or not _broadcasts(array.shape, lead + shapes[-1]):
                raise Untraceable("has a batch of its own")
            arrays.append(np.broadcast_to(array, lead + shapes[-1]).reshape(*lead, -1))
        whole, known = np.concatenate(arrays, -1), {name: source for name, (source, _, _) in sources.items()}
        first, *others = (_of_row(Program.of(list(whole[row])), known, row, lead) for row in np.ndindex(lead))
        if any(other != first for other in others):
            raise Untraceable("has a batch of its own, or treats the sequences of a batch differently")
        return RecordedFormula(first, tuple(shapes), tuple(self._constants), tuple(self._layers.items()))

    def _tensor(self, entries: Any) -> _Symbolic:
        entries, first = np.asarray(entries, dtype=object), len(self._entries)
        self._spend(entries.size)
        self._entries += [operations.as_number(expression(entry)) for entry in entries.flat]
        return _Symbolic(torch.arange(first, len(self._entries), device="cpu").view(entries.shape))

    def _spend(self, count: int) -> None:
        if len(self._entries) + count > self._limit:
            raise Untraceable("is too large to unroll")

    def _array(self, value: Any) -> np.ndarray:
        if isinstance(value, Constant):
            if value not in self._constants:
                self._spend(count := math.prod(value.shape))
                first = sum(each.size for each in self._constants.values())
                entries = leaves(f"{self._name}_constants", count, first)
                if value.by_columns:
                    self._constants[value] = (
                        np.array(entries).reshape(*value.shape[:-2], *value.shape[:-3:-1]).swapaxes(-1, -2)
                    )
                else:
                    self._constants[value] = np.array(entries).reshape(value.shape)
            return np.broadcast_to(self._constants[value], value.whole)
        if isinstance(value, Integers):
            return np.array([expression(each) for each in value.values]).reshape(value.shape)
        if isinstance(value, int):
            return np.array(expression(value))
        serials = self._serials(value)
        return np.array([self._entries[i] for i in serials.flatten().tolist()], dtype=object).reshape(serials.shape)

    def _serials(self, value: Any) -> Any:
        if isinstance(value, Slot):
            return self._slots[value.number].serials
        if type(value) is tuple:
            return [self._serials(each) for each in value]
        return self._tensor(self._array(value)).serials

    def _apply(self, name: str, operator: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if name in operations.REARRANGING or name in _FILLING or name == "_to_copy":
            return self._rearrange(name, operator, args, kwargs)
        if name.endswith("_") and name[:-1] in operations.REARRANGING:
            return operator(self._serials(args[0]), *args[1:], **kwargs)
        if name.endswith("_"):
            self._serials(args[0]).copy_(self._apply(name[:-1], operator, args, kwargs).serials)
            return None
        try:
            return self._tensor(self._compute(name, args, kwargs))
        except TypeError as error:
            raise Untraceable(f"uses the operator {name} with options that no kernel has") from error

    def _compute(self, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if name in ("mm", "bmm", "mv", "addmm") and not kwargs:
            product = self._product(*args[-2:])
            return self._array(args[0]) + product if name == "addmm" else product
        if name in operations.CONTRACTING:
            return operations.CONTRACTING[name](*(self._array(x) if _is_tensor(x) else x for x in args), **kwargs)
        if name == "pow" and isinstance(args[1], int) and args[1] in range(-8, 9):
            return self._elementwise(lambda x: operations.whole_power(x, args[1]), args[:1], {})
        function = operations.COMPARING.get(name) or operations.ELEMENTWISE.get(name)
        if function is None:
            raise Untraceable(f"uses the operator {name}, which no kernel has")
        return self._elementwise(function, args, kwargs)

    def _product(self, left: Any, right: Any) -> np.ndarray:
        for weights, other, transposed in (right, left, False), (left, right, True):
            whole = isinstance(weights, Constant) and weights.shape[-2:] == weights.whole[-2:]
            size = math.prod(weights.shape[-2:]) if whole else 0
            if size >= FEWEST_WEIGHTS and len(weights.shape) >= 2 and math.prod(weights.shape) == size:
                name = f"{self._name}_{weights.place}_weights"
                self._layers[name] = weights
                layer, array = Layer(name, weights.shape[-2], weights.shape[-1], transposed), self._array(other)
                axis = -2 if transposed and array.ndim > 1 else -1
                return np.apply_along_axis(lambda x: np.array(through_layer(layer, list(x))), axis, array)  # noqa: B023
        a, b = self._array(left), self._array(right)
        self._spend(a.size * b.shape[-1])
        return a @ b

    def _elementwise(self, function: Callable, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        arrays = [self._array(x) if _is_tensor(x) or isinstance(x, int) else x for x in [*args, *kwargs.values()]]

        def entry(*values: Any) -> Expression:
            return function(*values[: len(args)], **dict(zip(kwargs, values[len(args) :], strict=True)))

        return np.frompyfunc(entry, len(arrays), 1)(*arrays)

    def _rearrange(self, name: str, operator: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        as_flags = kwargs.pop("dtype", None) == torch.bool
        if name in _FILLING:
            shape = args[1] if name.startswith("new") else self._serials(args[0]).shape
            value = self._array(args[-1]).item() if _FILLING[name] is None else _FILLING[name]
            return self._tensor(np.full(tuple(shape), value, dtype=object))
        if name == "_to_copy" and as_flags:
            return self._tensor(self._elementwise(operations.COMPARING["ne"], [args[0], 0], {}))
        if name == "constant_pad_nd":  # the serial number of the value fills the margins
            args = [*args[:2], int(self._serials(args[2])) if args[2:] else 0]
        # Only the first argument is data. Any other tensor is an index.
        result = operator(self._serials(args[0]), *map(_index, args[1:]), **kwargs)
        return _Symbolic(result) if isinstance(result, Tensor) else [_Symbolic(each) for each in result]


def _is_tensor(value: Any) -> bool:
    return isinstance(value, Slot | Constant | Integers)


def _index(value: Any) -> Any:
    if isinstance(value, Integers):
        return torch.tensor(value.values, dtype=value.dtype, device="cpu").view(value.shape)
    if _is_tensor(value) or isinstance(value, torch.dtype):
        raise Untraceable("has an index that depends on the state")
    return [_index(each) for each in value] if isinstance(value, tuple) else value


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return len(shape) <= len(target) and all(a in (1, b) for a, b in zip(shape[::-1], target[::-1], strict=False))


def _of_row(program: Program, sources: dict[str, TapeInput], row: tuple[int, ...], lead: tuple[int, ...]) -> Program:
    """One sequence's program, with its leaves counted from the start of that sequence's own entries."""
    lines = []
    for operation, operands, detail in program.lines:
        if operation == "leaf" and (source := sources.get(detail[0])) is not None:
            own, index = divmod(detail[1], math.prod(source.event))
            if own != np.broadcast_to(np.arange(math.prod(source.lead)).reshape(source.lead), lead)[row]:
                raise Untraceable("mixes the sequences or sample points of a batch")
            detail = detail[0], index
        lines.append((operation, operands, detail))
    return Program(tuple(lines), program.results)
