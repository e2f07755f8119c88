"""Complex vectors along a baseline's channels, and working memory for rows of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkf.kernels.codegen.space import Space
from torchkf.kernels.codegen.values import Index, Number, Value


def new_buffer(shape: tuple[int, ...], dtype: type = np.float64) -> Tensor:
    """For a kernel to fill. Between kernels torch's code is out of the cache, and its own `empty` takes 50 us."""
    return torch.from_numpy(np.empty(shape, dtype))


@dataclass(frozen=True)
class Complex:
    """A vector of real parts and one of imaginary parts."""

    real: Value
    imag: Value

    def __iter__(self) -> Iterator[Value]:
        return iter((self.real, self.imag))

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Complex | Number) -> Complex:
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        return Complex(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    def times_conjugate(self, other: Complex) -> Complex:
        return Complex(self.real * other.real + self.imag * other.imag, self.imag * other.real - self.real * other.imag)

    def power(self) -> Value:
        return self.real * self.real + self.imag * self.imag

    def where(self, flag: Value) -> Complex:
        """Zero in the other lanes, even if they hold NaN."""
        return Complex(flag.select(self.real, 0.0), flag.select(self.imag, 0.0))


class ComplexRows:
    """Rows of ``length`` complex numbers. A row of `matrix` holds the real parts and then the imaginary ones.

    Each half is padded to whole vectors, and by ``spare`` more.
    """

    def __init__(self, space: Space, count: Index, length: Index, *, spare: int = 0) -> None:
        self.space, width = space, space.vector.width
        with space.code.at_entry():
            self.half = (length + (width - 1 + spare * width)) & -width
            columns = 2 * self.half
        self.matrix = space.matrix(count, columns)

    def _addresses(self, row: Index, start: Index) -> list[Value]:
        places = (self.matrix.position(row, start + half) for half in (0, self.half))
        return [self.space.code.address(self.matrix.storage, place) for place in places]

    def __getitem__(self, index: tuple[Index, Index]) -> Complex:
        return Complex(*(self.space.code.load(self.space.vector, place) for place in self._addresses(*index)))

    def __setitem__(self, index: tuple[Index, Index], value: Complex) -> None:
        for part, place in zip(value, self._addresses(*index), strict=True):
            self.space.code.store(part, place)


class RealRows:
    """Rows of ``length`` real numbers, each padded to whole vectors, and by ``spare`` more."""

    def __init__(self, space: Space, count: Index, length: Index, *, spare: int = 0) -> None:
        self.space, width = space, space.vector.width
        with space.code.at_entry():
            columns = (length + (width - 1 + spare * width)) & -width
        self.matrix = space.matrix(count, columns)

    def _address(self, row: Index, start: Index) -> Value:
        return self.space.code.address(self.matrix.storage, self.matrix.position(row, start))

    def __getitem__(self, index: tuple[Index, Index]) -> Value:
        return self.space.code.load(self.space.vector, self._address(*index))

    def __setitem__(self, index: tuple[Index, Index], value: Value) -> None:
        self.space.code.store(value, self._address(*index))


class Totals:
    """Sums over the vectors of a loop, and then over their lanes."""

    def __init__(self, space: Space, count: int) -> None:
        self._sums = [space.code.variable(space.vector, 0.0) for _ in range(count)]

    def add(self, *terms: Value) -> None:
        for total, term in zip(self._sums, terms, strict=True):
            total.set(total.get() + term)

    def set(self, *values: Value) -> None:
        for total, value in zip(self._sums, values, strict=True):
            total.set(value)

    def vectors(self) -> list[Value]:
        return [total.get() for total in self._sums]

    def values(self) -> list[Value]:
        return [total.sum() for total in self.vectors()]


def vectors(space: Space, length: Index) -> Iterator[tuple[Value, Value]]:
    """Loop over a row: the start of each vector, and how many elements there are from it on."""
    for start in space.code.loop(0, length, space.vector.width):
        yield start, length - start


def positive(values: Value) -> Value:
    """1 where positive, and otherwise 0."""
    return (values > 0.0).select(values.code.broadcast(1.0, values.type), 0.0)
