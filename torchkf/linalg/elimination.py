"""Conditioning a joint Gaussian, given as factors, on its first rows: singular and infinite variances included."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.linalg.basics import (
    above,
    abs2,
    beside,
    cut,
    divide_by_lower,
    identity,
    lower_blocks,
    matvec,
    negligible,
    safe_reciprocal,
    zeroed,
)
from torchkf.linalg.orthogonal import independent_rows, triangularise
from torchkf.linalg.tracing import on_host


class Elimination(NamedTuple):
    """What is left of x once the m entries of y are known, and how surprising each entry was in its turn."""

    gain: Tensor  # (..., n, m): the mean of x moves by gain @ y
    scale: Tensor  # (..., n, k)
    flat: Tensor  # (..., n, d), of a flat variable that has been turned
    decorrelation: Tensor  # (..., m, m): takes y to its innovations, one entry at a time
    variance: Tensor  # (..., m): of each innovation, or its coefficient of infinity where ``infinite``
    infinite: Tensor  # (..., m)


def eliminate(scale: Tensor, flat: Tensor, count: int) -> Elimination:
    """Condition on the first ``count`` entries of ``scale @ u + flat @ v``, u standard normal and v flat.

    This is Gram-Schmidt on the rows. An entry that depends on v pins down one direction of v,
    which is the exact limit of a prior that grows without bound. An entry that earlier ones
    already determine gets no gain.
    """
    size, width = scale.shape[-2:]
    floors = negligible(scale) ** 2 * abs2(scale.detach()).sum(-1, keepdim=True)
    work, sizes = beside(scale, identity(size, scale).narrow(-1, 0, count)), flat.detach().abs()
    rows, variances, infinite = [], [], []
    for i in range(count):
        (pivot, below), scale = cut(work, 1, -2), work.narrow(-1, 0, width)
        flat_products, products = flat @ flat.narrow(-2, 0, 1).mH, scale @ scale.narrow(-2, 0, 1).mH
        unbounded = flat_products.narrow(-2, 0, 1).real > torch.finfo(flat.dtype).tiny
        variance, products = cut(torch.where(unbounded, flat_products, products), 1, -2)
        usable = unbounded | (variance.real > floors.narrow(-2, i, 1))
        work = below - products * safe_reciprocal(variance.real, usable) * pivot
        flat, sizes = _without_direction(flat, sizes, unbounded)
        rows.append(cut(pivot, width, -1)[1])
        variances.append(variance.real * usable)
        infinite.append(unbounded)
    scale, carried = cut(work, width, -1)
    return Elimination(
        gain=-carried,
        scale=scale,
        flat=flat,
        decorrelation=above(*rows),
        variance=beside(*variances).squeeze(-2),
        infinite=beside(*infinite).squeeze(-2),
    )


def _without_direction(flat: Tensor, sizes: Tensor, unbounded: Tensor) -> tuple[Tensor, Tensor]:
    """The later rows, without the direction of v that the first one pins down if it is ``unbounded``.

    A reflection takes that direction to the axis of its largest entry, whose column is then cleared. So the rank falls
    by exactly one, and every column keeps its own precision, however unlike the states' units are. For the same reason
    an entry is round-off only beside the ``sizes`` of the terms that it was summed from, which are returned too.
    """
    (pivot, rest), sizes, width = cut(flat, 1, -2), cut(sizes, 1, -2)[1], flat.shape[-1]
    if not width:
        return rest, sizes
    # A smoother must repeat the filter's choice, so round-off may not decide between equal entries.
    order = torch.arange(width, device=flat.device)
    axis = order == (pivot.detach().abs() * (1 - order / (math.tau * width))).argmax(-1, keepdim=True)
    pivot = torch.where(unbounded, pivot, axis.to(flat.dtype))  # only so that nothing is divided by zero
    peak, length = (pivot * axis).sum(-1, keepdim=True), abs2(pivot).sum(-1, keepdim=True).sqrt()
    normal = pivot + axis * (peak / peak.abs() * length)
    weighted = normal * unbounded / (length * (length + peak.abs()))
    rest = (rest - rest @ normal.mH * weighted).masked_fill(axis & unbounded, 0)
    reach = (sizes * normal.detach().abs()).amax(-1, keepdim=True) * weighted.detach().abs()
    sizes = torch.maximum(sizes, reach)
    return zeroed(rest, rest.abs() > negligible(rest) * sizes), sizes


def regression(target: Tensor, source: Tensor) -> Tensor:
    """The G (..., n, m) that best predicts ``target @ u`` as ``G @ source @ u``, whatever the rank of ``source``."""
    count = source.shape[-2]
    joint = above(source, target)
    if on_host(joint):
        root, cross, _ = lower_blocks(triangularise(joint), count)
        if independent_rows(root).all():
            return divide_by_lower(cross, root)
    return eliminate(joint, joint.narrow(-1, 0, 0), count).gain


def product_without_noise(matrix: Tensor, other: Tensor) -> Tensor:
    """``matrix @ other`` with exact zeros where the terms cancel to round-off."""
    result = matrix @ other
    return zeroed(result, result.abs() > negligible(result) * (matrix.abs() @ other.abs()))


def row_lengths(scale: Tensor) -> Tensor:
    return abs2(scale.detach()).sum(-1).sqrt()


def without_spent_rows(scale: Tensor, reach: Tensor) -> Tensor:
    """A factor with zeros for the rows that terms of the size ``reach`` (..., n) have cancelled to round-off."""
    return zeroed(scale, (row_lengths(scale) > reach * negligible(scale)).unsqueeze(-1))


def mapped_rows(matrix: Tensor, scale: Tensor) -> Tensor:
    """``matrix @ scale`` for a factor, in which a state that is known exactly keeps no round-off for a variance."""
    return without_spent_rows(matrix @ scale, matvec(matrix.detach().abs(), row_lengths(scale)))
