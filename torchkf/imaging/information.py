"""What a sample covariance matrix says about the parameters of its expectation.

The mean of N outer products of circular Gaussian vectors scatters about their covariance C with covariance
``(C^T kron C) / N`` (Cano et al. 2024, eq. 16). For parameters with derivatives D_k of C and a residual E, therefore,

    J[k, l] = N tr(C^-1 D_k C^-1 D_l),    b[k] = N tr(C^-1 D_k C^-1 E).

Every D_k met here has rank one or two, so these traces are products of inner products of M-vectors, and nothing of
size M^2 x M^2, or even M^2 x pixels, is formed.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.imaging.beamforming import quadratic_forms
from torchkf.linalg.basics import above, abs2, beside, identity, log_det_from_lower, matvec, solve_lower
from torchkf.linalg.cholesky import cholesky
from torchkf.linalg.tracing import is_differentiated, on_host
from torchkf.models import Information


class Terms(NamedTuple):
    """Derivatives ``(l r^H + r l^H) / 2`` of a covariance, as columns (..., antenna, parameter) of l and of r."""

    left: Tensor
    right: Tensor


def join_terms(*parts: Terms) -> Terms:
    """One set of terms, in order."""
    return Terms(beside(*(part.left for part in parts)), beside(*(part.right for part in parts)))


def entry_terms(like: Tensor, pairs: Tensor | None = None) -> Terms:
    """A parameter for each diagonal entry of ``like`` (..., M, M), and two for each of ``pairs`` (2, count)."""
    eye = identity(like.shape[-1], like)
    if pairs is None:
        return Terms(eye, eye)
    first, second = eye[:, pairs[0]], eye[:, pairs[1]]
    return Terms(torch.cat([eye, first, first], -1), torch.cat([eye, second, 1j * second], -1))


class Whitening:
    """The noise of a mean of ``samples`` outer products of vectors with ``covariance`` (..., M, M)."""

    def __init__(self, covariance: Tensor, samples: float) -> None:
        lower, self.samples, size = cholesky(covariance), samples, covariance.shape[-1]
        # One product with the inverse is quicker than a triangular solve with many columns.
        self.inverse = solve_lower(lower, identity(size, lower)) * samples**0.25
        self.count = size**2
        self.log_det = 2 * size * log_det_from_lower(lower) - size**2 * math.log(samples)

    def vectors(self, columns: Tensor) -> Tensor:
        """Whiten columns (..., M, k)."""
        return self.inverse @ columns

    def matrix(self, residual: Tensor) -> Tensor:
        """Whiten a residual (..., M, M): its coordinates then have unit variance."""
        return self.inverse @ residual @ self.inverse.mH


def pixel_information(residual: Tensor, noise: Whitening, steering: Tensor, terms: Terms | None = None) -> Information:
    """Information on the powers of pixels with ``steering`` (..., M, pixel), then on the parameters of ``terms``."""
    error, pixels = noise.matrix(residual), noise.vectors(steering)
    matrix, vector = _gram_squared(pixels), quadratic_forms(error, pixels)
    if terms is not None:
        left, right = noise.vectors(terms.left), noise.vectors(terms.right)
        mixed = ((pixels.mH @ left) * (pixels.mH @ right).conj()).real
        across = right.mH @ left
        own = (across * across.mT + (right.mH @ right) * (left.mH @ left).conj()).real / 2
        matrix = above(beside(matrix, mixed), beside(mixed.mT, own))
        vector = above(vector[..., None], (right.conj() * (error @ left)).sum(-2).real[..., None])[..., 0]
    return Information(matrix, vector, abs2(error).sum((-2, -1)), noise.count, noise.log_det)


def _gram_squared(columns: Tensor) -> Tensor:
    """``|A^H A|^2`` entry by entry. Two real products spare the passes over a complex pixel x pixel matrix."""
    stacked = torch.cat([columns.real, columns.imag], -2)
    real, imaginary = stacked.mT @ stacked, stacked.mT @ torch.cat([columns.imag, -columns.real], -2)
    return real.square_().addcmul_(imaginary, imaginary)


def with_fluctuation(information: Information, variance: Tensor) -> Information:
    """Let each parameter also fluctuate, in this observation alone, with ``variance`` (..., n).

    That is how kurtosis enters (Cano et al. 2024, eq. 16): ``J <- (I + J D)^-1 J`` with ``D = rho x^2 / N``. D is
    negative for a light-tailed signal, so the system is solved by LU, not Cholesky.
    """
    J, b = information.matrix, information.vector
    # Clipping leaves half the pixels without variance. Where the values can be read for free, those are skipped.
    lit: Tensor | slice = slice(None)
    if on_host(variance) and not is_differentiated(variance):
        lit = variance.reshape(-1, J.shape[-1]).any(0).nonzero()[:, 0]
    rows = J[..., lit, :]
    weighted = rows * variance[..., lit, None]
    factors, pivots, _ = torch.linalg.lu_factor_ex(identity(rows.shape[-2], J) + weighted[..., lit].mT)
    solved = torch.linalg.lu_solve(factors, pivots, beside(rows, b[..., lit, None]))
    matrix, vector = J - weighted.mT @ solved[..., :-1], b - matvec(weighted.mT, solved[..., -1])
    return information._replace(
        matrix=(matrix + matrix.mT) / 2,
        vector=vector,
        misfit=information.misfit - (b * variance * vector).sum(-1),
        log_det=information.log_det + factors.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1),
    )


def marginalised(information: Information, keep: int) -> Information:
    """Information on the first ``keep`` parameters when nothing at all is known of the others."""
    J, b = information.matrix, information.vector
    lower = cholesky(J[..., keep:, keep:])
    mixed, known = solve_lower(lower, J[..., keep:, :keep]), solve_lower(lower, b[..., keep:, None])[..., 0]
    return Information(
        J[..., :keep, :keep] - mixed.mT @ mixed,
        b[..., :keep] - matvec(mixed.mT, known),
        information.misfit - known.square().sum(-1),
        information.count - (J.shape[-1] - keep),
        information.log_det + log_det_from_lower(lower),
    )


def real_coordinates(matrix: Tensor) -> Tensor:
    """The M^2 real degrees of freedom (..., M * M) of a Hermitian matrix (..., M, M), with the same norm.

    The real part is symmetric and the imaginary part antisymmetric, so their sum loses nothing.
    """
    return (matrix.real + matrix.imag).flatten(-2)


def design_matrix(terms: Terms) -> Tensor:
    """The terms in `real_coordinates`, (..., M * M, parameter)."""
    outer = terms.left[..., :, None, :] * terms.right.conj()[..., None, :, :]
    if terms.left is not terms.right:
        outer = (outer + outer.transpose(-3, -2).conj()) / 2
    return (outer.real + outer.imag).flatten(-3, -2)
