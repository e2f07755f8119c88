"""Conditioning a joint Gaussian, given as factors, on its first rows: singular and infinite variances included."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.linalg.basics import above, abs2, beside, divide_by_lower, identity, negligible, safe_reciprocal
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
    size, d, k = scale.shape[-2], flat.shape[-1], scale.shape[-1]
    flat_floors = negligible(scale) ** 2 * abs2(flat.detach()).sum(-1, keepdim=True)
    floors = negligible(scale) ** 2 * abs2(scale.detach()).sum(-1, keepdim=True)
    work = beside(flat, scale, identity(size, scale)[:, :count])
    rows, variances, infinite = [], [], []
    for i in range(count):
        pivot = work[..., :1, :]
        flat_products = work[..., :d] @ pivot[..., :d].mH
        products = work[..., d : d + k] @ pivot[..., d : d + k].mH
        unbounded = flat_products[..., :1, :].real > flat_floors[..., i : i + 1, :]
        products = torch.where(unbounded, flat_products, products)
        variance = products[..., :1, :].real
        usable = unbounded | (variance > floors[..., i : i + 1, :])
        work = work[..., 1:, :] - products[..., 1:, :] * safe_reciprocal(variance, usable) * pivot
        rows.append(pivot[..., d + k :])
        variances.append(variance * usable)
        infinite.append(unbounded)
    remaining = work[..., :d]
    return Elimination(
        gain=-work[..., d + k :],
        scale=work[..., d : d + k],
        flat=remaining * (abs2(remaining) > flat_floors[..., count:, :]),
        decorrelation=torch.cat(rows, -2),
        variance=torch.cat(variances, -1).squeeze(-2),
        infinite=torch.cat(infinite, -1).squeeze(-2),
    )


def regression(target: Tensor, source: Tensor) -> Tensor:
    """The G (..., n, m) that best predicts ``target @ u`` as ``G @ source @ u``, whatever the rank of ``source``."""
    count = source.shape[-2]
    joint = above(source, target)
    if on_host(joint):
        lower = triangularise(joint)
        if independent_rows(lower[..., :count, :count]).all():
            return divide_by_lower(lower[..., count:, :count], lower[..., :count, :count])
    return eliminate(joint, joint[..., :0], count).gain


def product_without_noise(matrix: Tensor, other: Tensor) -> Tensor:
    """``matrix @ other`` with exact zeros where the terms cancel to round-off."""
    result = matrix @ other
    return result * (result.abs() > negligible(result) * (matrix.abs() @ other.abs()))
