"""The Kalman filter on sample covariance matrices of Cano et al. (2024)."""

import math
from typing import Literal

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.filters import ExtendedKalmanFilter
from torchkf.imaging.beamforming import beamformer_image, model_covariance
from torchkf.imaging.information import Whitening, entry_terms, pixel_information, with_fluctuation
from torchkf.imaging.papers.relinearised import Relinearised
from torchkf.linalg import Factor
from torchkf.linalg.basics import above, diagonal, identity, matvec, solve_lower
from torchkf.linalg.tracing import has_values
from torchkf.models import Gaussian, Information, StateSpaceModel, StructuredObservation


class CovarianceObservation(StructuredObservation):
    """Pixel powers x (..., pixel), seen as the sample covariance (..., M, M) of ``z = A s + n`` (eqs. 1 to 3).

    The noise of that matrix depends on the state and on the kurtosis of the signals (eq. 16). It is evaluated at the
    prediction with its negative pixels set to zero; the state itself is never clipped. A sequence goes to a filter as
    a list of matrices.

    Args:
        steering: A, (..., M, pixel), complex.
        receiver_noise: the covariance (..., M, M) of n, or a number for that multiple of the identity.
        samples: N, the number of samples in a matrix.
        kurtosis: rho of eq. 19, a number or (..., pixel): 0 for Gaussian signals, 1.5 for Laplace. It may be a
            parameter.
        receiver_kurtosis: the same for the noise of independent receivers, a number or (..., M).
        projection: how the prediction is made a valid covariance for the noise. The paper clips the ``pixels``, which
            turns their errors into power that is not there; clipping the eigenvalues of the sky's ``covariance``
            adds far less, and reaches the bound sooner when N is small.

    Raises:
        InputError: A shape is wrong, or a number is out of range.

    Example:
        >>> import torch
        >>> from torchkf import imaging
        >>> positions = torch.tensor([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0]], dtype=torch.float64)
        >>> steering = imaging.steering_vectors(positions, positions.new_tensor([[0.0, 0.0], [0.3, 0.1]]))
        >>> observation = imaging.CovarianceObservation(steering, receiver_noise=1.0, samples=1000)
        >>> observation.start(observation(positions.new_tensor([2.0, 0.5]))).mean
        tensor([2.0000, 0.5000], dtype=torch.float64)
    """

    steering: Tensor
    receiver_noise: Tensor
    kurtosis: Tensor | None
    receiver_kurtosis: Tensor | None

    def __init__(
        self,
        steering: Tensor,
        receiver_noise: Tensor | float,
        samples: float,
        *,
        kurtosis: Tensor | float = 0.0,
        receiver_kurtosis: Tensor | float = 0.0,
        projection: Literal["pixels", "covariance"] = "pixels",
    ) -> None:
        super().__init__()
        if steering.ndim < 2 or not steering.is_complex():
            raise InputError(f"steering must be complex, of shape (..., antenna, pixel), not {tuple(steering.shape)}")
        if not 1 <= samples < math.inf:
            raise InputError(f"samples must be at least 1, not {samples}")
        if projection not in ("pixels", "covariance"):
            raise InputError(f"projection must be 'pixels' or 'covariance', not {projection!r}")
        self.samples, self.projection = samples, projection
        self.register_buffer("steering", steering)
        self.register_buffer("receiver_noise", noise_covariance(receiver_noise, steering))
        for name, value in (("kurtosis", kurtosis), ("receiver_kurtosis", receiver_kurtosis)):
            if isinstance(value, nn.Parameter):
                self.register_parameter(name, value)
            elif isinstance(value, Tensor):
                self.register_buffer(name, value)
            elif not -1 <= value < math.inf:
                raise InputError(f"{name} must be at least -1, not {value}")
            else:
                self.register_buffer(name, steering.real.new_full((), value) if value else None)

    def forward(self, state: Tensor) -> Tensor:
        """The expected covariance (..., M, M); eq. 3."""
        return model_covariance(self.steering, state) + self.receiver_noise

    def information(self, state: Tensor, y: Tensor) -> Information:
        """The information in ``y`` (..., M, M), in pixel space. A matrix with a NaN in it is a missing step."""
        return self._information(state, y, state)

    def start(self, y: Tensor, *, powers: Tensor | None = None) -> Gaussian:
        """The minimum-variance distortionless estimate from the first matrix (eqs. 24 and 25).

        Its noise is that of ``powers`` (..., pixel): by default the beamformer's image (eq. 26). It is the belief after
        that matrix, so predict before the next. It does not exist where the pixels are finer than the array resolves.
        """
        powers = beamformer_image(y - self.receiver_noise, self.steering) if powers is None else powers
        J, b = self._information(torch.zeros_like(powers), y, powers)[:2]
        lower, failure = torch.linalg.cholesky_ex(J)
        scale = solve_lower(lower, identity(J.shape[-1], J)).mT
        if has_values(J):
            inflation = (scale.square().sum(-1) * diagonal(J)).max()
            if failure.any() or not inflation < 1e-3 / torch.finfo(J.dtype).eps:
                raise InputError("the first matrix does not determine every pixel: use fewer pixels, or give a prior")
        return Gaussian.of(matvec(scale, matvec(scale.mT, b)), Factor(scale))

    def _projected(self, powers: Tensor) -> Tensor:
        if self.projection == "pixels":
            return model_covariance(self.steering, powers.clamp(min=0))
        sky = model_covariance(self.steering, powers)
        # A sparse sky has repeated eigenvalues, at which eigenvectors have no gradient.
        values, vectors = torch.linalg.eigh(sky.detach())
        return sky - model_covariance(vectors, values.clamp(max=0))

    def _information(self, state: Tensor, y: Tensor, powers: Tensor) -> Information:
        antennas, pixels = self.steering.shape[-2:]
        check_matrix(y, antennas)
        present = y.isfinite().flatten(-2).all(-1)
        residual = (y - self(state)).where(present[..., None, None], 0)
        noise = Whitening(self._projected(powers) + self.receiver_noise, self.samples)
        excess = powers.clamp(min=0).square() * (0 if self.kurtosis is None else self.kurtosis)
        if self.receiver_kurtosis is None:
            information = pixel_information(residual, noise, self.steering)
        else:
            # A receiver's own noise is one more source, which that receiver alone hears.
            information = pixel_information(residual, noise, self.steering, entry_terms(residual))
            own = self.receiver_kurtosis * diagonal(self.receiver_noise).square()
            excess = above(excess[..., None], own[..., None])[..., 0]
        if self.kurtosis is not None or self.receiver_kurtosis is not None:
            information = with_fluctuation(information, excess / self.samples)
        J, b = information.matrix[..., :pixels, :pixels], information.vector[..., :pixels]
        return where_present(information._replace(matrix=J, vector=b), present)


