"""The filter's run over one stretch of calibrated data, with sources that come and go."""

from collections.abc import Callable
from itertools import count, islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.filters import ExtendedKalmanFilter
from torchkf.imaging.geometry import from_chart, to_chart
from torchkf.imaging.pipeline.conditioning import Conditioned
from torchkf.imaging.pipeline.options import Options
from torchkf.imaging.pipeline.systematics import Systematics, most_likely_noise
from torchkf.imaging.pipeline.transients import Change, TransientSearch
from torchkf.imaging.sky.background import Background
from torchkf.imaging.sky.model import LiveMatrix, SkyChange, SkyObservation, snapshot
from torchkf.imaging.sky.peaks import PeakFinder
from torchkf.linalg import Dense
from torchkf.models import Gaussian, StateSpaceModel

Evolution = Callable[[StateSpaceModel, Tensor], StateSpaceModel]

SOURCE_THRESHOLD, MAX_STEADY_SOURCES, MAX_SOURCES = 5.0, 30, 100
# How well the direction of a source is known when it is found, in beams.
_FOUND_TO_BEAMS = 0.1
# A source is listed, and a transient one kept, while its power is this many times its uncertainty.
LISTED_SIGMAS = 3.0


class StepEstimate(NamedTuple):
    """The result of one step.

    ``directions`` (source, 3) are local; ``significance`` (source,) is positive for a source in outburst.
    """

    belief: Gaussian
    directions: Tensor
    fluxes: Tensor
    sigmas: Tensor
    significance: Tensor
    residual: Tensor


