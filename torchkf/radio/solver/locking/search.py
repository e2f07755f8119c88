"""The fringe search: the delay, dispersion and phase at which a station's spectrum adds up.

The likelihood of clock and TEC is a comb of peaks a turn of phase apart. With the mean phase left free the comb becomes
its smooth envelope, which a coarse grid finds; which tooth it is gets settled later.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.radio.jones.algebra import phasor
from torchkf.radio.solver.evidence.snapshot import power

_GRID_STEP = 0.55  # rad rms over the band: a peak between grid points loses at most 15 % of its power
_MOST_POINTS = (4096, 256, 8)  # on each side of zero, along each axis
_PEAKS = 4


class Peaks(NamedTuple):
    """The best few peaks of each station, (station, peak, ...).

    Attributes:
        place: (..., axes + groups) the coordinates along the search's axes, then each group's phase; radians.
        precision: (..., axes + groups, axes + groups) its inverse covariance.
        amplitude: (..., groups) data over model.
        score: the log-likelihood gained over there being no signal.
    """

    place: Tensor
    precision: Tensor
    amplitude: Tensor
    score: Tensor


class FringeSearch:
    """A search over phase ``slopes`` (channel,), each to plus or minus its ``reach``.

    ``period`` is where the first slope's values repeat on this grid of channels. The grid covers three axes, and any
    more are fitted from zero. With ``feeds`` of 2, the groups alternate between two feeds that have axes of their own.

    Attributes:
        basis: (axis, channel) the slopes made orthonormal, and orthogonal to a constant.
        axes: the number of coordinates along them, which is ``feeds`` times as many.
        coordinates: (axis + 1, slope) what a unit of each slope is along the axes and, last, in mean phase.
    """

    def __init__(
        self, band: Tensor, slopes: Sequence[Tensor], reach: Sequence[float], period: float, feeds: int = 1
    ) -> None:
        axes: list[Tensor] = []
        for slope, limit in zip(slopes, reach, strict=True):
            rest = slope - slope.mean()
            for axis in axes:
                rest = rest - (rest * axis).mean() * axis
            if (size := rest.square().mean().sqrt()) * limit > 0.05:
                axes.append(rest / size)
        self.basis = torch.stack(axes) if axes else band.new_zeros(0, len(band))
        self.feeds, self.axes = feeds, feeds * len(axes)
        columns = torch.stack(list(slopes), -1) if slopes else band.new_zeros(len(band), 0)
        self.coordinates = torch.cat([self.basis, torch.ones_like(band)[None]]) @ columns / len(band)
        self.reach = self.coordinates[:-1].abs() @ band.new_tensor(list(reach))
        if axes and math.isfinite(period):
            # A little over one period, so that a peak near the edge is seen at both and the prior can choose.
            self.reach[0] = min(float(self.reach[0]), 0.65 * period * float(self.coordinates[0, 0].abs()))
        counts = [
            min(round(float(limit) / _GRID_STEP), most) for limit, most in zip(self.reach, _MOST_POINTS, strict=False)
        ]
        self.grids = [torch.arange(-count, count + 1).to(band) * _GRID_STEP for count in counts]
        turns = (torch.outer(grid, axis) / -math.tau for grid, axis in zip(self.grids, self.basis, strict=False))
        self._waves = [phasor(each, torch.complex64) for each in turns]

    def find(self, spectra: Tensor, data_power: Tensor, count: Tensor, floor: float) -> Peaks:
        """Search `Sums.spectra` (station, group, channel, 3), given each station's sum of w |y|^2 and of data."""
        cross, weight = torch.complex(spectra[..., 0], spectra[..., 1]), spectra[..., 2]
        total = weight.sum(-1).clamp_min(1e-300)
        scaled, feeds = cross / total.sqrt()[..., None], range(self.feeds)
        place = torch.stack([torch.cat([self._on_grid(each[n :: self.feeds]) for n in feeds], -1) for each in scaled])
        cross, weight, total = cross[:, None], weight[:, None], total[:, None]
        own = torch.eye(self.feeds).to(weight).repeat(weight.shape[-2] // self.feeds, 1)
        basis = (own[:, :, None, None] * self.basis).flatten(1, 2)  # (group, axis, channel)
        centred = basis - (basis * weight[..., None, :]).sum(-1, keepdim=True) / total[..., None, None]
        curvature = (centred * weight[..., None, :]) @ centred.mT
        ridge = torch.diag(self.reach.repeat(self.feeds) ** -2)
        for remaining in reversed(range(6 if self.grids else 1)):
            turned = cross * phasor(torch.einsum("spa,gaf->spgf", place, basis) / -math.tau, cross.dtype)
            mean = turned.sum(-1) / total
            if remaining:
                slope = (centred * (turned * mean.conj()[..., None]).imag[..., None, :]).sum((-3, -1))
                bend = (curvature * mean.abs().square()[..., None, None]).sum(-3)
                bend = bend + torch.eye(len(ridge)).to(bend) * (1e-9 * bend.sum((-2, -1), keepdim=True).abs() + 1e-300)
                place = place + torch.linalg.solve_ex(bend, slope)[0].nan_to_num(0.0).clamp(-0.3, 0.3)
        explained = (mean.abs().square() * total).sum(-1)
        left = torch.maximum(data_power[:, None] - explained, 1e-3 * explained) + floor * count[:, None]
        groups = weight.shape[-2]
        freedom = (count[:, None] - groups - len(ridge) / 2).clamp_min(0.5)
        precision = _precision(basis, weight * mean.abs().square()[..., None] * (2 * freedom / left)[..., None, None])
        precision = precision + torch.block_diag(ridge, torch.eye(groups).to(ridge) / (2 * math.pi))
        score = freedom * torch.log1p(explained / left) - groups
        return Peaks(torch.cat([place, mean.angle()], -1), precision, mean.abs(), score)

    def height(self, cross: Tensor) -> Tensor:
        """The greatest power of one station's spectra (group, channel), with each feed at its own peak."""
        return torch.stack([self.heights(cross[feed :: self.feeds]).max() for feed in range(self.feeds)]).sum()

    def heights(self, cross: Tensor) -> Tensor:
        """The power on the grid (second axis, first axis) of one station's spectra (group, channel)."""
        if not self.grids:
            return cross.sum(-1).abs().square().sum().view(1, 1)
        unit = cross.abs().max().clamp_min(1e-300)
        rows = (cross / unit).to(torch.complex64)[:, None]
        rows = rows * self._waves[1] if len(self.grids) > 1 else rows
        return torch.stack([power(group @ self._waves[0].mT) for group in rows]).sum(0).double() * unit**2

    def _on_grid(self, cross: Tensor) -> Tensor:
        """(peak, axis): the highest local maxima along the first axis."""
        if not self.grids:
            return self.reach.new_zeros(1, 0)
        third = self.reach.new_zeros(len(self.basis[2:]))
        if len(self.grids) > 2:
            best = int(torch.stack([self.heights(cross * wave).max() for wave in self._waves[2]]).argmax())
            cross, third[0] = cross * self._waves[2][best], self.grids[2][best]
        heights = self.heights(cross)
        # With few channels the grid is full of aliases, so the likely middle of it gets candidates of its own.
        inner, edge = torch.zeros_like(heights), len(heights) * 7 // 16
        inner[edge : len(heights) - edge] = heights[edge : len(heights) - edge]
        places = torch.cat([_summits(heights), _summits(inner)])
        found = torch.stack([grid[index] for grid, index in zip(self.grids, places.mT, strict=False)], -1)
        return torch.cat([found, third.expand(len(found), -1)], -1)


def _precision(basis: Tensor, weight: Tensor) -> Tensor:
    """The normal matrix of the axes and the groups' phases, for phase weights (..., group, channel)."""
    weighted = basis * weight[..., None, :]
    along, mixed = (weighted @ basis.mT).sum(-3), weighted.sum(-1)
    return torch.cat([torch.cat([along, mixed.mT], -1), torch.cat([mixed, weight.sum(-1).diag_embed()], -1)], -2)


def _summits(heights: Tensor) -> Tensor:
    """(peak, 2): the column and row of the highest local maxima of the columns' own maxima."""
    ridge, rows = heights.max(0)
    summit = ridge >= torch.nn.functional.max_pool1d(ridge[None], 3, 1, 1)[0]
    best = torch.where(summit, ridge, ridge - ridge.max()).topk(min(_PEAKS, len(ridge))).indices
    return torch.stack([best, rows[best]], -1)
