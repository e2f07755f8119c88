"""The sky that all the steps show together: point sources, and pixels for whatever is not a point.

Each cycle images the residuals. What is left around known sources goes into the pixels, by Högbom's CLEAN; peaks
elsewhere become point sources. Then all the sources are fitted to the visibilities again, and the weights renewed.
"""

import math

import torch
from torch import Tensor

from torchkf.imaging.synthesis.errors import gain_errors, gain_variances, step_variance
from torchkf.imaging.synthesis.field import Raster
from torchkf.imaging.synthesis.gridding import to_visibilities
from torchkf.imaging.synthesis.peaks import (
    ALL_BASELINES,
    Searchlight,
    explaining,
    local_maxima,
    locate,
    scatter,
    searchlight,
)
from torchkf.imaging.synthesis.points import Fitted, PointFitter, Points, offsets
from torchkf.imaging.synthesis.store import Store
from torchkf.imaging.synthesis.weights import Weigher

_MAX_CYCLES, _CANDIDATES = 14, 300
# A cycle goes down to this share of the highest peak, since sidelobes are known only roughly in the image.
_CYCLE_DEPTH, _ABOVE_SIDELOBES = 0.2, 3.5
# Within this many beams of what is known, emission goes into the pixels.
_ISLAND_BEAMS = 1.3
_LOOP_GAIN, _CLEAN_STEPS, _CLEAN_SIGMAS, _CLEAN_HALF_SIDE = 0.2, 2000, 3.0, 128
# Errors of calibration make as many holes as peaks, so a peak must be this many times the deepest hole.
ABOVE_HOLES = 1.15
# A source is placed on as many steps as give it this signal-to-noise ratio.
_AMPLE = 30.0


