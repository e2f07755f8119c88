"""Images from one covariance matrix."""

import torch
from torch import Tensor

# The standard deviation of normal noise over its median absolute deviation, which sources in an image hardly change.
MAD_TO_SIGMA = 1.4826


def quadratic_forms(matrix: Tensor, steering: Tensor) -> Tensor:
    """``Re(a^H X a)`` (..., pixel) for X (..., antenna, antenna) and steering vectors (..., antenna, pixel)."""
    return (steering.conj() * (matrix @ steering)).sum(-2).real


def model_covariance(steering: Tensor, powers: Tensor) -> Tensor:
    """``A diag(x) A^H`` (..., antenna, antenna) for steering (..., antenna, pixel) and real powers (..., pixel)."""
    return (steering * powers[..., None, :]) @ steering.mH


def beamformer_image(covariance: Tensor, steering: Tensor) -> Tensor:
    """``a^H C a / (a^H a)^2``, (..., pixel): unbiased for a single source once the noise is taken out of C.

    Cano et al. (2024), eq. 26, with the square that it lacks.

    Example:
        >>> import torch
        >>> from torchkf.imaging import beamformer_image
        >>> steering = torch.tensor([[1, 1], [1, -1]], dtype=torch.complex64)
        >>> beamformer_image(torch.full((2, 2), 3 + 0j), steering)
        tensor([3., 0.])
    """
    return quadratic_forms(covariance, steering) / steering.abs().square().sum(-2).square()


def mvdr_image(covariance: Tensor, steering: Tensor) -> Tensor:
    """The minimum-variance distortionless response ``1 / (a^H C^-1 a)``, (..., pixel), of a positive definite C.

    A lone source of power x in white noise of power v gives ``x + v / antennas``.
    """
    whitened = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(covariance).L, steering, upper=False)
    return 1 / whitened.abs().square().sum(-2)
