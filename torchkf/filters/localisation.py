"""The ensemble transform: one for the whole state, or one for each region with its own weights on the data."""

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters.rows import Rows
from torchkf.linalg.basics import beside, cut, identity, matvec
from torchkf.linalg.orthogonal import inverse_sqrt
from torchkf.linalg.tracing import has_values
from torchkf.models import checks

# Numbers in the members x members terms of the regions, or of the observations, handled at once.
_CHUNK = 1 << 23


def gaspari_cohn(distance: Tensor, radius: float) -> Tensor:
    """The fifth-order taper of Gaspari and Cohn: 1 at distance 0, smooth, and exactly 0 from ``radius`` on."""
    z = (2 * distance.abs() / checks.check_positive("radius", radius)).clamp_max(2)
    near = 1 + z.square() * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = (2 - z) ** 4 * (z.square() + 2 * z - 0.5) / (12 * z.clamp_min(1))
    return torch.where(z <= 1, near, far)


def check_localisation(weights: Tensor) -> Tensor:
    weights = checks.as_tensor("localisation", weights)
    if weights.ndim != 2 or weights.is_complex():
        raise InputError(f"localisation has shape {tuple(weights.shape)}; expected real weights (regions, m)")
    weights = weights if weights.layout == torch.strided else weights.to_sparse_coo().coalesce()
    values = weights.values() if weights.is_sparse else weights
    if has_values(values) and not ((values >= 0) & (values <= 1)).all():
        raise InputError("localisation must hold weights from 0 to 1")
    return weights


def transform(deviations: Tensor, matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """The mean's shift and the new deviations (..., n, members), from information about the mix of members.

    The symmetric root keeps the deviations' mean at zero, and moves each member as little as possible.
    """
    root = inverse_sqrt(identity(matrix.shape[-1], matrix) + matrix)
    updated = deviations @ root
    return matvec(updated, matvec(root, vector)), updated


def local_transform(deviations: Tensor, rows: Rows, weights: Tensor, observations: int) -> tuple[Tensor, Tensor]:
    (n, members), regions = deviations.shape[-2:], weights.shape[0]
    if weights.shape[1] != observations or n % regions:
        raise InputError(
            f"localisation has shape {tuple(weights.shape)}; expected (regions, {observations}), "
            f"with a number of regions that divides the {n} states"
        )
    data = beside(rows.jacobian, rows.residual.unsqueeze(-1)) * rows.noise.variance.rsqrt().unsqueeze(-1)
    data = data.unflatten(-2, (-1, observations))  # real and imaginary parts of a datum share its weight
    blocks, length = deviations.unflatten(-2, (regions, -1)), max(_CHUNK // members**2, 1)
    shifts, updated = [], []
    for start in range(0, regions, length):
        count = min(length, regions - start)
        terms = _weighted_sums(weights.narrow_copy(0, start, count), data, length)
        shift, block = transform(blocks.narrow(-3, start, count), terms.narrow(-1, 0, members), terms.select(-1, -1))
        shifts.append(shift.flatten(-2))
        updated.append(block.flatten(-3, -2))
    return torch.cat(shifts, -1), torch.cat(updated, -2)


def _weighted_sums(weights: Tensor, data: Tensor, length: int) -> Tensor:
    """``[J, b]`` (..., regions, members, members + 1) from whitened rows (..., parts, m, members + 1)."""
    if weights.is_sparse:  # only the observations that these regions see
        weights = weights.coalesce()
        seen = weights.indices()[1].unique()
        weights, data = weights.index_select(1, seen).to_dense(), data.index_select(-2, seen)
    total: Tensor | int = 0
    for share, chunk in zip(weights.to(data.dtype).split(length, 1), data.split(length, -2), strict=True):
        products = torch.einsum("...pmi,...pmj->...mij", cut(chunk, -1, -1)[0].conj(), chunk)
        total = total + torch.einsum("rm,...mij->...rij", share, products)
    assert isinstance(total, Tensor)
    return total