class SkyFit:
    """The state of the fit. The store always holds the residuals of ``fitted`` and ``pixels``."""

    def __init__(self, store: Store, output: Raster) -> None:
        self.store, self.fitter, self.weigher = store, PointFitter(store), Weigher(store)
        self.weigher.reweigh()
        self.sample = store.sample()
        self.light: Searchlight = searchlight(output, self.sample)
        self.pixels = torch.zeros(self.light.raster.side, self.light.raster.side)
        self.fitted: Fitted = self.fitter.fit(self.fitter.empty(), self.sample, 0)
        self.on_sky, self.full = self.light.raster.on_sky, False
        self._extended = torch.zeros_like(self.on_sky)
        self._image: tuple[Tensor, float] | None = None

    @property
    def points(self) -> Points:
        return self.fitted.points

    def residual(self) -> tuple[Tensor, float]:
        """The residual image on the search's pixels, and its thermal noise."""
        self._image = self._image or self.store.image(self.light.raster)
        return self._image

    def refit(self, points: Points, passes: int = 3, *, reweigh: bool = True) -> None:
        """Fit these sources; with ``reweigh``, on weights that are measured on what a first fit leaves."""
        if reweigh:
            points = self.fitter.fit(points, self.sample, 1).points
            self.weigher.reweigh()
            self.sample = self.store.sample()
        self.fitted, self._image = self.fitter.fit(points, self.sample, passes), None

    def _scores(self, factors: Tensor, drift: float = 0.0) -> tuple[Tensor, Tensor]:
        """The significance (source,) of each mean flux, and of each best run of steps."""
        (measured, variance, _), level = self.fitted.fluxes, self.fitted.fluxes.level
        gains = gain_errors(self.store, factors)
        changing, shared = gain_variances(self.store, range(len(measured)), self.points.cosines, gains)
        precision, length, best = 1 / step_variance(variance, factors, changing), 1, torch.zeros_like(level)
        sums = torch.nn.functional.pad(torch.stack([measured * precision, precision]).cumsum(1), (0, 0, 1, 0))
        while length <= len(measured) / 2:
            signal, weight = sums[:, length:] - sums[:, :-length]
            scores = signal / weight / (1 / weight + shared + drift**2).sqrt()
            best, length = best.maximum(scores.nan_to_num(0, 0, 0).amax(0)), 2 * length
        return level / (1 / precision.sum(0) + shared).sqrt(), best

    def prune(
        self, steady: float, flash: float, factors: Tensor | None = None, floor: float = 0.0, drift: float = 0.0
    ) -> bool:
        """Drop the sources that ran into a brighter one, or that reach neither threshold.

        ``steady`` is for the mean flux, which must also pass ``floor``, and ``flash`` for the best run of steps.
        ``factors`` (step,) are on the thermal noise, and ``drift`` is an error that a run of steps shares. Returns
        whether any was dropped.
        """
        score, best = self._scores(torch.ones(len(self.store)).double() if factors is None else factors, drift)
        rank, cosines = score.maximum(best), self.points.cosines
        keep = ((score > steady) & (self.fitted.fluxes.level > floor)) | ((best > flash) & (best > score))
        # Gain errors can hide every source, but are known only because the brightest is there.
        keep |= (rank == rank.max()) & (self.fitted.fluxes.level > 2 * steady * self.noise) if len(rank) else False
        # On all the baselines, sources this close have nearly the same fringes.
        close = (cosines[:, None] - cosines).norm(dim=-1) * self.light.longest < 0.15
        keep &= ~(close & (rank[:, None] < rank) & keep).any(1) & (cosines.norm(dim=-1) < 1)
        if not keep.all():
            self.refit(self.points.select(keep), 2, reweigh=False)
        return not keep.all()

    @property
    def noise(self) -> float:
        """The thermal noise of the mean flux of a source."""
        return float(self.sample.weight.sum()) ** -0.5

    def relocate(self) -> None:
        """Place each source that mostly flares again, on its bright steps, in case it sits on the wrong fringe."""
        score, best = self._scores(torch.ones(len(self.store)).double())
        cosines, light = self.points.cosines.clone(), self.light
        pixels = min(max(light.beam.shape[0] / light.raster.pitch / 2, 1), 8)
        for k in (best > score).nonzero()[:, 0].tolist():
            fluxes = self.points.fluxes[:, k]
            steps = (fluxes >= fluxes.max() / 3).nonzero()[:, 0].tolist()
            place = (
                locate(self.store, steps, cosines[k], light, pixels=pixels, fluxes=fluxes)[0] if steps else cosines[k]
            )
            if (place - cosines[k]).norm() * light.longest > 0.15:
                cosines[k] = place
        if not cosines.equal(self.points.cosines):
            self.refit(self.points._replace(cosines=cosines), reweigh=False)

    def under_sources(self) -> Tensor:
        """The brightness (source,) of the pixels at each source, as the restored image would show it."""
        pixels = self.light.raster.cosines(self.pixels.nonzero())
        beams = 0.5 ** (4 * self.light.beam.apart(self.points.cosines, pixels).square())
        return self.light.share * beams @ self.pixels[self.pixels != 0].double()

    def grow(self, threshold: float, flash: float, limit: int) -> None:
        """Add sources above ``threshold``, up to ``limit`` in all, and pixels, until the residual holds no more."""
        before = math.inf
        for _ in range(_MAX_CYCLES):
            image, thermal = self.residual()
            noise, peak = max(scatter(image, self.on_sky), thermal), float(image.abs().max())
            # While the image is still getting quieter, its scatter is the sidelobes of what is yet to be found.
            clearing = noise < 0.9 * before and noise > 1.5 * thermal
            holes = 0.0 if clearing else ABOVE_HOLES * self.deepest_hole()
            floor = max(threshold * thermal, _ABOVE_SIDELOBES * noise) if clearing else max(threshold * noise, holes)
            count, before = self.points.size, noise
            faintest = min(threshold, _CLEAN_SIGMAS + 1.5) if self.pixels.any() else threshold
            least, quiet = (floor, max(noise / 2, thermal)) if clearing else (max(faintest * noise, holes), noise)
            image, cleaned = self._clean(image, least, quiet, everywhere=count >= limit)
            points = self._add(image, floor, _CYCLE_DEPTH * peak, limit - count) if count < limit else self.points
            self.full = points.size >= limit
            if points.size == count and not cleaned:
                return
            self.refit(points)
            self.prune(0.9 * threshold * min(math.sqrt(self.light.share) / self.light.response, 1), flash)
            # Once the sources that are added mostly fail, the rest is not sky.
            if self.points.size - count <= (points.size - count) // 4 and not cleaned:
                return

    def deepest_hole(self) -> float:
        """How far the residual falls below zero away from the known emission."""
        return -float(self.residual()[0].masked_fill(self._islands(), 0).min())

    def _islands(self) -> Tensor:
        """The pixels near a source or a bright pixel of the model."""
        islands = self._extended.clone()
        for cosines in self.points.cosines:
            self._mark(islands, cosines)
        return islands

    def _mark(self, islands: Tensor, cosines: Tensor) -> None:
        where, beam = self.light.core.stamp(self.light.raster, cosines, _ISLAND_BEAMS)
        islands[where] |= beam > 0.5 ** (4 * _ISLAND_BEAMS**2)

    def _clean(self, image: Tensor, floor: float, noise: float, *, everywhere: bool) -> tuple[Tensor, bool]:
        """Move the islands' emission into the pixels while it is the brightest. Returns the image that is left."""
        raster, islands = self.light.raster, self.on_sky.clone() if everywhere else self._islands()
        top = int(image.abs().argmax())
        peak = float(image.flatten()[top].abs())
        if peak < floor or not islands.flatten()[top]:
            return image, False
        half = min(raster.side, _CLEAN_HALF_SIDE)
        beam = self.store.image(raster._replace(side=2 * half + 1), "beam")[0]
        image, depth = image.clone(), max(_CYCLE_DEPTH * peak, _CLEAN_SIGMAS * noise)
        # Only pixels that are bright now can be chosen, which spares a search of the whole image at every step.
        bright = (image.abs() > depth).flatten().nonzero()[:, 0]
        for _ in range(_CLEAN_STEPS):
            values, inside = image.flatten()[bright], islands.flatten()[bright]
            best = int((values.abs() * inside).argmax())
            value = float(values[best])
            if abs(value) < max(depth, 0.5 * float((values * ~inside).max())):
                break
            row, column = divmod(int(bright[best]), raster.side)
            if value > 2 * _CLEAN_SIGMAS * noise and self.pixels[row, column] == 0:
                for mask in (islands, self._extended):
                    self._mark(mask, raster.cosines(torch.tensor([row, column])))
            self.pixels[row, column] += _LOOP_GAIN * value
            top, left = max(row - half, 0), max(column - half, 0)
            window = image[top : row + half + 1, left : column + half + 1]
            window -= (
                _LOOP_GAIN * value * beam[top - row + half :, left - column + half :][: len(window), : window.shape[1]]
            )
        self._predict()
        return image, True

    def _predict(self) -> None:
        """Store the pixels' visibilities, on the baselines that they hold."""
        store, raster = self.store, self.light.raster
        for batch in store.batches():
            uvw = torch.cat([item.uvw for item in batch.values()])
            wanted = store.within(uvw, raster.reach)
            model = to_visibilities(raster, uvw, store.frequencies, self.pixels.to(store.device), wanted)
            parts = model.split([len(item.uvw) for item in batch.values()])
            for (index, item), part in zip(batch.items(), parts, strict=True):
                store[index] = item._replace(steady=part.clone())

    def _add(self, image: Tensor, floor: float, depth: float, room: int) -> Points:
        """The sources, with those peaks that are not the sidelobes of higher ones."""
        light = self.light
        lowest = max(floor * light.lowered(10.0) / 10 / math.sqrt(light.share) / 1.1, depth)
        places, heights = local_maxima(image.masked_fill(self._islands(), 0), lowest, _CANDIDATES)
        cosines, found, fluxes = light.raster.cosines(places), [], []
        lowest = max(lowest / light.response, depth) if light.share > ALL_BASELINES else lowest
        for index in self._independent(cosines, heights, lowest)[:room]:
            place, flux = cosines[index], float(heights[index])
            if light.share < ALL_BASELINES:
                every, height = max(int((flux / self.noise / _AMPLE) ** 2), 1), flux
                # A source that these steps do not show at its mean flux is variable, and needs them all.
                for stride in dict.fromkeys((every, 1)):
                    place, flux, _ = locate(self.store, range(0, len(self.store), stride), cosines[index], light)
                    if flux > 0.7 * height:
                        break
                if flux < floor * math.sqrt(light.share):
                    continue
            found.append(place)
            fluxes.append(flux)
        if not found:
            return self.points
        return self.points.joined(torch.stack(found), cosines.new_tensor(fluxes).expand(len(self.store), -1))

    def _independent(self, cosines: Tensor, heights: Tensor, lowest: float) -> list[int]:
        """The peaks that explain the others, with their overlaps, and the known sources', taken from the sample."""
        if not len(heights):
            return []
        held = self.sample.uvw[:, :2].norm(dim=-1) <= self.light.raster.reach
        every = max(int(held.sum()) // 16384, 1)
        uvw, weight = self.sample.uvw[held][::every], self.sample.weight[held][::every]
        phase = (math.tau * (offsets(torch.cat([cosines, self.points.cosines])) @ uvw.T).frac()).float()
        design = (torch.stack([phase.cos(), phase.sin()], 1) * (weight / weight.sum()).sqrt().float()).flatten(1)
        return explaining((design @ design.T).double(), heights, lowest)
