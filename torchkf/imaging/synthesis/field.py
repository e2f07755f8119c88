"""The pixels of an image about the phase centre, and the beam that an array has there."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.imaging.geometry import lift
from torchkf.visibilities.sky.model import uvw_axes

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


class Raster(NamedTuple):
    """``side`` x ``side`` pixels, ``pitch`` apart in direction cosines, about ``centre`` (J2000, radians).

    As in FITS, rows run north and columns west, and the centre is the pixel ``side // 2`` of each.
    """

    centre: tuple[float, float]
    side: int
    pitch: float

    @property
    def width(self) -> float:
        return self.side * self.pitch

    @property
    def reach(self) -> float:
        """The longest baseline that the pixels can hold, in wavelengths."""
        return 0.5 / self.pitch

    @property
    def axis(self) -> Tensor:
        """(side,), the direction cosine m of each row, which is also -l of each column."""
        return (torch.arange(self.side, dtype=torch.float64) - self.side // 2) * self.pitch

    @property
    def on_sky(self) -> Tensor:
        """(side, side), false in corners that lie over 90 degrees from the centre."""
        return self.axis[:, None].square() + self.axis.square() < 1

    def cosines(self, pixels: Tensor) -> Tensor:
        """l and m (..., 2) at rows and columns (..., 2)."""
        offsets = (pixels.double() - self.side // 2) * self.pitch
        return torch.stack([-offsets[..., 1], offsets[..., 0]], -1)

    def pixels(self, cosines: Tensor) -> Tensor:
        """Rows and columns (..., 2), with their fractions, at l and m (..., 2)."""
        return torch.stack([cosines[..., 1], -cosines[..., 0]], -1) / self.pitch + self.side // 2

    def directions(self, cosines: Tensor) -> Tensor:
        """J2000 unit vectors (..., 3) at l and m (..., 2)."""
        return lift(cosines) @ uvw_axes(*cosines.new_tensor(self.centre))


class Beam(NamedTuple):
    """An elliptical Gaussian of unit peak: ``exp(-|root x|^2 / 2)`` at offsets x in l and m."""

    root: Tensor

    @staticmethod
    def fitted(uv: Tensor, weight: Tensor, widest: float) -> "Beam":
        """The one that falls to half where the dirty beam of baselines ``uv`` (n, 2) first does."""
        angles = torch.arange(8, dtype=torch.float64) * math.pi / 8
        ways = torch.stack([angles.sin(), angles.cos()], -1)
        nearest = min(0.05 / float(uv.norm(dim=-1).max()), widest / 4)
        radii = torch.logspace(math.log10(nearest), math.log10(widest / 2), 96, dtype=torch.float64)
        share, halves = (weight / weight.sum()).float(), []
        for way in ways:
            profile = (math.tau * radii[:, None] * (uv @ way)).float().cos() @ share
            profile[-1] = profile[-1].clamp(max=0.5 - 1e-6)
            k = max(int((profile < 0.5).int().argmax()), 1)
            halves.append(radii[k - 1].lerp(radii[k], float((profile[k - 1] - 0.5) / (profile[k - 1] - profile[k]))))
        terms = torch.stack([ways[:, 0] ** 2, 2 * ways.prod(-1), ways[:, 1] ** 2], -1)
        a, b, c = torch.linalg.pinv(terms * torch.stack(halves)[:, None] ** 2).sum(-1) * 2 * math.log(2)
        values, vectors = torch.linalg.eigh(torch.stack([a, b, b, c]).reshape(2, 2))
        return Beam(values.clamp(min=(FWHM_PER_SIGMA / widest) ** 2).sqrt()[:, None] * vectors.T)

    @staticmethod
    def curved(uv: Tensor, weight: Tensor, widest: float) -> "Beam":
        """The one that is as curved at its peak as the dirty beam: narrower, where a few baselines are very long."""
        values, vectors = torch.linalg.eigh(math.tau**2 * (uv.T * weight) @ uv / weight.sum())
        return Beam(values.clamp(min=(FWHM_PER_SIGMA / widest) ** 2).sqrt()[:, None] * vectors.T)

    @property
    def shape(self) -> tuple[float, float, float]:
        """The major and minor full widths at half maximum, and the major's angle from north through east; radians."""
        major, minor = (FWHM_PER_SIGMA / self.root.norm(dim=-1)).tolist()
        return major, minor, (math.atan2(*self.root[0].tolist()) + math.pi / 2) % math.pi - math.pi / 2

    def number_in(self, raster: Raster) -> float:
        """How many beams the field holds."""
        return raster.width**2 / math.prod(self.shape[:2])

    def apart(self, first: Tensor, second: Tensor) -> Tensor:
        """Distances (a, b) between l and m (a, 2) and (b, 2), in full widths."""
        return ((first[:, None] - second) @ self.root.T).norm(dim=-1) / FWHM_PER_SIGMA

    def stamp(self, raster: Raster, cosines: Tensor, widths: float = 2.5) -> tuple[tuple[slice, slice], Tensor]:
        """The pixels within ``widths`` full widths of l and m (2,), and the beam's values there."""
        extent = widths * FWHM_PER_SIGMA * torch.linalg.inv(self.root).norm(dim=-1).flip(0) / raster.pitch
        middle = raster.pixels(cosines)
        low, high = ((middle + sign * (extent + 1)).clamp(0, raster.side).long().tolist() for sign in (-1, 1))
        rows, columns = slice(low[0], high[0]), slice(low[1], high[1])
        m, l = torch.meshgrid(raster.axis[rows] - cosines[1], -raster.axis[columns] - cosines[0], indexing="ij")
        return (rows, columns), (-(torch.stack([l, m], -1) @ self.root.T).square().sum(-1) / 2).exp().float()


class View(NamedTuple):
    """The pixels of a film of visibilities, its restoring beam, and its band's width in Hz."""

    raster: Raster
    beam: Beam
    bandwidth: float
    telescope: str
