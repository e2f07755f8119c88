"""Kernels that are one task in double precision, on contiguous tensors of any type."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkf.kernels.codegen.kernel import Prepared, Recursion, Variant, compiled, vector_width
from torchkf.kernels.codegen.space import Array, Matrix, Space
from torchkf.kernels.codegen.values import INDEX, Index, Type, Value

_DOUBLE = np.dtype(np.float64)
_NOWHERE = 64
"""The address of an empty tensor, since a null one stands for a tensor that is left out."""


def launch(recursion: Recursion, sizes: Mapping[str, int], **tensors: Tensor | None) -> None:
    """Run a recursion that reaches these tensors through `Buffer`. It trusts their shapes and types."""
    given = {name: _in_memory(tensor) for name, tensor in tensors.items() if tensor is not None}
    call, names = prepared(recursion, tuple(sizes.items()), tuple(given))
    call([given[name].data_ptr() or _NOWHERE for name in names])


def _in_memory(tensor: Tensor) -> Tensor:
    assert tensor.is_contiguous()
    return (
        tensor
        if tensor.is_cpu and not (tensor.is_conj() or tensor.is_neg())
        else torch.from_numpy(tensor.numpy(force=True))
    )


@functools.lru_cache(maxsize=64)
def prepared(
    recursion: Recursion, sizes: tuple[tuple[str, int], ...], names: tuple[str, ...]
) -> tuple[Prepared, list[str]]:
    """The call, and the names of the tensors whose addresses it takes."""
    kernel = compiled(recursion, Variant(_DOUBLE, vector_width(_DOUBLE)))
    read, one = [name for name in names if kernel.reaches(name)], np.empty((1, 1, 1, 1))
    return kernel.prepared(dict(sizes, tasks=1, members=1, share=1), dict.fromkeys(read, one)), read


class Buffer:
    """A tensor of "double", "float", "i64" or "i8" (bool). A complex number is two elements, and floats are widened."""

    def __init__(self, space: Space, name: str, element: str = "double") -> None:
        self.space, self.code, self.element = space, space.code, element
        self.start, _, _, self.present = space.array(name, "group")

    def __getitem__(self, position: Index) -> Value:
        address = self.code.address(self.start, position, self.element)
        return self._widened(self.code.emit(Type(self.element), f"load {self.element}, {address}"))

    def __setitem__(self, position: Index, value: Value) -> None:
        assert self.element == "double"
        self.code.store(value, self.code.address(self.start, position))

    def load(self, first: Index, left: Value, parts: int = 1) -> list[Value]:
        """A vector for each of the ``parts`` of the records from ``first`` on. Lanes from ``left`` on are 0."""
        type = Type(self.element, self.space.vector.width * parts)
        whole = self.code.load_first(left * parts, type, self.code.address(self.start, first * parts, self.element))
        return [self._widened(whole.shuffle(whole, list(range(part, type.width, parts)))) for part in range(parts)]

    def store(self, first: Index, left: Value, *parts: Value) -> None:
        """The reverse of `load`, for 1, 2 or 4 parts."""
        width, count = self.space.vector.width, len(parts)
        narrow = Type(self.element, width)
        vectors = [x if x.type == narrow else self.code.emit(narrow, f"fptrunc {x} to {narrow}") for x in parts]
        while len(vectors) > 1:
            vectors = [one.joined(other) for one, other in zip(vectors[::2], vectors[1::2], strict=True)]
        whole = vectors[0].shuffle(vectors[0], [part * width + lane for lane in range(width) for part in range(count)])
        self.code.store_first(left * count, whole, self.code.address(self.start, first * count, self.element))

    def read(self, matrix: Matrix, number: Index = 0) -> Matrix:
        """Fill ``matrix`` with one of a stack of matrices of its shape."""
        return matrix.read(self._stack(matrix), number)

    def write(self, matrix: Matrix, number: Index = 0) -> None:
        """The reverse of `read`, unless the caller left this tensor out."""
        matrix.write(self._stack(matrix), number)

    def _stack(self, matrix: Matrix) -> Array:
        rows, columns = (self.code.broadcast(size, INDEX) for size in (matrix.rows, matrix.columns))
        return Array(self.start, rows * columns, columns, self.present)

    def _widened(self, value: Value) -> Value:
        wide = Type("double", value.type.width)
        return self.code.emit(wide, f"fpext {value} to {wide}") if self.element == "float" else value


@dataclass(frozen=True)
class FormulaRun:
    """Writes the "results" of a formula, for inputs of these names and lengths."""

    formula: Any
    inputs: tuple[tuple[str, int], ...]

    def __call__(self, space: Space) -> None:
        buffers = {name: (Buffer(space, name), length) for name, length in self.inputs}
        given = {name: [buffer[k] for k in range(length)] for name, (buffer, length) in buffers.items()}
        results = Buffer(space, "results")
        for k, value in enumerate(self.formula.run(given, lambda number: space.code.broadcast(number, Type("double")))):
            results[k] = value
