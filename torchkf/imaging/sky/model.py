"""The state-space model of the real sky.

The state is the background, followed by three numbers a point source: its power, and its two stereographic
coordinates. Both live in a frame that turns with the stars, so the sky's rotation moves the antennas and never
resamples the image.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.imaging.beamforming import model_covariance
from torchkf.imaging.geometry import from_chart, steering_vectors
from torchkf.imaging.information import (
    Terms,
    Whitening,
    design_matrix,
    entry_terms,
    join_terms,
    marginalised,
    pixel_information,
    real_coordinates,
)
from torchkf.imaging.sky.background import Background
from torchkf.models import Information, Noise, StructuredObservation

# The background changes by as much as it holds in this many seconds.
BACKGROUND_TIMESCALE = 300.0


class LiveMatrix(NamedTuple):
    """One step's data, on the m receivers that work in it."""

    covariance: Tensor  # (m, m); the missing entries may hold anything finite
    missing: Tensor  # (2, count): the pairs i < j without a value
    weighting: Tensor  # (m, m), positive definite: the covariance that sets the noise
    samples: float
    positions: Tensor  # (m, 3): wavelengths, in the frame of the state


def snapshot(covariance: Tensor, positions: Tensor, samples: float, *, autocorrelations: bool) -> LiveMatrix | None:
    """Drop the receivers without data from a matrix with NaN for what is missing; None if under three are left."""
    live = covariance.isfinite().sum(-1) > 1
    if live.sum() < 3:
        return None
    covariance = covariance[live][:, live]
    missing = covariance.isnan().triu(1).nonzero().T
    covariance = covariance.where(covariance.isfinite(), 0)
    weighting = covariance.diagonal().diag()
    # The data are a better guide to their own noise than a clipped image is, if there are samples enough.
    if autocorrelations and not missing.numel() and torch.linalg.cholesky_ex(covariance).info == 0:
        shrink = min(max(20 * len(covariance) / samples, 0.01), 1)
        weighting = shrink * weighting + (1 - shrink) * covariance
    return LiveMatrix(covariance, missing, weighting, samples, positions[live])


class SkyObservation(StructuredObservation):
    """Background and point sources, seen through receivers of unknown noise power."""

    def __init__(self, background: Background) -> None:
        super().__init__()
        self.background = background

    def sources(self, state: Tensor) -> Tensor:
        """A view (source, 3) of the state's point sources."""
        return state[self.background.size :].reshape(-1, 3)

    def forward(self, state: Tensor, positions: Tensor) -> Tensor:
        """The sky's covariance (m, m) at ``positions`` (m, 3)."""
        sources = self.sources(state)
        directions = torch.cat([self.background.directions, from_chart(sources[:, 1:])[0]])
        powers = torch.cat([self.background.powers(state[: self.background.size]), sources[:, 0]])
        return model_covariance(steering_vectors(positions, directions), powers)

    def information(self, state: Tensor, y: LiveMatrix) -> Information:
        """Linearised in the sources' directions. The diagonal and the missing entries are left free."""
        noise, residual = Whitening(y.weighting, y.samples), y.covariance - self(state, y.positions)
        pixels = steering_vectors(y.positions, self.background.directions)
        terms = join_terms(self._source_terms(state, y.positions), entry_terms(y.covariance, y.missing))
        if self.background.modes is None:
            return marginalised(pixel_information(residual, noise, pixels, terms), len(state))
        own = design_matrix(Terms(noise.vectors(terms.left), noise.vectors(terms.right)))
        design = torch.cat([self.background.mode_design(noise.vectors(pixels)), own], -1)
        whole = Information.from_whitened(design, real_coordinates(noise.matrix(residual)))
        return marginalised(whole._replace(log_det=noise.log_det), len(state))

    def _source_terms(self, state: Tensor, positions: Tensor) -> Terms:
        sources = self.sources(state)
        directions, tangents = from_chart(sources[:, 1:])
        steering = steering_vectors(positions, directions)[..., None]
        slopes = 4j * math.pi * torch.einsum("md,kcd->mkc", positions, tangents) * sources[:, :1]
        return Terms(torch.cat([steering, slopes * steering], -1).flatten(1), steering.expand(-1, -1, 3).flatten(1))


class SkyChange(Noise):
    """Random walks of the background, of each source's power and of its direction.

    Args:
        background: (size, size), the background's prior covariance.
        variability: a source's relative change of power in one second.
        wander: its change of direction in one second, in radians.
        faint: sources below this power vary as if they had it.
    """

    rate: Tensor

    def __init__(self, background: Tensor, *, variability: float, wander: float, faint: float) -> None:
        super().__init__()
        self.register_buffer("rate", background / BACKGROUND_TIMESCALE)
        self.variability, self.wander, self.faint = variability, wander, faint

    def flux_variance(self, fluxes: Tensor, dt: Tensor | float) -> Tensor:
        """The variance (source,) of the change of each power over ``dt`` seconds."""
        return self.variability**2 * (fluxes.square() + self.faint**2) * dt

    def forward(self, state: Tensor, *, dt: Tensor) -> Tensor:
        """The process noise (n, n)."""
        flux = self.flux_variance(state[len(self.rate) :: 3], dt)
        direction = torch.ones_like(flux) * self.wander**2 * dt
        return torch.block_diag(self.rate * dt, torch.stack([flux, direction, direction], -1).flatten().diag())
