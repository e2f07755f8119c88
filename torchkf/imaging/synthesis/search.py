"""New sources in the innovations: each step's residual image, less the mean of all, and sums over runs of steps."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchkf.imaging.synthesis.errors import gain_errors, gain_variances
from torchkf.imaging.synthesis.peaks import local_maxima, locate, scatter
from torchkf.imaging.synthesis.points import fringes, offsets, row_chunks
from torchkf.imaging.synthesis.steady import ABOVE_HOLES, SkyFit

# Each length of run is this many times the last, so there are a third more runs than steps.
_RUN_FACTOR = 4
IMAGES_A_STEP = _RUN_FACTOR / (_RUN_FACTOR - 1)
_NEW_IN_A_RUN, _CANDIDATES = 6, 4
_SAME_SOURCE_BEAMS = 0.7
# The images only point to candidates, whose fluxes are then summed exactly.
_ACCURACY = 3e-3


class Search:
    """One pass over the steps, which spoils the stored residuals if it finds anything.

    Attributes:
        cosines: (found, 2), the new sources.
        fluxes: (step, found), rough.
        noise: (step,), the scatter of each innovation's image over its thermal noise; NaN if there is none.
        runs: For each length of run, that scatter and the thermal noise of its mean.
    """

    def __init__(self, sky: SkyFit, threshold: float, limit: int) -> None:
        self.sky, self.store, self.light, self.threshold, self.limit = sky, sky.store, sky.light, threshold, limit
        self.mean, thermal = sky.residual()
        self.total, self.gains = thermal**-2, gain_errors(self.store, torch.ones(len(self.store)).double())
        self.cosines, self.fluxes = sky.points.cosines[:0], sky.points.fluxes[:, :0]
        self.noise = torch.full((len(self.store),), torch.nan, dtype=torch.float64)
        self.runs: dict[int, list[tuple[float, float]]] = {}

    def drift(self, factor: float, beams: float) -> float:
        """The rms of slow changes all over the image, beyond ``factor`` times the thermal noise.

        Sidelobes of what the model lacks make them, as the baselines turn. ``beams`` is the number in the image.
        """
        drifts = [0.0]
        for length, runs in self.runs.items():
            noise, thermal = torch.tensor(runs).median(0).values.tolist()
            if length > 1 and noise > factor * (1.03 + 4 / math.sqrt(beams * len(runs))):
                drifts.append(thermal * math.sqrt(noise**2 - factor**2))
        return max(drifts)

    def run(self) -> Iterator[None]:
        """Yields after every step."""
        count, lengths = len(self.store), [1]
        while lengths[-1] * _RUN_FACTOR <= count / 2:
            lengths.append(lengths[-1] * _RUN_FACTOR)
        sums = [(torch.zeros_like(self.mean), 0.0) for _ in lengths]
        for step in range(count):
            self._take_out(range(step, step + 1))
            image, weight = self._summed(range(step, step + 1))
            for level, length in enumerate(lengths):
                if level:
                    image, weight = sums[level] = sums[level][0] + image, sums[level][1] + weight
                    if (step + 1) % length and step + 1 < count:
                        break
                    sums[level] = torch.zeros_like(image), 0.0
                if 0 < weight < 0.999 * self.total:
                    image = self._examine(range(step - step % length, step + 1), image, weight)
            yield

    def _summed(self, steps: range) -> tuple[Tensor, float]:
        batches = self.store.batches(steps)
        parts = [self.store.summed(self.light.raster, list(batch.values()), accuracy=_ACCURACY) for batch in batches]
        return torch.stack([image for image, _ in parts]).sum(0), sum(weight for _, weight in parts)

    def _innovation(self, image: Tensor, weight: float) -> Tensor:
        """In units of its thermal noise."""
        return (image - weight * self.mean).mul_(self.sky.on_sky).div_(math.sqrt(weight * (1 - weight / self.total)))

    def _examine(self, steps: range, image: Tensor, weight: float) -> Tensor:
        """Take in the sources that this run shows, and return its summed image without them."""
        for _ in range(_NEW_IN_A_RUN):
            innovation = self._innovation(image, weight)
            noise = scatter(innovation, self.sky.on_sky)
            if len(steps) == 1:
                self.noise[steps[0]] = noise
            if len(self.cosines) >= self.limit or (found := self._strongest(steps, innovation)) is None:
                break
            place, score, height = found
            kept = {step: self.store[step] for step in steps} if len(steps) <= _RUN_FACTOR**2 else {}
            before = self.cosines, self.fluxes.clone()
            # A source's own sidelobes are part of the scatter, so it is judged on the image without it.
            if not kept and score < self.threshold * noise:
                break
            self.cosines = torch.cat([self.cosines, place[None]])
            self.fluxes = torch.cat([self.fluxes, self.fluxes.new_zeros(len(self.fluxes), 1)], 1)
            self._take_out(steps)
            without = self._summed(steps)[0]
            left = self._innovation(without, weight)
            noise = scatter(left, self.sky.on_sky)
            plain = score > self.threshold * max(noise, 1) and (
                noise < 1.1 or height > -ABOVE_HOLES * float(left.min())
            )
            if kept and not plain:
                self.cosines, self.fluxes = before
                for step, item in kept.items():
                    self.store[step] = item
                break
            image = without
        self.runs.setdefault(len(steps), []).append((noise, weight**-0.5))
        return image

    def _strongest(self, steps: range, innovation: Tensor) -> tuple[Tensor, float, float] | None:
        """The best new peak above the threshold on all baselines: its place, score, and height in the image."""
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
            scattered = float(gain_variances(self.store, steps, place[None], self.gains)[0].mean())
            # Gain errors may last through the run, so they are not taken to average down.
            score = flux / math.sqrt(sigma**2 + scattered)
            if score > self.threshold:
                return place, score, float(heights[index])
        return None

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
