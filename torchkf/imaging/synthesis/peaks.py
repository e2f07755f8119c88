"""Peaks of a residual image, and their places on all the baselines."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.imaging.beamforming import MAD_TO_SIGMA
from torchkf.imaging.curves.thresholds import image_cells
from torchkf.imaging.geometry import lift
from torchkf.imaging.synthesis.field import Beam, Raster
from torchkf.imaging.synthesis.points import fringes, offsets, row_chunks
from torchkf.imaging.synthesis.store import Intensity, Sample, Store

# The search keeps this share of the signal-to-noise ratio of a source between four pixels, if its side allows.
_EFFICIENCY, SEARCH_SIDE = 0.8, 1024
# Up to this side the pixels are also made fine enough for this share of the weight, which counts as all.
_CHEAP_SIDE, ALL_BASELINES = 512, 0.97
# A peak is another source only if this share of its fringe is its own.
_DISTINCT, _NEW_IN_A_CYCLE, _RECONSIDERINGS = 0.2, 60, 3
_BLENDED, _ZOOM = 0.4, 12
# Errors of calibration make as many holes as peaks, so a peak must be this many times the deepest hole.
ABOVE_HOLES = 1.15
# An image this many times as noisy as it should be holds more than noise.
DISTURBED = 1.1
# Enough for an image that only points to candidates, whose fluxes are then summed exactly.
ROUGH_ACCURACY = 3e-3
# A source is placed on as many steps as give it this signal-to-noise ratio.
_AMPLE = 30.0


class Searchlight(NamedTuple):
    """The pixels on which sources are looked for, which suit the array whatever the pixels of the output are.

    Attributes:
        beam: Of the baselines that the pixels hold.
        core: That beam's sharp peak, which tells two sources apart.
        share: Of the weight on those baselines.
        response: Their dirty beam, half a pixel along both axes from its peak.
        longest: Nearly all the weight is within this many wavelengths.
        cells: The field's `image_cells` on all the baselines.
    """

    raster: Raster
    beam: Beam
    core: Beam
    share: float
    response: float
    longest: float
    cells: tuple[float, float]

    def lowered(self, threshold: float) -> float:
        """How high a pixel may be at the least, in its own noise, beside a peak that reaches ``threshold``."""
        expected = threshold * self.response * math.sqrt(self.share)
        return max(expected - 1.5 * math.sqrt(max(1 - self.share, 0)), 3.5)


def weighted_quantile(values: Tensor, weight: Tensor, share: float) -> float:
    """The value up to which ``share`` of the weight lies."""
    values, order = values.sort()
    return float(values[(weight[order].cumsum(0) < share * weight.sum()).sum().clamp(max=len(values) - 1)])


def searchlight(output: Raster, sample: Sample, largest: int = SEARCH_SIDE) -> Searchlight:
    """The coarsest pixels over the output's field that lose little of a source, up to a side of ``largest``."""
    uv, weight = sample.uvw[:, :2], sample.weight / sample.weight.sum()
    lengths, largest, side = uv.norm(dim=-1), max(output.side, largest), 32
    while True:
        raster = Raster(output.centre, side, output.width / side)
        held = weight * (lengths <= raster.reach)
        corners = (math.pi * raster.pitch * torch.stack([uv[:, 0] + uv[:, 1], uv[:, 0] - uv[:, 1]])).cos()
        share, signal = float(held.sum()), float((corners @ held).min())
        if side >= largest or (
            signal > _EFFICIENCY * math.sqrt(share) and (share > ALL_BASELINES or side >= _CHEAP_SIDE)
        ):
            break
        side = min(2 * next_fast_len(math.ceil(0.58 * side), real=True), largest)
    inner = held > 0 if share else weight > 0
    every = max(int(inner.sum()) // 8192, 1)
    beam = Beam.fitted(uv[inner][::every], weight[inner][::every], raster.width)
    core, longest = Beam.curved(uv[inner], weight[inner], raster.width), weighted_quantile(lengths, weight, 0.99)
    cells = image_cells(uv, weight, raster.width)
    return Searchlight(raster, beam, core, share, signal / max(share, 1e-30), longest, cells)


def scatter(image: Tensor, on_sky: Tensor) -> float:
    """The standard deviation of the noise, from the median absolute deviation of some of the pixels."""
    every = max(len(image) // 200, 1)
    values = image[::every, ::every][on_sky[::every, ::every]]
    return MAD_TO_SIGMA * float((values - values.median()).abs().median())


def local_maxima(image: Tensor, floor: float, limit: int) -> tuple[Tensor, Tensor]:
    """The highest peaks above ``floor``: their rows and columns (peak, 2) with fractions, and their heights."""
    where = (image > floor).nonzero()
    where = where[image[where[:, 0], where[:, 1]].topk(min(len(where), 1 << 16)).indices]
    near = (where[:, :, None] + torch.arange(-1, 2)).clamp(0, len(image) - 1)
    around = image[near[:, 0, :, None], near[:, 1, None]].double()
    top = (around[:, 1, 1] >= around.amax((1, 2))).nonzero()[:limit, 0]
    around, middle = around[top], around[top, 1, 1]
    before, after = (torch.stack([around[:, k, 1], around[:, 1, k]], -1) for k in (0, 2))
    shift = ((after - before) / (2 * (2 * middle[:, None] - before - after))).nan_to_num(0).clamp(-0.5, 0.5)
    return where[top] + shift, middle + (shift * (after - before)).sum(-1) / 4


def overlaps(sample: Sample, reach: float, cosines: Tensor, steps: Sequence[int] | None = None) -> Tensor:
    """The dirty beam (source, source) between places, on the baselines up to ``reach`` of these steps or of all."""
    held = sample.uvw[:, :2].norm(dim=-1) <= reach
    held &= True if steps is None else torch.isin(sample.step, torch.tensor(steps))
    every = max(int(held.sum()) // 16384, 1)
    uvw, weight = sample.uvw[held][::every], sample.weight[held][::every]
    phase = (math.tau * (offsets(cosines) @ uvw.T).frac()).float()
    design = (torch.stack([phase.cos(), phase.sin()], 1) * (weight / weight.sum()).sqrt().float()).flatten(1)
    return (design @ design.T).double()


def explaining(overlaps: Tensor, heights: Tensor, lowest: float) -> list[int]:
    """Choose peaks by orthogonal least squares, until none stands above ``lowest``; the highest come first.

    ``overlaps`` are the dirty beam between the peaks and, after them, the sources that have been fitted already. Where
    sources crowd, a sidelobe can be higher than its source, so each choice is made again once the others are known.
    """
    count = len(heights)
    values, fitted = torch.nn.functional.pad(heights, (0, len(overlaps) - count)), list(range(count, len(overlaps)))

    def best(others: list[int]) -> tuple[int, float]:
        """The peak that explains most beside these, and its height then."""
        rows = overlaps[fitted + others]
        shares = torch.linalg.solve(rows[:, fitted + others] + 1e-6 * torch.eye(len(rows)), rows)
        left, own = values - values[fitted + others] @ shares, 1 - (shares * rows).sum(0)
        scores = (left / own.clamp(min=_DISTINCT).sqrt()).masked_fill(own < _DISTINCT, -math.inf)[:count]
        return int(scores.argmax()), float(scores.max())

    chosen: list[int] = []
    for _ in range(_RECONSIDERINGS):
        while len(chosen) < _NEW_IN_A_CYCLE and (found := best(chosen))[1] > lowest:
            chosen.append(found[0])
        for index in list(chosen):
            # Two sidelobes can stand in for one source, so a choice is undone together with those that it overlaps.
            undone = [other for other in chosen if index in chosen and overlaps[index, other] > _BLENDED]
            chosen = [other for other in chosen if other not in undone]
            for _ in undone:
                if (found := best(chosen))[1] > lowest:
                    chosen.append(found[0])
    return sorted(chosen, key=lambda index: -float(heights[index]))


def pinpoint(
    store: Store, steps: Sequence[int], cosines: Tensor, light: Searchlight, height: float, noise: float
) -> tuple[Tensor, float]:
    """`locate` a peak of this ``height``, in an image of these steps with this ``noise``, on as few as will do."""
    # A source that those few do not show at its mean flux is variable, and needs them all.
    for stride in dict.fromkeys((max(int((height / noise / _AMPLE) ** 2), 1), 1)):
        place, flux, _ = locate(store, steps[::stride], cosines, light)
        if flux > 0.7 * height:
            break
    return place, flux


def locate(
    store: Store,
    steps: Sequence[int],
    cosines: Tensor,
    light: Searchlight,
    *,
    pixels: float = 1.0,
    fluxes: Tensor | None = None,
) -> tuple[Tensor, float, float]:
    """The highest point (2,) of these steps' residual within ``pixels`` of ``cosines``, its flux, and its noise.

    Ever smaller images take in ever longer baselines, so that the right fringe of the longest is chosen. ``fluxes``
    (all steps,) are those of a source that was subtracted at ``cosines``, and is to be put back.
    """
    half, start = pixels * light.raster.pitch, cosines
    while True:
        count = min(max(math.ceil(3 * half * light.longest), 3), _ZOOM)
        pitch = half / count
        last = pitch * light.longest < 0.1
        axis = torch.arange(-count, count + 1, dtype=torch.float64) * pitch
        image, weight = torch.zeros(len(axis), len(axis)), 1e-300
        for step in steps:
            item = store[step]
            if fluxes is not None:
                own = fringes((item.uvw @ offsets(start).to(item.uvw))[None], store.frequencies)[0]
                item = item._replace(residual=item.residual + float(fluxes[step]) * torch.complex(*own))
            part, more = _zoom(store, item, cosines, axis, math.inf if last else 0.5 / pitch)
            image, weight = image + part, weight + more
        place, height = local_maxima(image, -math.inf, 1)
        cosines, half = cosines + (place[0] - count) * pitch, pitch
        if last:
            return cosines, float(height) / weight, weight**-0.5


def _zoom(store: Store, item: Intensity, centre: Tensor, axis: Tensor, reach: float) -> tuple[Tensor, float]:
    """The weighted sum (l, m) over a small square, in which a fringe is a product of one along each axis."""
    image, total, device = torch.zeros(len(axis), len(axis), device=store.device), 0.0, store.device
    tilt, shifts = (centre / lift(centre)[2].clamp(min=0.05)).to(device), axis.float().to(device)[:, None]
    wavenumbers = (math.tau * store.frequencies / SPEED_OF_LIGHT).float()
    for rows in row_chunks(item, len(axis)):
        uvw = item.uvw[rows]
        weight = item.weight[rows] * store.within(uvw, reach)
        cos, sin = fringes((uvw @ offsets(centre).to(device))[None], store.frequencies)[0]
        value = (item.residual[rows] * torch.complex(cos, -sin) * weight).flatten()
        rates = ((uvw[:, :2] - uvw[:, 2:] * tilt).T.float()[..., None] * wavenumbers).flatten(1)
        east, north, size = shifts * rates[0] - value.angle(), shifts * rates[1], value.abs()
        image += (east.cos() * size) @ north.cos().T - (east.sin() * size) @ north.sin().T
        total += float(weight.sum())
    return image.cpu(), total
