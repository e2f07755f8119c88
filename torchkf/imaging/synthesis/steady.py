"""The sky that all the steps show together: point sources, and pixels for whatever is not a point.

Each cycle images the residuals. What is left around known sources goes into the pixels, by Högbom's CLEAN; peaks
elsewhere become point sources. Then all the sources are fitted to the visibilities again, and the weights renewed.
When the image stops getting quieter and is still too noisy, the sky around the field is searched too.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchkf.imaging.curves.blending import Fluxes
from torchkf.imaging.synthesis.blanks import Blanks
from torchkf.imaging.synthesis.errors import gain_errors, gain_variances, step_variance
from torchkf.imaging.synthesis.field import Raster
from torchkf.imaging.synthesis.gridding import to_visibilities
from torchkf.imaging.synthesis.peaks import (
    ABOVE_HOLES,
    ALL_BASELINES,
    DISTURBED,
    Searchlight,
    explaining,
    local_maxima,
    locate,
    overlaps,
    pinpoint,
    scatter,
    searchlight,
)
from torchkf.imaging.synthesis.points import COLLINEAR, Fitted, PointFitter, Points
from torchkf.imaging.synthesis.store import Store
from torchkf.imaging.synthesis.surroundings import Surroundings
from torchkf.imaging.synthesis.weights import Weigher

_MAX_CYCLES, _CANDIDATES = 18, 300
# A cycle goes down to this share of the highest peak, since sidelobes are known only roughly in the image.
_CYCLE_DEPTH, _ABOVE_SIDELOBES = 0.2, 3.5
# Within this many beams of what is known, emission goes into the pixels.
_ISLAND_BEAMS = 1.3
_LOOP_GAIN, _CLEAN_STEPS, _CLEAN_SIGMAS, _CLEAN_HALF_SIDE = 0.2, 2000, 3.0, 128
_SKIRT_SIGMAS = 0.7
# The sky around the field is left alone once this many looks have failed to lower the scatter to this share.
_IDLE_LOOKS, _WORTHWHILE = 3, 0.95
# An image under this share of its thermal noise shows that the weights were measured on a worse fit.
_STALE = 0.93


class SkyFit:
    """The state of the fit. The store always holds the residuals of ``fitted`` and ``pixels``."""

    def __init__(self, store: Store, output: Raster) -> None:
        self.store, self.fitter, self.weigher = store, PointFitter(store), Weigher(store)
        self._reweigh()
        self.light: Searchlight = searchlight(output, self.sample)
        self.surroundings = Surroundings(store, self.light, self.sample)
        self.pixels = torch.zeros(self.light.raster.side, self.light.raster.side)
        self.fitted: Fitted = self.fitter.fit(self.fitter.empty(), self.sample, 0)
        self.on_sky, self.full = self.light.raster.on_sky, False
        self._extended, self._idle_looks = torch.zeros_like(self.on_sky), 0
        self._image: tuple[Tensor, float] | None = None

    @property
    def points(self) -> Points:
        return self.fitted.points

    @property
    def outside(self) -> Tensor:
        """(source,), true beyond the field. Those sources are only there to be subtracted."""
        return self.surroundings.hold(self.points.cosines)

    def residual(self) -> tuple[Tensor, float]:
        """The residual image on the search's pixels, and its thermal noise."""
        self._image = self._image or self.store.image(self.light.raster)
        return self._image

    def refit(self, points: Points, passes: int = 3, *, reweigh: bool = True) -> None:
        """Fit these sources; with ``reweigh``, on weights that are measured on what a first fit leaves."""
        points = points._replace(cosines=self._nearest_twins(points.cosines))
        if reweigh:
            points = self.fitter.fit(points, self.sample, 1).points
            self._reweigh()
        self.fitted, self._image = self.fitter.fit(points, self.sample, passes), None

    def _nearest_twins(self, cosines: Tensor) -> Tensor:
        """Baselines on a line cannot tell the places across it apart. Of those, the nearest to the centre is taken."""
        uv, weight = self.sample.uvw[:, :2], self.sample.weight
        values, vectors = torch.linalg.eigh((uv.T * weight) @ uv)
        if values[0] > COLLINEAR * values[1]:
            return cosines
        return cosines - (cosines @ vectors[:, 0] * ~self.surroundings.hold(cosines))[:, None] * vectors[:, 0]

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
        self,
        steady: float,
        flash: float,
        factors: Tensor | None = None,
        floor: float = 0.0,
        blanks: Blanks | None = None,
    ) -> bool:
        """Drop the sources that ran into a brighter one, or that reach neither threshold.

        ``steady`` is for the mean flux, which must also pass ``floor``, and ``flash`` for the best run of steps.
        ``factors`` (step,) are on the thermal noise, and the ``blanks`` hold the errors that a run of steps shares.
        Returns whether any was dropped.
        """
        factors = torch.ones(len(self.store)).double() if factors is None else factors
        score, best = self._scores(factors, blanks.drift if blanks else 0.0)
        if blanks:
            fluxes = self.fitted.fluxes
            seen = fluxes.level > max(steady * self.noise * float(factors.median()), floor)
            best = best * (seen | blanks.passed(fluxes.measured, 3 * fluxes.variance.sqrt()))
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

    def noise_of(self, steps: Sequence[int]) -> float:
        """That of its mean flux over these steps."""
        return max(float(self._step_weights[list(steps)].sum()), 1e-300) ** -0.5

    def inflation(self, steps: Sequence[int] | None = None) -> float:
        """The thermal noise of these steps, or of all, over the receivers' own; 1 if that is not known.

        The measured weights take for noise whatever the model lacks.
        """
        steps = range(len(self.store)) if steps is None else steps
        precision, count = map(sum, zip(*(self.store.receiver_noise[step] for step in steps), strict=True))
        # Few baselines tell the receivers' noise poorly, so this is three standard deviations on the low side.
        return self.noise_of(steps) * math.sqrt(precision) * math.exp(-2 / math.sqrt(count)) if count else 1.0

    def disturbance(self) -> float:
        """The scatter of the residual image over what the receivers' noise would give it."""
        image, thermal = self.residual()
        return scatter(image, self.on_sky) / thermal * max(self.inflation(), 1)

    def _reweigh(self) -> None:
        self.weigher.reweigh()
        self.sample = self.store.sample()
        self._step_weights = self.sample.step.bincount(self.sample.weight, len(self.store))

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

    def sort(self) -> None:
        """Order the sources by their mean flux, those in the field first."""
        points, fluxes, sigmas = self.fitted
        order = fluxes.level.argsort(descending=True)
        order = order[self.outside[order].int().argsort(stable=True)]
        self.fitted = Fitted(points.select(order), Fluxes(*(part[:, order] for part in fluxes)), sigmas[order])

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
            noise = max(scatter(image, self.on_sky), thermal)
            # While the image is still getting quieter, its scatter is the sidelobes of what is yet to be found.
            clearing, slowly, before = 1.5 * thermal < noise < 0.9 * before, noise > before / 2, noise
            if slowly and self._look_outside(threshold, flash):
                before = math.inf
            elif not (
                self._cycle(threshold, flash, limit + int(self.outside.sum()), noise, clearing=clearing)
                or (not slowly and self._look_outside(threshold, flash))
                or self._renew_weights()
            ):
                return

    def _renew_weights(self) -> bool:
        """Measure the weights again if the fit has improved since. Returns whether the noise fell much."""
        image, thermal = self.residual()
        if scatter(image, self.on_sky) > _STALE * thermal:
            return False
        self.refit(self.points)
        return DISTURBED * self.residual()[1] < thermal

    def _cycle(self, threshold: float, flash: float, limit: int, noise: float, *, clearing: bool) -> bool:
        """Take in what the residual image shows above its ``noise``. Returns whether there may be more."""
        (image, thermal), count = self.residual(), self.points.size
        peak, holes = float(image.abs().max()), 0.0 if clearing else ABOVE_HOLES * self.deepest_hole()
        floor = max(threshold * thermal, _ABOVE_SIDELOBES * noise) if clearing else max(threshold * noise, holes)
        faintest = min(threshold, _CLEAN_SIGMAS + 1.5) if self.pixels.any() else threshold
        least, quiet = (floor, max(noise / 2, thermal)) if clearing else (max(faintest * noise, holes), noise)
        image, cleaned = self._clean(image, least, quiet, everywhere=count >= limit)
        points = self._add(image, floor, _CYCLE_DEPTH * peak, limit - count) if count < limit else self.points
        self.full = points.size >= limit
        if points.size == count and not cleaned:
            return False
        self.refit(points)
        self._prune_roughly(threshold, flash)
        # Once the sources that are added mostly fail, the rest is not sky.
        return cleaned or self.points.size - count > (points.size - count) // 4

    def _prune_roughly(self, threshold: float, flash: float) -> None:
        self.prune(0.9 * threshold * min(math.sqrt(self.light.share) / self.light.response, 1), flash)

    def _look_outside(self, threshold: float, flash: float) -> bool:
        """Take in the sources around the field, if it is too noisy. Returns whether there were any."""
        count, before = int(self.outside.sum()), self.disturbance()
        quiet = before < DISTURBED and any(noise.baselines for noise in self.store.receiver_noise)
        if quiet or self._idle_looks >= _IDLE_LOOKS:
            return False
        cosines, fluxes = self.surroundings.find(range(len(self.store)), self.points.cosines, threshold)
        if not len(fluxes):
            return False
        self.refit(self.points.joined(cosines, fluxes.expand(len(self.store), -1)))
        if self.fitted.fluxes.level[-len(fluxes) :].max() > self.pixels.abs().sum() > 0:
            # The pixels may hold nothing but sidelobes.
            self.pixels.zero_()
            self._extended.zero_()
            self._predict()
            self.refit(self.points)
        self._prune_roughly(threshold, flash)
        self._idle_looks += self.disturbance() > _WORTHWHILE * before
        return int(self.outside.sum()) > count

    def deepest_hole(self) -> float:
        """How far the residual falls below zero away from the known emission."""
        return -float(self.residual()[0].masked_fill(self.islands(), 0).min())

    def islands(self, more: Tensor | None = None) -> Tensor:
        """The pixels near a source, a bright pixel of the model, or ``more`` places (source, 2)."""
        islands = self._extended.clone()
        for cosines in self.points.cosines if more is None else torch.cat([self.points.cosines, more]):
            self._mark(islands, cosines)
        return islands

    def _mark(self, islands: Tensor, cosines: Tensor) -> None:
        where, beam = self.light.core.stamp(self.light.raster, cosines, _ISLAND_BEAMS)
        islands[where] |= beam > 0.5 ** (4 * _ISLAND_BEAMS**2)

    def _clean(self, image: Tensor, floor: float, noise: float, *, everywhere: bool) -> tuple[Tensor, bool]:
        """Move the islands' emission into the pixels while it is the brightest. Returns the image that is left."""
        islands = self.on_sky.clone() if everywhere else self.islands()
        top = int(image.abs().argmax())
        peak = float(image.flatten()[top].abs())
        if peak < floor or not islands.flatten()[top]:
            return image, False
        return self._hogbom(image, islands, max(_CYCLE_DEPTH * peak, _CLEAN_SIGMAS * noise), noise), True

    def deepen(self) -> None:
        """Take in the faint skirts of extended emission, which are under the noise but add up in their sidelobes."""
        if self._extended.any():
            image, thermal = self.residual()
            noise = max(scatter(image, self.on_sky), thermal)
            self._hogbom(image * self._extended, self._extended.clone(), _SKIRT_SIGMAS * noise, math.inf)
            self.refit(self.points, reweigh=False)

    def _hogbom(self, image: Tensor, islands: Tensor, depth: float, noise: float) -> Tensor:
        """Clean the ``islands`` down to ``depth``, and let them grow around what is far above the ``noise``."""
        raster, image = self.light.raster, image.clone()
        half = min(raster.side, _CLEAN_HALF_SIDE)
        beam = self.store.image(raster._replace(side=2 * half + 1), "beam")[0]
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
        return image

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
        places, heights = local_maxima(image.masked_fill(self.islands(), 0), lowest, _CANDIDATES)
        cosines, found, fluxes = light.raster.cosines(places), [], []
        lowest = max(lowest / light.response, depth) if light.share > ALL_BASELINES else lowest
        if not len(heights):
            return self.points
        beams = overlaps(self.sample, light.raster.reach, torch.cat([cosines, self.points.cosines]))
        for index in explaining(beams, heights, lowest)[:room]:
            place, flux = cosines[index], float(heights[index])
            if light.share < ALL_BASELINES:
                place, flux = pinpoint(self.store, range(len(self.store)), place, light, flux, self.noise)
                if flux < floor * math.sqrt(light.share):
                    continue
            found.append(place)
            fluxes.append(flux)
        if not found:
            return self.points
        return self.points.joined(torch.stack(found), cosines.new_tensor(fluxes).expand(len(self.store), -1))
