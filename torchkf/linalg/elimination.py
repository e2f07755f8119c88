"""Conditioning a joint Gaussian, given as factors, on its first rows: singular and infinite variances included."""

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
    flat: Tensor  # (..., n, d)
    decorrelation: Tensor  # (..., m, m): takes y to its innovations, one entry at a time
    variance: Tensor  # (..., m): of each innovation, or its coefficient of infinity where ``infinite``
    infinite: Tensor  # (..., m)


def eliminate(scale: Tensor, flat: Tensor, count: int) -> Elimination:
    """Condition on the first ``count`` entries of ``scale @ u + flat @ v``, u standard normal and v flat.

    This is Gram-Schmidt on the rows. An entry that depends on v pins down one direction of v,
    which is the exact limit of a prior that grows without bound. An entry that earlier ones
    already determine gets no gain.
    """
    size, widths = scale.shape[-2], (flat.shape[-1], scale.shape[-1], count)
    flat_floors = negligible(scale) ** 2 * abs2(flat.detach()).sum(-1, keepdim=True)
    floors = negligible(scale) ** 2 * abs2(scale.detach()).sum(-1, keepdim=True)
    work = beside(flat, scale, identity(size, scale).narrow(-1, 0, count))
    rows, variances, infinite = [], [], []
    for i in range(count):
        pivot, work_below = cut(work, 1, -2)
        (flat, scale, _), (flat_pivot, scale_pivot, row) = work.split(widths, -1), pivot.split(widths, -1)
        flat_products = flat @ flat_pivot.mH
        unbounded = flat_products.narrow(-2, 0, 1).real > flat_floors.narrow(-2, i, 1)
        variance, products = cut(torch.where(unbounded, flat_products, scale @ scale_pivot.mH), 1, -2)
        usable = unbounded | (variance.real > floors.narrow(-2, i, 1))
        pivot = beside(flat_pivot * unbounded, scale_pivot, row)  # round-off must not make other rows diffuse
        work = work_below - products * safe_reciprocal(variance.real, usable) * pivot
        rows.append(row)
        variances.append(variance.real * usable)
        infinite.append(unbounded)
    flat, scale, carried = work.split(widths, -1)
    return Elimination(
        gain=-carried,
        scale=scale,
        flat=zeroed(flat, abs2(flat) > cut(flat_floors, count, -2)[1]),
        decorrelation=torch.cat(rows, -2),
        variance=torch.cat(variances, -1).squeeze(-2),
        infinite=torch.cat(infinite, -1).squeeze(-2),
    )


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
