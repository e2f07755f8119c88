"""Single precision inside a kernel of doubles: vectors of twice the length, for work on data that are single anyway."""

from __future__ import annotations

import copy

from torchkf.kernels.codegen.buffers import Buffer
from torchkf.kernels.codegen.space import Space
from torchkf.kernels.codegen.values import Index, Type, Value
from torchkf.radio.kernels.spectra import Complex


def in_singles(space: Space) -> Space:
    """The same kernel with vectors of floats, for loops and sums. Working memory must come from ``space`` itself."""
    view = copy.copy(space)
    view.vector = Type("float", 2 * space.vector.width)
    return view


def narrowed(value: Value) -> Value:
    """Doubles as floats."""
    narrow = Type("float", value.type.width)
    return value.code.emit(narrow, f"fptrunc {value} to {narrow}")


def widened(value: Value) -> Value:
    """Floats as doubles."""
    wide = Type("double", value.type.width)
    return value.code.emit(wide, f"fpext {value} to {wide}")


class Singles(Buffer):
    """A tensor of floats that are not widened, in a space from `in_singles`."""

    def __init__(self, space: Space, name: str) -> None:
        super().__init__(space, name, "float")

    def _widened(self, value: Value) -> Value:
        return value


class SingleRows:
    """Rows of ``length`` complex numbers in single precision, each vector of real parts followed by its imaginary."""

    def __init__(self, space: Space, count: Index, length: Index) -> None:
        self.code, self.vector = space.code, in_singles(space).vector
        with space.code.at_entry():
            columns = (length + (self.vector.width - 1)) & -self.vector.width  # a double has room for both parts
        self.matrix = space.matrix(count, columns)

    def _addresses(self, row: Index, start: Index) -> list[Value]:
        real = self.code.address(self.matrix.storage, self.matrix.position(row, start))
        return [real, self.code.address(real, self.vector.width // 2)]

    def __getitem__(self, index: tuple[Index, Index]) -> Complex:
        return Complex(*(self.code.load(self.vector, place) for place in self._addresses(*index)))

    def __setitem__(self, index: tuple[Index, Index], value: Complex) -> None:
        for part, place in zip(value, self._addresses(*index), strict=True):
            self.code.store(part, place)