def noise_covariance(receiver_noise: Tensor | float, steering: Tensor) -> Tensor:
    """The receivers' covariance (..., M, M) in the dtype of ``steering`` (..., M, pixel)."""
    antennas = steering.shape[-2]
    if not isinstance(receiver_noise, Tensor):
        if not 0 < receiver_noise < math.inf:
            raise InputError(f"receiver_noise must be a positive power, not {receiver_noise}")
        return receiver_noise * identity(antennas, steering)
    if receiver_noise.shape[-2:] != (antennas, antennas):
        raise InputError(
            f"receiver_noise has shape {tuple(receiver_noise.shape)}; expected (..., {antennas}, {antennas})"
        )
    return receiver_noise.to(steering.dtype)


def check_matrix(y: object, antennas: int) -> None:
    """Refuse a step's data that is not a matrix of the array's size."""
    if not isinstance(y, Tensor) or y.shape[-2:] != (antennas, antennas):
        found = tuple(y.shape) if isinstance(y, Tensor) else type(y).__name__
        raise InputError(f"a step's data must be (..., {antennas}, {antennas}), not {found}; give a sequence as a list")


def where_present(information: Information, present: Tensor) -> Information:
    """No information, and no data counted, where ``present`` (...) is false."""
    weight = present.to(information.matrix.dtype)
    J, b, misfit, count, log_det = information
    return Information(
        J * weight[..., None, None], b * weight[..., None], misfit * weight, count * weight, log_det * weight
    )


def ideal_variances(model: StateSpaceModel, powers: Tensor) -> Tensor:
    """The error variances (..., step, pixel) of the ideal filter, which knows the noise of the true ``powers``.

    This is the lower bound of Cano et al. (2024), from the distortionless start. ``powers`` are (..., step, pixel).

    Raises:
        InputError: The model's observation is not a `CovarianceObservation`.
    """
    observation = model.observation
    if not isinstance(observation, CovarianceObservation):
        raise InputError(f"the model's observation must be a CovarianceObservation, not {type(observation).__name__}")
    first, *rest = powers.unbind(-2)
    kf = ExtendedKalmanFilter(model.replace(observation=Relinearised(observation)))
    # The start already holds the first matrix. The later ones are free of noise, and linearised at the truth.
    matrices = [torch.full_like(observation(first), torch.nan), *map(observation, rest)]
    return kf(
        list(zip(matrices, (first, *rest), strict=True)), observation.start(observation(first), powers=first)
    ).variance
