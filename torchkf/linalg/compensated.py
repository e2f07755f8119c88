"""Sums and matrix products in about twice the working precision, from ordinary operations."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Terms in one exact dot product: each doubling costs the slices half a bit.
_TERMS = 256


class Wide(NamedTuple):
    """The unevaluated sum ``high + low``."""

    high: Tensor
    low: Tensor

    def plus(self, other: "Wide") -> "Wide":
        total, error = _two_sum(self.high, other.high)
        return Wide(*_two_sum(total, error + (self.low + other.low)))

    def times(self, factor: Tensor) -> "Wide":
        """Multiply by a real number. Halves of two numbers have exact products."""
        (a, a_rest), (b, b_rest) = _halves(self.high), _halves(factor)
        total = self.high * factor
        error = ((a * b - total) + a * b_rest + a_rest * b) + a_rest * b_rest
        return Wide(*_two_sum(total, error + self.low * factor))


def wide_matmul(left: Tensor, right: Tensor) -> Wide:
    """``left @ right``, with an error far below one rounding of the largest terms of each row and column.

    Each factor is cut into slices of so few bits that products of slices, and their sums, are exact.
    """
    bits = (
        _digits(left) - int(math.log2(_TERMS)) - 2
    ) // 2  # two spare bits, for sums of three products and complex ones
    total: Wide | None = None
    for A, B in zip(left.split(_TERMS, -1), right.split(_TERMS, -2), strict=True):
        (A1, A2, A3, A4), (B1, B2, B3, B4) = _slices(A, -1, bits), _slices(B, -2, bits)
        rest = A1 @ B4 + A2 @ (B3 + B4) + A3 @ (B - B1) + A4 @ B
        part = Wide(*_two_sum(A1 @ B1, A1 @ B2 + A2 @ B1)).plus(Wide(A1 @ B3 + A2 @ B2 + A3 @ B1, rest))
        total = part if total is None else total.plus(part)
    assert total is not None
    return total


def power_of_two(size: Tensor) -> Tensor:
    """A power of two that is at least ``size``: scaling by it rounds nothing."""
    return torch.where(size > 0, size, 1).log2().ceil().exp2()


def _digits(like: Tensor) -> int:
    return 1 - round(math.log2(torch.finfo(like.dtype).eps))


def _two_sum(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    total = a + b
    moved = total - a
    return total, (a - (total - moved)) + (b - moved)


def _halves(value: Tensor) -> tuple[Tensor, Tensor]:
    raised = value * (2.0 ** math.ceil(_digits(value) / 2) + 1)
    top = raised - (raised - value)
    return top, value - top


def _slices(matrix: Tensor, dim: int, bits: int) -> list[Tensor]:
    """Three slices of ``bits`` each, and what is left."""
    unit, slices = power_of_two(matrix.abs().amax(dim, keepdim=True)), []
    for _ in range(3):
        unit = unit * 2.0**-bits
        slices.append(_rounded(matrix, unit))
        matrix = matrix - slices[-1]
    return [*slices, matrix]


def _rounded(matrix: Tensor, unit: Tensor) -> Tensor:
    if matrix.is_complex():
        return torch.complex(_rounded(matrix.real, unit), _rounded(matrix.imag, unit))
    return (matrix / unit).round() * unit
