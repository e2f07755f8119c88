"""Products of 2 x 2 matrices that keep their structure.

A matrix is packed into a last axis of 1 (a multiple of the identity), 2 (diagonal) or 4 (full, row by row).
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


def phasor(turns: Tensor, dtype: torch.dtype) -> Tensor:
    """exp(2 pi i turns). Whole turns are dropped in the input's precision, so single precision can take the sine."""
    if not turns.is_cpu:  # in four launches, not seven
        return (turns.frac().to(dtype.to_real()) * (2j * math.pi)).exp()
    angle = (turns - turns.detach().round()).to(dtype.to_real()) * (2 * math.pi)
    return torch.complex(angle.cos(), angle.sin())


def unpack(packed: Tensor) -> Tensor:
    """The matrices (..., 2, 2)."""
    if packed.shape[-1] == 4:
        return packed.unflatten(-1, (2, 2))
    return torch.diag_embed(packed.expand(*packed.shape[:-1], 2))


def multiply(left: Tensor, right: Tensor) -> Tensor:
    """The packed product, no fuller than its fuller factor."""
    sizes = left.shape[-1], right.shape[-1]
    if 4 not in sizes or 1 in sizes:
        return left * right
    if sizes[0] == 2:
        return torch.stack([left[..., 0]] * 2 + [left[..., 1]] * 2, -1) * right
    if sizes[1] == 2:
        return left * torch.cat([right, right], -1)
    a, b = unpack(left), unpack(right)
    return (a[..., :, :1] * b[..., :1, :] + a[..., :, 1:] * b[..., 1:, :]).flatten(-2)


def adjoint(packed: Tensor) -> Tensor:
    """The packed conjugate transpose."""
    return (unpack(packed).mT.flatten(-2) if packed.shape[-1] == 4 else packed).conj()


def inverse(packed: Tensor) -> Tensor:
    """The packed inverse."""
    if packed.shape[-1] < 4:
        return 1 / packed
    a, b, c, d = packed.unbind(-1)
    return torch.stack([d, -b, -c, a], -1) / (a * d - b * c)[..., None]


def sandwich(left: Tensor, middle: Tensor, right: Tensor) -> Tensor:
    """left @ middle @ right^H, packed."""
    return multiply(multiply(left, middle), adjoint(right))


def to_correlations(packed: Tensor, hands: Sequence[tuple[int, int]]) -> Tensor:
    """The elements at ``hands`` (row, column), along the last axis."""
    size = packed.shape[-1]
    if size == 4:
        return torch.stack([packed[..., 2 * row + column] for row, column in hands], -1)
    zero = torch.zeros_like(packed[..., 0])
    return torch.stack([packed[..., row % size] if row == column else zero for row, column in hands], -1)


def from_correlations(values: Tensor, hands: Sequence[tuple[int, int]]) -> Tensor:
    """Pack correlations (..., len(hands)). Those that are absent count as zero."""
    crossed = any(row != column for row, column in hands)
    places = ((0, 0), (0, 1), (1, 0), (1, 1)) if crossed else ((0, 0), (1, 1))
    zero = torch.zeros_like(values[..., 0])
    return torch.stack([values[..., hands.index(place)] if place in hands else zero for place in places], -1)
