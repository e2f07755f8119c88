"""The visibility filter of Robert-Dautun (2022), and the correction of its geometry that the report leaves open."""

import math

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.imaging.beamforming import model_covariance
from torchkf.imaging.geometry import steering_vectors
from torchkf.imaging.information import Terms, Whitening, join_terms, pixel_information
from torchkf.imaging.papers.covariance_model import check_matrix, noise_covariance, where_present
from torchkf.linalg.basics import identity
from torchkf.models import Gaussian, Information, StateSpaceModel, StructuredObservation


class VisibilityObservation(StructuredObservation):
    """A real image seen as visibilities (..., M, M) with additive Wishart noise, through a geometry that may be wrong.

    With a ``position_sigma`` or a ``direction_sigma``, the errors of the geometry follow the image in the state, and an
    iterated extended filter estimates them with it. A sequence goes to a filter as a list of matrices.

    Args:
        positions: (..., M, 2) in wavelengths, as assumed.
        directions: (..., pixel, 2), direction cosines, as assumed.
        receiver_noise: the mean (..., M, M) of the noise, or a number for that multiple of the identity.
        samples: the noise is the sample covariance of this many Gaussian vectors.
        position_sigma: the prior standard deviation of each coordinate's error, in wavelengths.
        direction_sigma: that of each direction cosine's error.
        affected: (M,), true for the antennas that see the direction errors; by default all.
        direction_offsets: (..., pixel, 2), errors that those antennas are assumed to see.

    Raises:
        InputError: A shape is wrong, or a number is out of range.

    Example:
        >>> import torch
        >>> from torchkf import imaging
        >>> positions, directions = torch.tensor([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0]]), imaging.square_grid(2, 0.2)
        >>> observation = imaging.VisibilityObservation(positions.double(), directions, 1.0, 1000, position_sigma=0.01)
        >>> [tuple(part.shape) for part in observation.split(torch.zeros(10).double())]
        [(4,), (3, 2), (4, 2)]
    """

    positions: Tensor
    directions: Tensor
    receiver_noise: Tensor
    affected: Tensor
    direction_offsets: Tensor

    def __init__(
        self,
        positions: Tensor,
        directions: Tensor,
        receiver_noise: Tensor | float,
        samples: float,
        *,
        position_sigma: float = 0.0,
        direction_sigma: float = 0.0,
        affected: Tensor | None = None,
        direction_offsets: Tensor | None = None,
    ) -> None:
        super().__init__()
        if min(positions.ndim, directions.ndim) < 2 or not positions.shape[-1] == directions.shape[-1] == 2:
            raise InputError("positions must have shape (..., antenna, 2), and directions (..., pixel, 2)")
        if not (1 <= samples < math.inf and position_sigma >= 0 and direction_sigma >= 0):
            raise InputError("samples must be at least 1, and neither sigma negative")
        antennas, pixels = positions.shape[-2], directions.shape[-2]
        self.samples, self.sigmas = samples, (position_sigma, direction_sigma)
        self.sizes = (pixels, 2 * antennas * (position_sigma > 0), 2 * pixels * (direction_sigma > 0))
        buffers = {
            "positions": positions,
            "directions": directions,
            "receiver_noise": noise_covariance(receiver_noise, steering_vectors(positions, directions)),
            "affected": positions.new_ones(antennas) if affected is None else affected.to(positions),
            "direction_offsets": torch.zeros_like(directions) if direction_offsets is None else direction_offsets,
        }
        for name, value in buffers.items():
            self.register_buffer(name, value)

    def model(
        self, transition: Tensor, process_noise: Tensor, *, process_mean: Tensor | None = None
    ) -> StateSpaceModel:
        """The model in which the image follows (pixel, pixel) matrices and the errors of the geometry stay fixed."""
        extra = sum(self.sizes[1:])
        return StateSpaceModel(
            torch.block_diag(transition, identity(extra, transition)),
            self,
            torch.nn.functional.pad(process_noise, (0, extra, 0, extra)),
            transition_offset=None if process_mean is None else torch.nn.functional.pad(process_mean, (0, extra)),
        )

    def prior(self, image: Gaussian) -> Gaussian:
        """The belief about the whole state, from that about the first image."""
        extra, mean = sum(self.sizes[1:]), image.mean
        variances = [
            mean.new_full((size,), sigma**2) for size, sigma in zip(self.sizes, (0, *self.sigmas), strict=True)
        ]
        cov = torch.nn.functional.pad(image.cov, (0, extra, 0, extra)) + torch.cat(variances).diag()
        return Gaussian(torch.nn.functional.pad(mean, (0, extra)), cov)

    def split(self, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The image (..., pixel), the corrected positions (..., M, 2) and the direction offsets (..., pixel, 2)."""
        image, shifts, turns = state.split(list(self.sizes), -1)
        positions = self.positions + shifts.unflatten(-1, (-1, 2)) if self.sizes[1] else self.positions
        offsets = self.direction_offsets + turns.unflatten(-1, (-1, 2)) if self.sizes[2] else self.direction_offsets
        return image, positions, offsets

    def forward(self, state: Tensor) -> Tensor:
        """The expected visibilities (..., M, M), with the noise's mean; eqs. 1 and 9b."""
        image, positions, offsets = self.split(state)
        return model_covariance(self._steering(positions, offsets), image) + self.receiver_noise

    def information(self, state: Tensor, y: Tensor) -> Information:
        """The information in ``y`` (..., M, M), linearised at ``state``. A matrix with a NaN is a missing step."""
        check_matrix(y, self.positions.shape[-2])
        image, positions, offsets = self.split(state)
        steering, present = self._steering(positions, offsets), y.isfinite().flatten(-2).all(-1)
        residual = (y - model_covariance(steering, image) - self.receiver_noise).where(present[..., None, None], 0)
        lit, terms = 4j * math.pi * steering * image[..., None, :], []
        if self.sizes[1]:
            # Moving antenna m changes row and column m alone, by the image weighted with each direction cosine.
            seen = self.directions[..., None, :, :] + self.affected[:, None, None] * offsets[..., None, :, :]
            rows = (lit[..., None] * seen).conj().transpose(-3, -2).flatten(-2)
            terms.append(Terms(identity(y.shape[-1], steering).repeat_interleave(2, -1), steering @ rows))
        if self.sizes[2]:
            slopes = lit[..., None] * (self.affected[:, None] * positions)[..., None, :]
            terms.append(Terms(slopes.flatten(-2), steering.repeat_interleave(2, -1)))
        noise, geometry = Whitening(self.receiver_noise, self.samples), join_terms(*terms) if terms else None
        return where_present(pixel_information(residual, noise, steering, geometry), present)

    def _steering(self, positions: Tensor, offsets: Tensor) -> Tensor:
        distortion = steering_vectors(positions * self.affected[:, None], offsets)
        return steering_vectors(positions, self.directions) * distortion


def image_distances(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """The report's d1, the Frobenius norm over the number of pixels, and d2, the sum of moduli, of (..., pixel)."""
    difference = (first - second).abs()
    return difference.norm(dim=-1) / difference.shape[-1], difference.sum(-1)
