"""Sudden changes of the sky, found in the filter's innovations."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.imaging.sky.peaks import PeakFinder

_MAX_NEW_SOURCES = 6
# Within this many beams a flare belongs to the known source.
_SAME_SOURCE_BEAMS = 0.35
# Imperfect gains and extended emitters put echoes of a change around it and, weaker, all over the image.
_HALO_BEAMS, _HALO_SHARE, _ECHO_SHARE = 3.0, 0.7, 0.1
# A source that moves or twinkles leaves up to this share of its power beside it.
_WOBBLE_SHARE = 0.1
# The misfit is averaged over about this many steps.
_MISFIT_MEMORY = 8


class Change(NamedTuple):
    """A jump of ``flux`` at ``direction`` (3,), in a known source or none; ``significance`` is in sigmas."""

    source: int | None
    direction: Tensor
    flux: float
    significance: float


class TransientSearch:
    """Scans each innovation for point sources.

    No model of a real array is exact, and what it misses returns in every innovation. That part is estimated from the
    residuals of earlier steps and taken out first; the noise is then measured on the innovation's own image.

    Args:
        finder: for the array.
        misfit: (antenna, antenna), the innovation that is expected at the first step.
        threshold: standard deviations.
        noise: the thermal noise of an image, below which the scatter is not believed.
    """

    def __init__(self, finder: PeakFinder, misfit: Tensor, *, threshold: float, noise: float) -> None:
        self.finder, self.misfit, self.threshold, self.noise = finder, misfit, threshold, noise
        self.scatter, self._learned = noise, 0

    def scan(self, covariance: Tensor, predicted: Tensor, directions: Tensor, variance: Tensor) -> list[Change]:
        """The changes beyond the ``variance`` (source,) that known sources may show, strongest first."""
        steady, known = predicted + self.misfit, len(directions)
        surprise = covariance - steady
        peaks = self.finder.find(surprise, threshold=self.threshold, limit=_MAX_NEW_SOURCES, known=directions)
        self.scatter = max(peaks.scatter, self.noise)
        # Close neighbours trade power, which makes each one's share noisier than the image.
        gram = self.finder.normal_equations(surprise, peaks.directions)[0]
        spread = self.scatter**2 * torch.linalg.inv(gram + 1e-9 * torch.eye(len(gram))).diagonal()
        spread[:known] += variance
        scores = peaks.fluxes / spread.sqrt()
        changes: list[Change] = []
        for index in peaks.fluxes.abs().argsort(descending=True).tolist():
            source = index if index < known else None
            change = Change(source, peaks.directions[index], float(peaks.fluxes[index]), float(scores[index]))
            if abs(change.significance) > self.threshold and not self._is_echo(change, changes, steady):
                changes.append(change)
        located = [self._located(change, changes, surprise, directions) for change in changes]
        return [change for change in located if change.flux * change.significance > 0]

    def learn(self, residual: Tensor, *, disturbed: bool) -> None:
        """Take in the residual (antenna, antenna) of an update, unless a change has ``disturbed`` it."""
        if self._learned == 0 or not disturbed:
            self._learned += 1
            blended = self.misfit + (residual - self.misfit) / min(self._learned, _MISFIT_MEMORY)
            either = residual.where(residual.isfinite(), self.misfit if self._learned > 1 else residual)
            self.misfit = blended.where(blended.isfinite(), either)

    def _is_echo(self, change: Change, stronger: list[Change], steady: Tensor) -> bool:
        if change.source is not None and change.flux < 0:
            return False
        here = change.direction[None]
        for other in stronger:
            near = self.finder.beams_apart(here, other.direction[None]) < _HALO_BEAMS
            if change.flux < (_HALO_SHARE if near else _ECHO_SHARE) * abs(other.flux):
                return True
        near = self.finder.beams_apart(here, self.finder.grid)[0] < _HALO_BEAMS
        return bool((change.flux < _WOBBLE_SHARE * self.finder.image(steady)[near]).any())

    def _located(self, change: Change, changes: list[Change], surprise: Tensor, directions: Tensor) -> Change:
        """Fit a rise's direction without its echoes, and see whether it is that of a known source."""
        if change.flux < 0:
            return change
        others = [other.direction[None] for other in changes if other is not change]
        fitted = self.finder.refine(surprise, torch.cat([*others, change.direction[None]]), first_free=len(others))
        flux, direction = float(self.finder.fluxes(surprise, fitted)[-1]), fitted[-1]
        apart = self.finder.beams_apart(direction[None], directions)[0]
        source = int(apart.argmin()) if (apart < _SAME_SOURCE_BEAMS).any() else None
        return Change(source, direction, flux, change.significance)
