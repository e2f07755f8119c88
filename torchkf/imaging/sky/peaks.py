"""Point sources in one covariance matrix, off the pixel grid."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.imaging.beamforming import MAD_TO_SIGMA, model_covariance, quadratic_forms
from torchkf.imaging.geometry import baseline_lengths, from_chart, lift, square_grid, steering_vectors, to_chart

SEARCH_PIXELS_PER_BEAM = 2.5
# Two components closer than this many beams are one source that is not quite a point.
_MIN_SEPARATION_BEAMS = 0.7
# What is this much fainter than the brightest source cannot be told from rounding errors.
_DYNAMIC_RANGE = 1e6


class PointSources(NamedTuple):
    """Directions (source, 3), powers (source,), and the scatter of the image that is left without them."""

    directions: Tensor
    fluxes: Tensor
    scatter: float


class PeakFinder:
    """Least-squares point sources on the cross-correlations of one array.

    Args:
        positions: (antenna, 3) in wavelengths.
        min_baseline: shorter baselines are left out, provided that leaves most of them.
        radius: the sine of the largest zenith angle searched.

    Matrices are (antenna, antenna), with NaN for a missing entry.
    """

    def __init__(self, positions: Tensor, *, min_baseline: float = 0.0, radius: float = 1.0) -> None:
        lengths = baseline_lengths(positions[:, :2])
        self.positions = positions
        self.resolution = 1 / float(lengths.max())
        self.used = lengths > min(min_baseline, float(lengths.quantile(0.4)))
        pitch = self.resolution / SEARCH_PIXELS_PER_BEAM
        cosines = square_grid(2 * math.ceil(radius / pitch) + 1, pitch).to(positions.device)
        self.grid = lift(cosines[cosines.norm(dim=-1) <= radius])
        self.steering = steering_vectors(positions, self.grid).to(torch.complex64)

    def weights(self, matrix: Tensor) -> Tensor:
        """1 on the entries that are used and 0 elsewhere."""
        return (self.used & matrix.isfinite()).to(self.positions.dtype)

    def masked(self, matrix: Tensor) -> Tensor:
        """The matrix with zeros on the entries that are not used."""
        return matrix.where(self.used & matrix.isfinite(), 0)

    def image(self, matrix: Tensor) -> Tensor:
        """The dirty image on ``grid``, in units of a source's power."""
        kept = self.masked(matrix)
        scale = kept.abs().max().clamp(min=1e-300)
        image = quadratic_forms((kept / scale).to(torch.complex64), self.steering).to(scale.dtype)
        return image * scale / self.weights(matrix).sum().clamp(min=1)

    def model(self, directions: Tensor, fluxes: Tensor) -> Tensor:
        """The covariance of point sources."""
        return model_covariance(steering_vectors(self.positions, directions), fluxes)

    def normal_equations(self, matrix: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The system (source, source) and (source,) for the powers, scaled to a unit diagonal."""
        design, data = self._design(matrix, directions)[1:]
        return (design.mH @ design).real / max(len(data), 1), (design.mH @ data).real / max(len(data), 1)

    def fluxes(self, matrix: Tensor, directions: Tensor) -> Tensor:
        """The powers (source,) that best explain the matrix."""
        gram, projection = self.normal_equations(matrix, directions)
        return torch.linalg.solve(gram + 1e-9 * torch.eye(len(gram), device=gram.device), projection)

    def refine(self, matrix: Tensor, directions: Tensor, *, first_free: int = 0, iterations: int = 3) -> Tensor:
        """Gauss-Newton steps on all the powers, and on the directions from index ``first_free`` on."""
        for _ in range(iterations if len(directions) > first_free else 0):
            chart = to_chart(directions[first_free:])
            baselines, design, data = self._design(matrix, directions)
            slopes = 2j * math.pi * torch.einsum("bd,kcd->bkc", baselines, from_chart(chart)[1])
            jacobian = torch.cat([design, (slopes * design[:, first_free:, None]).flatten(1) * self.resolution], 1)
            gram, count = (jacobian.mH @ jacobian).real, len(directions)
            # At the horizon a flat array has no grip on elevation.
            damping = torch.full_like(gram[0], 1e-3 * max(len(data), 1))
            damping[:count] *= 1e-6
            solution = torch.linalg.solve(gram + damping.diag(), (jacobian.mH @ data).real)
            flux = solution[first_free:count, None]
            beams = (solution[count:].reshape(-1, 2) / flux).where(flux > 0, 0).clamp(-0.3, 0.3)
            moved = from_chart(chart + beams * self.resolution)[0]
            directions = torch.cat([directions[:first_free], torch.cat([moved[:, :2], moved[:, 2:].abs()], 1)])
        return directions

    def find(self, matrix: Tensor, *, threshold: float, limit: int, known: Tensor | None = None) -> PointSources:
        """Add the highest peak, refit, and repeat while it is ``threshold`` times the scatter left without it.

        ``known`` directions come first in the result; only their powers are fitted.
        """
        directions = self.grid[:0] if known is None else known
        fixed = len(directions)
        peaks, image = self._subtract(matrix, directions)
        # Every source costs three numbers, and the scatter must be judged from those that are left.
        for _ in range(min(limit, int(self.weights(matrix).sum()) // 9)):
            taken = self.beams_apart(self.grid, peaks.directions).lt(_MIN_SEPARATION_BEAMS).any(-1)
            candidate = self.grid[image.masked_fill(taken, -math.inf).argmax()]
            directions = self.refine(matrix, torch.cat([peaks.directions, candidate[None]]), first_free=fixed)
            trial, trial_image = self._subtract(matrix, directions)
            if not trial.fluxes[-1] > threshold * trial.scatter:
                break
            peaks, image = trial, trial_image
        return self._pruned(matrix, peaks, fixed, threshold)

    def beams_apart(self, first: Tensor, second: Tensor) -> Tensor:
        """Distances (a, b) as a flat array sees them: in direction cosines, over the resolution."""
        return torch.cdist(first[:, :2], second[:, :2]) / self.resolution

    def _pruned(self, matrix: Tensor, peaks: PointSources, fixed: int, threshold: float) -> PointSources:
        """Drop the components that later ones have made needless, or that ran into a brighter one."""
        close = self.beams_apart(peaks.directions, peaks.directions) < _MIN_SEPARATION_BEAMS / 2
        outshone = (close & (peaks.fluxes[:, None] < peaks.fluxes)).any(1)
        keep = (peaks.fluxes > 0.8 * threshold * peaks.scatter) & ~outshone
        keep[:fixed] = True
        if keep.all():
            return peaks
        return self._subtract(matrix, self.refine(matrix, peaks.directions[keep], first_free=fixed))[0]

    def _subtract(self, matrix: Tensor, directions: Tensor) -> tuple[PointSources, Tensor]:
        fluxes = self.fluxes(matrix, directions)
        image = self.image(matrix - self.model(directions, fluxes))
        scatter = MAD_TO_SIGMA * float((image - image.median()).abs().median())
        floor = float(self.masked(matrix).abs().max()) / _DYNAMIC_RANGE
        return PointSources(directions, fluxes, max(scatter, floor)), image

    def _design(self, matrix: Tensor, directions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Baselines (b, 3), each source's visibilities (b, source), and the data (b,)."""
        first, second = self.weights(matrix).triu().nonzero().T
        steering = steering_vectors(self.positions, directions)
        design = steering[first] * steering[second].conj()
        return self.positions[first] - self.positions[second], design, matrix[first, second]
