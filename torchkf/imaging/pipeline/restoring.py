"""From a belief to a picture: background and sources convolved with one Gaussian beam, on the pixels of the cube."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.imaging.geometry import from_chart, lift
from torchkf.imaging.sky.background import Background, DiscGrid, bell
from torchkf.imaging.sky.celestial import Site, celestial_to_local
from torchkf.models import Gaussian

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
# A narrower beam would show the background's grid.
_MIN_BEAM_PIXELS = 1.25


class Canvas(NamedTuple):
    """The pixels of the cube: an orthographic (SIN) view about the zenith, with north up and east to the left.

    With a ``site`` they are fixed to the stars, about the zenith of ``time``; without one, to the ground.
    """

    grid: DiscGrid
    site: Site | None
    time: float

    @property
    def centre(self) -> tuple[float, float]:
        """ICRS right ascension and declination of the middle, in degrees."""
        x, y, z = self._axes()[2].tolist()
        return math.degrees(math.atan2(y, x)) % 360, math.degrees(math.atan2(z, math.hypot(x, y)))

    def turn(self, time: float) -> Tensor:
        """The rotation (3, 3) from the canvas's east, north and centre to the local frame at ``time``."""
        if self.site is None:
            return torch.eye(3, dtype=torch.float64)
        return celestial_to_local(self.site, time) @ self._axes().T

    def directions(self, time: float) -> Tensor:
        """Local unit vectors (side * side, 3) of the pixels, row by row."""
        return lift(self.grid.cosines * torch.tensor([-1.0, 1.0])) @ self.turn(time).T

    def seen(self, local: Tensor) -> Tensor:
        """(side * side,), true for the pixels whose `directions` are in the field of view."""
        return self.grid.inside & (local[:, 2] > 0) & (local[:, :2].norm(dim=-1) <= self.grid.radius)

    def _axes(self) -> Tensor:
        assert self.site is not None
        zenith = celestial_to_local(self.site, self.time)[2]
        east = torch.stack([-zenith[1], zenith[0], zenith[2] * 0]) / zenith[:2].norm()
        return torch.stack([east, torch.linalg.cross(zenith, east), zenith])


class Restorer:
    """Images in units of power a beam. ``beam`` is its full width at half maximum, in direction cosines."""

    def __init__(self, background: Background, resolution: float) -> None:
        self.background = background
        self.beam = max(resolution, _MIN_BEAM_PIXELS * background.grid.pitch)
        self._deviation, radius = self.beam / _FWHM_PER_SIGMA, background.grid.radius
        # The uncertainty is smooth and dear, so it is computed at two points a beam and interpolated.
        self._axis = torch.linspace(-radius, radius, math.ceil(4 * radius / self.beam) + 1, dtype=torch.float64)
        modes = background.modes
        self._smoothed_modes = None if modes is None else background.smoothed(modes, self._axis, self._deviation)

    def __call__(self, belief: Gaussian, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The image and its standard deviation (pixel,) at ``directions`` (pixel, 3) in the state's frame."""
        size, (east, north) = self.background.size, directions.to(belief.mean).T[:2]
        sources, axis = belief.mean[size:].reshape(-1, 3), self.background.grid.axis.to(belief.mean)
        centres = from_chart(sources[:, 1:])[0]
        pixels = self.background.on_grid(self.background.powers(belief.mean[:size, None]))[..., 0]
        image = ((bell(north, axis, self._deviation) @ pixels) * bell(east, axis, self._deviation)).sum(-1)
        image += self._beams(east, north, centres) @ sources[:, 0]
        where = torch.stack([east, north], -1)[None, None] / self.background.grid.radius
        sigma = self._sigma(belief.cov, centres)[None, None]
        return image, torch.nn.functional.grid_sample(sigma, where, padding_mode="border", align_corners=True).flatten()

    def _beams(self, east: Tensor, north: Tensor, centres: Tensor) -> Tensor:
        return bell(east, centres[:, 0], self._deviation) * bell(north, centres[:, 1], self._deviation)

    def _sigma(self, cov: Tensor, centres: Tensor) -> Tensor:
        """The restored image is linear in the powers: this is the root of ``diag(K P K^T)`` on the square grid."""
        size, axis, modes = self.background.size, self._axis.to(cov), self._smoothed_modes
        north, east = torch.cartesian_prod(axis, axis).T
        beams, mixed = self._beams(east, north, centres), cov[:size, size::3]
        if modes is None:
            own = self._pixel_variance(cov[:size, :size])
            mixed = self.background.smoothed(mixed, self._axis, self._deviation)
        else:
            own, mixed = ((modes @ cov[:size, :size]) * modes).sum(-1), modes @ mixed
        variance = own + ((2 * mixed + beams @ cov[size::3, size::3]) * beams).sum(-1)
        return variance.clamp(min=0).sqrt().reshape(len(axis), len(axis))

    def _pixel_variance(self, cov: Tensor) -> Tensor:
        """The beam is separable, so pairs of rows and pairs of columns are summed one after the other."""
        side, cells = self.background.grid.side, self.background.inside.nonzero()[:, 0]
        rows, columns = cells // side, cells % side
        by_pairs = cov.new_zeros(side**2, side**2)
        by_pairs[rows[:, None] * side + rows, columns[:, None] * side + columns] = cov
        kernel = bell(self._axis, self.background.grid.axis, self._deviation).to(cov)
        pairs = (kernel[:, :, None] * kernel[:, None]).flatten(1)
        return (pairs @ by_pairs @ pairs.T).flatten()