class SkyTracker:
    """Holds the belief between steps.

    Args:
        data: the stretch, of which the reference matrix gives the first sources and the background's prior.
        finder: for the array.
        background: on the device of the filter.
        reference_turn: (3, 3), from the state's frame to the local one at the reference time.
        evolution: replaces the dynamics of the given entries of a model, for a trained checkpoint.
    """

    def __init__(
        self,
        data: Conditioned,
        finder: PeakFinder,
        background: Background,
        reference_turn: Tensor,
        options: Options,
        evolution: Evolution | None = None,
    ) -> None:
        self.data, self.finder, self.options, self.evolution = data, finder, options, evolution
        self.device, self.observation = background.directions.device, SkyObservation(background)
        found = finder.find(data.reference, threshold=SOURCE_THRESHOLD, limit=MAX_STEADY_SOURCES)
        misfit = data.reference - finder.model(found.directions, found.fluxes)
        self.point_share = 1 - float(finder.masked(misfit).norm() / finder.masked(data.reference).norm()) ** 2
        thermal = float(data.reference.diagonal().real.nanmean()) ** 2 / data.samples
        prior = background.prior(misfit, finder.positions, thermal / 10)
        noise = (thermal / max(float(finder.weights(misfit).sum()), 1)) ** 0.5
        self.watch = TransientSearch(finder, misfit, threshold=options.threshold, noise=noise)
        self.change = SkyChange(
            prior,
            variability=options.variability,
            wander=options.wander * finder.resolution,
            faint=SOURCE_THRESHOLD * max(found.scatter, noise),
        )
        self.belief = Gaussian.of(prior.new_zeros(len(prior)), Dense(prior))
        # For each source: whether it came as a transient, its serial number, and its power before its outburst.
        self.transient: list[bool] = []
        self.tracks: list[int] = []
        self._births = count()
        self.quiet_flux: list[float | None] = []
        self._append(found.directions @ reference_turn, found.fluxes, transient=False)
        self.systematics = self._measure_systematics(reference_turn)

    def _measure_systematics(self, turn: Tensor) -> Systematics:
        """What the reference matrix holds beyond any sky and its own noise."""
        y, factor, state = self._snapshot(self.data.reference, turn, self.data.samples), 0.0, self.belief.mean
        if y is not None:
            factor, state = most_likely_noise(self.belief, self.observation.information(state, y))
        variance = max(factor - 1 / self.data.reference_steps, 0.0)
        return Systematics(variance, self.data.reference - self.expected(state, turn))

    def _snapshot(self, covariance: Tensor, turn: Tensor, samples: float) -> LiveMatrix | None:
        positions = (self.finder.positions @ turn).to(self.device)
        return snapshot(covariance.to(self.device), positions, samples, autocorrelations=self.data.autocorrelations)

    def expected(self, state: Tensor, turn: Tensor) -> Tensor:
        """The covariance (antenna, antenna) of a state, or of its background alone."""
        return self.observation(state, (self.finder.positions @ turn).to(self.device)).cpu()

    def step(self, covariance: Tensor, turn: Tensor, dt: float | None) -> StepEstimate | None:
        """Filter a matrix taken ``dt`` seconds after the last one that was used. None if it holds too few data."""
        corrected = covariance if dt is None else self.systematics.corrected(covariance)
        y = self._snapshot(corrected, turn, self.data.samples / (1 + self.systematics.variance))
        if y is None:
            return None
        self._drop_faded()
        if dt is not None:
            self.belief = self.filter.predict(self.belief, dt=dt)
        sources = self.observation.sources(self.belief.mean).cpu()
        changes = self.watch.scan(
            covariance,
            self.expected(self.belief.mean, turn),
            from_chart(sources[:, 1:])[0] @ turn.T,
            self.change.flux_variance(sources[:, 0], dt or 1.0),
        )
        onsets = {self._admit(change, turn): change.significance for change in changes}
        self.belief = self.filter.update(self.belief, y)
        residual = covariance - self.expected(self.belief.mean, turn)
        self.watch.learn(residual, disturbed=bool(changes))
        self.systematics.follow(residual)
        return self._estimate(turn, onsets, residual)

    def _estimate(self, turn: Tensor, onsets: dict[int | None, float], residual: Tensor) -> StepEstimate:
        sources = self.observation.sources(self.belief.mean).cpu()
        sigmas = self.observation.sources(self.belief.variance)[:, 0].sqrt().cpu()
        significance = [self._outburst(k, flux, onsets.get(k, 0)) for k, flux in enumerate(sources[:, 0].tolist())]
        directions = from_chart(sources[:, 1:])[0] @ turn.T
        # A flat array cannot tell a source just below the horizon from its mirror image.
        directions[:, 2].abs_()
        return StepEstimate(self.belief, directions, sources[:, 0], sigmas, torch.tensor(significance), residual)

    def _admit(self, change: Change, turn: Tensor) -> int | None:
        """Move the prediction to a change and widen it there; return the source's index, if there is room for it."""
        direction, index = change.direction @ turn, change.source
        if index is None:
            if len(self.transient) == MAX_SOURCES or change.flux <= 0:
                return None
            self._append(direction[None], direction.new_tensor([change.flux]), transient=True)
            return len(self.transient) - 1
        mean, cov = self.belief.mean.clone(), self.belief.cov.clone()
        source, variance = self.observation.sources(mean)[index], self.observation.sources(cov.diagonal())[index]
        before = max(float(source[0]), 0)
        source[0] += change.flux
        variance[0] += change.flux**2
        if change.flux > 0:
            source[1:] += (to_chart(direction).to(self.device) - source[1:]) * change.flux / (before + change.flux)
            variance[1:] += (_FOUND_TO_BEAMS * self.finder.resolution) ** 2
            self.quiet_flux[index] = before if self.quiet_flux[index] is None else self.quiet_flux[index]
        self.belief = Gaussian.of(mean, Dense(cov), memory=self.belief.memory)
        return index

    def _outburst(self, index: int, flux: float, onset: float) -> float:
        """The significance of a source's excess over its quiet power, or 0 when the outburst is over."""
        quiet = self.quiet_flux[index]
        if quiet is None:
            return 0.0
        excess = (flux - quiet) / max(self.watch.scatter, 2 * self.options.variability * quiet)
        if excess > self.options.threshold or (onset > 0 and excess > self.options.threshold / 2):
            return max(excess, onset)
        self.quiet_flux[index] = 0.0 if self.transient[index] else None
        return 0.0

    def _append(self, directions: Tensor, fluxes: Tensor, *, transient: bool) -> None:
        mean = torch.cat([fluxes[:, None], to_chart(directions)], 1).to(self.device)
        deviation = torch.full_like(mean, _FOUND_TO_BEAMS * self.finder.resolution)
        # The same data gave these powers, so the prior on them must be too wide to count them twice.
        deviation[:, 0] = 3 * mean[:, 0]
        self.tracks += islice(self._births, len(mean))
        self.transient += [transient] * len(mean)
        self.quiet_flux += [0.0 if transient else None] * len(mean)
        self._resize(
            torch.cat([self.belief.mean, mean.flatten()]),
            torch.block_diag(self.belief.cov, deviation.flatten().square().diag()),
        )

    def _drop_faded(self) -> None:
        """Take out of the state the sources that came as transients and are lost in the noise again."""
        fluxes = self.observation.sources(self.belief.mean)[:, 0]
        sigmas = self.observation.sources(self.belief.variance)[:, 0].sqrt()
        floor = (LISTED_SIGMAS * sigmas).clamp(min=self.watch.scatter)
        keep = [bright or not new for bright, new in zip((fluxes > floor).tolist(), self.transient, strict=True)]
        if all(keep):
            return
        self.transient = [value for value, kept in zip(self.transient, keep, strict=True) if kept]
        self.tracks = [value for value, kept in zip(self.tracks, keep, strict=True) if kept]
        self.quiet_flux = [value for value, kept in zip(self.quiet_flux, keep, strict=True) if kept]
        entries = torch.ones_like(self.belief.mean, dtype=torch.bool)
        self.observation.sources(entries)[:] = torch.tensor(keep, device=self.device)[:, None]
        self._resize(self.belief.mean[entries], self.belief.cov[entries][:, entries])

    def _resize(self, mean: Tensor, cov: Tensor) -> None:
        """Take on a state with other sources. A trained evolution starts its memory anew."""
        self.belief = Gaussian.of(mean, Dense(cov))
        model = StateSpaceModel(1.0, self.observation, self.change)
        if self.evolution is not None:
            size, entries = self.observation.background.size, torch.arange(len(mean), device=self.device)
            model = self.evolution(model, torch.cat([entries[:size], entries[size::3]]))
        self.filter = ExtendedKalmanFilter(model)
