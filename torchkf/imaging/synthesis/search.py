"""New sources in the innovations: each step's residual image, less the mean of all, and sums over runs of steps."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.imaging.synthesis.blanks import Run
from torchkf.imaging.synthesis.errors import gain_errors, gain_variances
from torchkf.imaging.synthesis.peaks import ABOVE_HOLES, DISTURBED, ROUGH_ACCURACY, local_maxima, locate, scatter
from torchkf.imaging.synthesis.points import fringes, offsets, row_chunks
from torchkf.imaging.synthesis.steady import SkyFit

# Each length of run is this many times the last, so there are a third more runs than steps.
_RUN_FACTOR = 4
IMAGES_A_STEP = _RUN_FACTOR / (_RUN_FACTOR - 1)
_NEW_IN_A_RUN, _CANDIDATES = 6, 4
_SAME_SOURCE_BEAMS = 0.7
# An innovation with less scatter than this holds no sidelobes that could reach the threshold.
_QUIET = 1.05
# The sky around the field is searched for this many runs that are noisier than the others to no avail.
_FRUITLESS_LOOKS, _NOISIER = 6, 1.3


class _Peak(NamedTuple):
    """``score`` is the significance on all the baselines, and ``height`` that in the image."""

    place: Tensor
    flux: float
    score: float
    height: float


class Search:
    """One pass over the steps, which spoils the stored residuals if it finds anything.

    Attributes:
        cosines: (found, 2), the new sources.
        fluxes: (step, found), rough.
        noise: (step,), the scatter of each innovation's image over its thermal noise; NaN if there is none.
        runs: What was left in the runs of each length.
    """

    def __init__(self, sky: SkyFit, threshold: float, limit: int) -> None:
        self.sky, self.store, self.light, self.threshold, self.limit = sky, sky.store, sky.light, threshold, limit
        self.mean, thermal = sky.residual()
        self.total, self.gains = thermal**-2, gain_errors(self.store, torch.ones(len(self.store)).double())
        self.cosines, self.fluxes = sky.points.cosines[:0], sky.points.fluxes[:, :0]
        self.noise = torch.full((len(self.store),), torch.nan, dtype=torch.float64)
        self.runs: dict[int, list[Run]] = {1: []}
        while max(self.runs) * _RUN_FACTOR <= len(self.store) / 2:
            self.runs[max(self.runs) * _RUN_FACTOR] = []
        self._blank, self._looks = ~sky.islands(), _FRUITLESS_LOOKS
        self._usual = float(torch.tensor([sky.inflation([step]) for step in range(len(self.store))]).quantile(0.25))

    def run(self) -> Iterator[None]:
        """Yields after every step."""
        count = len(self.store)
        sums = [(torch.zeros_like(self.mean), 0.0) for _ in self.runs]
        for step in range(count):
            self._take_out(range(step, step + 1))
            image, weight = self._summed(range(step, step + 1))
            for level, length in enumerate(self.runs):
                if level:
                    image, weight = sums[level] = sums[level][0] + image, sums[level][1] + weight
                    if (step + 1) % length and step + 1 < count:
                        break
                    sums[level] = torch.zeros_like(image), 0.0
                if 0 < weight < 0.999 * self.total:
                    image, left = self._examine(range(step - step % length, step + 1), image, weight)
                    self.runs[length].append(left)
                    if not level:
                        self.noise[step] = left.scatter
            yield

    def _summed(self, steps: range) -> tuple[Tensor, float]:
        batches, raster = self.store.batches(steps), self.light.raster
        parts = [self.store.summed(raster, list(batch.values()), accuracy=ROUGH_ACCURACY) for batch in batches]
        return torch.stack([image for image, _ in parts]).sum(0), sum(weight for _, weight in parts)

    def _innovation(self, image: Tensor, weight: float) -> Tensor:
        """In units of its thermal noise."""
        return (image - weight * self.mean).mul_(self.sky.on_sky).div_(math.sqrt(weight * (1 - weight / self.total)))

    def _examine(self, steps: range, image: Tensor, weight: float) -> tuple[Tensor, Run]:
        """Take in the sources that this run shows. Returns its summed image without them, and what is left there."""
        innovation, inflation = self._innovation(image, weight), self.sky.inflation(steps)
        noise = scatter(innovation, self.sky.on_sky)
        for _ in range(min(_NEW_IN_A_RUN, self.limit - len(self.cosines))):
            if (found := self._cause(steps, self._strongest(steps, innovation), noise, inflation)) is None:
                break
            kept = {step: self.store[step] for step in steps} if len(steps) <= _RUN_FACTOR**2 else {}
            before = self.cosines, self.fluxes.clone()
            # A source's own sidelobes are part of the scatter, so it is judged on the image without it.
            if not kept and found.score < self.threshold * noise:
                break
            self.cosines = torch.cat([self.cosines, found.place[None]])
            self.fluxes = torch.cat([self.fluxes, self.fluxes.new_zeros(len(self.fluxes), 1)], 1)
            self._take_out(steps)
            without = self._summed(steps)[0]
            left = self._innovation(without, weight)
            rest = scatter(left, self.sky.on_sky)
            plain = found.score > self.threshold * max(rest, 1) and (
                rest * max(inflation, 1) < DISTURBED or found.height > -ABOVE_HOLES * float(left.min())
            )
            if kept and not plain:
                self.cosines, self.fluxes = before
                for step, item in kept.items():
                    self.store[step] = item
                break
            image, innovation, noise, self._blank = without, left, rest, ~self.sky.islands(self.cosines)
        extreme = float(innovation.abs().mul_(self._blank).max())
        return image, Run(steps, math.sqrt(1 / weight - 1 / self.total), noise, extreme, inflation)

    def _cause(self, steps: range, found: _Peak | None, noise: float, inflation: float) -> _Peak | None:
        """What disturbs a run: the peak that was found, or a brighter one outside the field."""
        if found is None:
            if not self._looks or noise * inflation < _NOISIER * max(self._usual, 1):
                return None
        elif noise * max(inflation, 1) < _QUIET:
            return found
        known = torch.cat([self.sky.points.cosines, self.cosines])
        places, fluxes = self.sky.surroundings.find(steps, known, self.threshold)
        if len(fluxes) and (found is None or fluxes[0] > found.flux):
            score = self._score(steps, places[0], float(fluxes[0]), self.sky.noise_of(steps))
            if score > self.threshold:
                return _Peak(places[0], float(fluxes[0]), score, score)
        self._looks -= found is None
        return found

    def _strongest(self, steps: range, innovation: Tensor) -> _Peak | None:
        """The best new peak above the threshold on all baselines."""
        raster, lowest = self.light.raster, self.light.lowered(self.threshold)
        if float(innovation.max()) < lowest:
            return None
        places, heights = local_maxima(innovation, lowest, 4 * _CANDIDATES)
        cosines = raster.cosines(places)
        known = torch.cat([self.sky.points.cosines, self.cosines])
        new = ~(self.light.core.apart(cosines, known) < _SAME_SOURCE_BEAMS).any(-1)
        for index in new.nonzero()[:_CANDIDATES, 0].tolist():
            place, flux, sigma = locate(self.store, steps, cosines[index], self.light)
            row, column = places[index].round().long().clamp(0, raster.side - 1).tolist()
            # The mean image's noise is that of fewer baselines, so only what stands out in it is taken off.
            steady = float(self.mean[row, column])
            flux -= steady * (steady > self.threshold * self.total**-0.5)
            if (score := self._score(steps, place, flux, sigma)) > self.threshold:
                return _Peak(place, flux, score, float(heights[index]))
        return None

    def _score(self, steps: range, place: Tensor, flux: float, sigma: float) -> float:
        # Gain errors may last through the run, so they are not taken to average down.
        scattered = float(gain_variances(self.store, steps, place[None], self.gains)[0].mean())
        return flux / math.sqrt(sigma**2 + scattered)

    def _take_out(self, steps: range) -> None:
        """Fit the new sources' fluxes at each step, and subtract them."""
        for step in steps if len(self.cosines) else ():
            item, count = self.store[step], len(self.cosines)
            paths = offsets(self.cosines).to(item.uvw) @ item.uvw.T
            gram, projection = torch.zeros(count, count).to(paths), torch.zeros(count).to(paths)
            for rows in row_chunks(item, count):
                responses = fringes(paths[:, rows], self.store.frequencies)
                weighted = (responses * item.weight[rows]).flatten(1)
                gram += weighted @ responses.flatten(1).T
                projection += weighted @ torch.view_as_real(item.residual[rows]).permute(2, 0, 1).flatten()
            fluxes = torch.linalg.solve(gram + (1e-4 * gram.diagonal() + 1e-300).diag(), projection)
            residual = item.residual.clone()
            for rows in row_chunks(item, count):
                responses = fringes(paths[:, rows], self.store.frequencies)
                residual[rows] -= torch.complex(*torch.tensordot(fluxes.float(), responses, 1))
            self.store[step] = item._replace(residual=residual)
            self.fluxes[step] += fluxes.cpu()
