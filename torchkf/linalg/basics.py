"""Small operations on batches of real or complex matrices.

Time steps cut tensors with these functions or ``select`` and ``narrow``, and negate with ``logical_not``:
a CPU build of torch cannot run ``[]`` or ``~`` on the fake CUDA tensors that prove the code device-agnostic.
"""

from collections.abc import Sequence

import torch
from torch import Tensor


def joint_shape(*shapes: Sequence[int]) -> tuple[int, ...]:
    """Broadcast shapes, at a fraction of the cost of ``torch.broadcast_shapes``."""
    result: tuple[int, ...] = ()
    for shape in map(tuple, shapes):
        if not shape or shape == result:
            continue
        if not result:
            result = shape
            continue
        longer, shorter = (result, shape) if len(result) >= len(shape) else (shape, result)
        if shorter == (1,):
            result = longer
            continue
        pairs = list(zip(longer, (1,) * (len(longer) - len(shorter)) + shorter, strict=True))
        if any(a != b and a != 1 and b != 1 for a, b in pairs):
            raise ValueError(f"shapes {result} and {shape} do not broadcast")
        result = tuple(b if a == 1 else a for a, b in pairs)
    return result


def with_batch(tensor: Tensor, batch: Sequence[int], event_ndim: int) -> Tensor:
    """Expand the dimensions before the last ``event_ndim`` to ``batch``, without a copy."""
    shape = (*batch, *tensor.shape[tensor.ndim - event_ndim :])
    return tensor if tensor.shape == shape else tensor.expand(shape)


def _aligned(tensors: Sequence[Tensor], event_ndim: int) -> list[Tensor]:
    batch = joint_shape(*[tensor.shape[: tensor.ndim - event_ndim] for tensor in tensors])
    return [with_batch(tensor, batch, event_ndim) for tensor in tensors]


def beside(*blocks: Tensor) -> Tensor:
    """Join matrices left to right; batches broadcast."""
    return blocks[0] if len(blocks) == 1 else torch.cat(_aligned(blocks, 2), -1)


def above(*blocks: Tensor) -> Tensor:
    """Join matrices top to bottom; batches broadcast."""
    return torch.cat(_aligned(blocks, 2), -2)


def jointly(later: Tensor, earlier: Tensor) -> Tensor:
    """The factor of two variables, one above the other. ``earlier`` draws on the first sources of ``later`` alone."""
    return above(later, torch.nn.functional.pad(earlier, (0, later.shape[-1] - earlier.shape[-1])))


def cut(tensor: Tensor, index: int, dim: int) -> tuple[Tensor, Tensor]:
    """The parts before ``index`` and from it on, along ``dim``."""
    before, after = tensor.tensor_split((index,), dim)
    return before, after


def lower_blocks(matrix: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """A, B and C of ``[[A, _], [B, C]]``, where A is ``size`` square."""
    top, bottom = cut(matrix, size, -2)
    return top.narrow(-1, 0, size), *cut(bottom, size, -1)


def per_matrix(tensor: Tensor) -> Tensor:
    """One number for each matrix of a batch, shaped (..., 1, 1)."""
    return tensor.unsqueeze(-1).unsqueeze(-1)


def stack_steps(tensors: Sequence[Tensor], event_ndim: int) -> Tensor:
    """Stack along a new time axis just before the last ``event_ndim`` dimensions; batches broadcast."""
    return torch.stack(_aligned(tensors, event_ndim), -1 - event_ndim)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    """The real part of the diagonal."""
    return real_part(matrix.diagonal(0, -2, -1))


def real_part(tensor: Tensor) -> Tensor:
    """``tensor.real``, which on a real tensor would cost as much as a small product."""
    return tensor.real if tensor.is_complex() else tensor


def hermitian(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mH) * 0.5


def abs2(tensor: Tensor) -> Tensor:
    """The squared modulus, which unlike ``abs() ** 2`` is smooth at zero."""
    return tensor.real.square() + tensor.imag.square() if tensor.is_complex() else tensor * tensor


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """(..., a, b) times (..., b). A matrix with no dimensions is that number times the identity."""
    if matrix.ndim == 0:
        return matrix * vector
    if matrix.ndim == 2:
        return torch.nn.functional.linear(vector, matrix)
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def product(matrix: Tensor | None, other: Tensor) -> Tensor:
    """``matrix @ other``, where None is the identity and a tensor with no dimensions is a multiple of it."""
    if matrix is None:
        return other
    return matrix * other if matrix.ndim == 0 else matrix @ other


def as_matrix(matrix: Tensor, size: int) -> Tensor:
    """Write out a multiple of the identity; leave a matrix as it is."""
    return matrix * identity(size, matrix) if matrix.ndim == 0 else matrix


def solve_lower(lower: Tensor, right: Tensor) -> Tensor:
    """``lower^-1 @ right``."""
    return torch.linalg.solve_triangular(lower, right, upper=False)


def divide_by_lower(left: Tensor, lower: Tensor) -> Tensor:
    """``left @ lower^-1``."""
    return torch.linalg.solve_triangular(lower, left, upper=False, left=False)


def solve_lower_vector(lower: Tensor, vector: Tensor) -> Tensor:
    """``lower^-1 @ vector``. One matrix serves a whole batch of vectors in one call."""
    if lower.ndim == 2 and vector.ndim > 1:
        return solve_lower(lower, vector.reshape(-1, vector.shape[-1]).mT).mT.reshape(vector.shape)
    return solve_lower(lower, vector.unsqueeze(-1)).squeeze(-1)


def log_det_from_lower(lower: Tensor) -> Tensor:
    """``log det(lower @ lower^H)`` for a triangle with a positive diagonal."""
    half = diagonal(lower).log().sum(-1)
    return half + half


def safe_sqrt(tensor: Tensor) -> Tensor:
    """A square root whose gradient at zero is zero, not infinite."""
    zero = tensor == 0
    return tensor.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def safe_reciprocal(tensor: Tensor, usable: Tensor) -> Tensor:
    """``1 / tensor`` where ``usable`` and zero elsewhere, with a finite gradient."""
    return torch.where(usable, tensor, 1).reciprocal() * usable


def derivative_of(tensor: Tensor) -> Tensor:
    """Zeros that have the tensor's derivatives."""
    return tensor - tensor.detach()


def zeroed(tensor: Tensor, kept: Tensor) -> Tensor:
    """Exact zeros in place of the round-off that is not ``kept``. An entry that is zero may still have a slope."""
    return tensor - tensor.detach() * kept.logical_not()


def negligible(like: Tensor) -> float:
    """The relative size below which a length counts as round-off: far above one rounding, far below real use."""
    return float(torch.finfo(like.dtype).eps ** 0.75)


def standard_normal(shape: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Unit normal draws (circular when complex), made on the generator's device and moved to ``like``'s."""
    device = like.device if generator is None else generator.device
    draws = torch.randn(tuple(shape), dtype=like.dtype, device=device, generator=generator)
    return draws if generator is None else draws.to(like.device)


def block_diagonal(blocks: Sequence[Tensor]) -> Tensor:
    """Matrices of any shapes along the diagonal of one; batches broadcast."""
    total, before, rows = sum(block.shape[-1] for block in blocks), 0, []
    for block in blocks:
        rows.append(torch.nn.functional.pad(block, (before, total - before - block.shape[-1])))
        before += block.shape[-1]
    return above(*rows)
