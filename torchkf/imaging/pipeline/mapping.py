"""A station's dirty image, residual image and beam, as means over the run on the pixels of the cube."""

import torch
from torch import Tensor

from torchkf.imaging.beamforming import quadratic_forms
from torchkf.imaging.geometry import steering_vectors
from torchkf.imaging.pipeline.restoring import Canvas

# Matrices are summed, and imaged together, until the pixels have turned by this many beams.
_TURNED_BEAMS, _SIDEREAL_RATE = 0.1, 7.3e-5
_CHUNK = 1 << 14


class Mapper:
    """Sums the cross-correlations' images, each step with unit weight."""

    def __init__(self, canvas: Canvas) -> None:
        self.canvas = canvas
        self.sums = torch.zeros(4, canvas.grid.side**2, dtype=torch.float64)
        self._matrices: Tensor | float = 0.0
        self._times: list[float] = []

    def add(self, covariance: Tensor, residual: Tensor, positions: Tensor, time: float, resolution: float) -> None:
        """Take in one step's matrices (antenna, antenna). Call `flush` before the ``positions`` change."""
        if self._times and self.canvas.site and (time - self._times[0]) * _SIDEREAL_RATE > _TURNED_BEAMS * resolution:
            self.flush(positions)
        used = covariance.isfinite().fill_diagonal_(False)
        centre = steering_vectors(positions, self.canvas.turn(time).T[2:])
        matrices = torch.stack([covariance, residual, centre * centre.mH]).where(used, 0)
        self._matrices = self._matrices + matrices / used.sum()
        self._times.append(time)

    def flush(self, positions: Tensor) -> None:
        """Image the matrices that have been summed. ``positions`` (antenna, 3) are in wavelengths."""
        if not isinstance(self._matrices, Tensor):
            return
        local = self.canvas.directions(sum(self._times) / len(self._times))
        for pixels in self.canvas.seen(local).nonzero()[:, 0].split(_CHUNK):
            self.sums[:3, pixels] += quadratic_forms(self._matrices, steering_vectors(positions, local[pixels]))
            self.sums[3, pixels] += len(self._times)
        self._matrices, self._times = 0.0, []

    def maps(self) -> dict[str, Tensor]:
        """(row, column) each; NaN off the sky."""
        images = (self.sums[:3] / self.sums[3]).float().unflatten(1, (self.canvas.grid.side, -1))
        return dict(zip(("dirty", "residual", "beam"), images, strict=True))
