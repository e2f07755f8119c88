"""One step's observation as the linear equations that an update solves."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.linalg.basics import above, beside, safe_sqrt
from torchkf.linalg.covariance import Covariance, Dense, Diagonal, Factor

# Numbers in one chunk of a tall Jacobian: small enough to stay in cache while it is whitened and multiplied.
_CHUNK = 1 << 18


class Rows(NamedTuple):
    """``residual = jacobian @ u + noise``, in the dtype of u. A missing entry is 0 = 0 with unit noise."""

    jacobian: Tensor  # (..., m, k)
    residual: Tensor  # (..., m)
    noise: Covariance
    count: Tensor | int  # type: ignore[assignment]  # (...): the entries that are present
    log_det: Tensor | float = 0.0  # (...): what weighting the rows took out of log det R
    noisy: bool = False  # whether every combination of the entries is known to have some noise
    exact: bool = False  # whether the noise that they come from is known to be singular
    floor: Tensor | float = 0.0  # (..., 1): a variance that round-off in the Jacobian alone could give an entry

    def whitened_chunks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Pieces of the Jacobian and the residual, divided by the standard deviation of a diagonal noise."""
        length = max(_CHUNK // self.jacobian.shape[-1], 4 * self.jacobian.shape[-1])
        parts = (
            self.jacobian.split(length, -2),
            self.residual.split(length, -1),
            self.noise.variance.split(length, -1),
        )
        for jacobian, residual, variance in zip(*parts, strict=True):
            precision = variance.rsqrt()
            yield jacobian * precision.unsqueeze(-1), residual * precision


def make_rows(
    jacobian: Tensor, residual: Tensor, noise: Covariance, present: Tensor | None, weights: Tensor | None, *, real: bool
) -> Rows:
    """Drop the entries that are not ``present`` (..., m), and divide the others' variances by ``weights`` (..., m)."""
    log_det: Tensor | float = 0.0
    if weights is not None:
        present = weights > 0 if present is None else present & (weights > 0)
        root = safe_sqrt(weights)
        jacobian, residual = jacobian * root.unsqueeze(-1), residual * root
        log_det = -torch.where(present, weights, 1).log().sum(-1)
    if present is None:
        rows = Rows(jacobian, residual, noise, residual.shape[-1])
    else:
        jacobian, residual = torch.where(present.unsqueeze(-1), jacobian, 0), torch.where(present, residual, 0)
        rows = Rows(jacobian, residual, noise.decoupled(present), present.sum(-1), log_det)
    return _as_real(rows) if real and residual.is_complex() else rows


def _as_real(rows: Rows) -> Rows:
    """Complex data about a real state: real parts above imaginary parts, scaled so that unit noise stays so."""
    values, noise = rows.noise.values, rows.noise
    if isinstance(noise, Diagonal):
        noise = Diagonal(torch.cat([values.real, values.real], -1))
    else:
        blocks = above(beside(values.real, -values.imag), beside(values.imag, values.real))
        noise = Dense(blocks) if isinstance(noise, Dense) else Factor(blocks)
    log_det = 2 * rows.log_det - values.real.new_full((), math.log(4)) * rows.count
    return Rows(real_parts(rows.jacobian, -2), real_parts(rows.residual, -1), noise, 2 * rows.count, log_det)


def real_parts(tensor: Tensor, dim: int) -> Tensor:
    """Join real and imaginary parts along ``dim``, so that circular unit noise becomes real unit noise."""
    return math.sqrt(2) * torch.cat([tensor.real, tensor.imag], dim)
