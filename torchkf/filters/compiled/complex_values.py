"""A complex linear model as a real one of twice the size, in which each real part is followed by its imaginary part."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchkf.filters.compiled.derivatives import Outputs
from torchkf.linalg.basics import hermitian
from torchkf.linalg.orthogonal import triangularise
from torchkf.models.linear_system import LinearSystem


def as_real(
    system: LinearSystem, y: Tensor, mean: Tensor, cov: Tensor, *, factored: bool
) -> tuple[LinearSystem, Tensor, Tensor, Tensor]:
    """For complex data about a real or a complex state. A circular variable has half its variance in each part."""
    half = math.sqrt(0.5) if factored else 0.5
    F, c, Q, H, d, R = system
    if mean.is_complex():
        F, c, Q, H = _matrix(F), None if c is None else _vector(c), _matrix(Q * half), _matrix(H)
        mean, cov = _vector(mean), _matrix(cov * half)
    else:
        H = _vector(H.mT).mT
    y = _vector(torch.where(y.isnan(), complex(math.nan, math.nan), y))
    return LinearSystem(F, c, Q, H, None if d is None else _vector(d), _matrix(R * half)), y, mean, cov


def as_complex(outputs: Outputs, *, factored: bool) -> Outputs:
    """The complex state's moments, from those of its parts."""
    means, covs, log_likelihood = outputs
    if means is None or covs is None:
        return outputs
    if factored:
        covs = triangularise(torch.complex(covs[..., ::2, :], covs[..., 1::2, :]))
    else:
        covs = hermitian(complex_covariances(covs))
    return complex_vectors(means), covs, log_likelihood


def complex_vectors(parts: Tensor) -> Tensor:
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))


def complex_covariances(parts: Tensor) -> Tensor:
    """Of one circular variable with itself or another."""
    return torch.complex(parts[..., ::2, ::2], parts[..., 1::2, ::2]) * 2


def _vector(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()).flatten(-2)


def _matrix(values: Tensor) -> Tensor:
    """Each entry a + ib becomes [[a, -b], [b, a]]."""
    conjugate = values.conj()
    return torch.stack([_vector(conjugate), _vector(conjugate * 1j)], -2).flatten(-3, -2)
