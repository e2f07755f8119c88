"""Growing the locked set: each waiting station is searched for on its baselines to those already locked."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkf.linalg.covariance import Dense
from torchkf.models import Gaussian
from torchkf.radio.solver.evidence.sums import Sums, Tally
from torchkf.radio.solver.locking.aiming import TRIALS, UNCERTAIN, ScreenGradient
from torchkf.radio.solver.locking.fitting import Evaluation, Fitter, Outcome
from torchkf.radio.solver.locking.hypotheses import Choice, Hypotheses
from torchkf.radio.solver.locking.rates import RateSearch

DETECTION = 6.0  # the log odds against noise that lock a station
_SEEDS = 3
_FADING = 0.85  # of a waiting station's spectra from one step to the next
_PINNED = 1e-6


def widened(belief: Gaussian, variance: Tensor | np.ndarray, shift: Tensor | np.ndarray | float = 0.0) -> Gaussian:
    """The belief with ``variance`` (n,) added and its mean shifted."""
    cov = belief.cov.numpy().copy()
    cov.ravel()[:: len(cov) + 1] += np.asarray(variance)
    return Gaussian.of(torch.from_numpy(belief.mean.numpy() + np.asarray(shift)), Dense(torch.from_numpy(cov)))


@dataclass
class LockState:
    """The state of a step's acquisition.

    Attributes:
        prior: the prediction, with ``extra`` (n,) added for what the accepted hypotheses say has changed.
        outcome: the fit of the locked stations.
        new: (station,) those that have never been locked.
        stacked: the fading sums of the stations that were too weak to lock in earlier steps.
    """

    prior: Gaussian
    outcome: Outcome
    new: Tensor
    extra: Tensor
    stacked: dict[str, Tensor] = field(default_factory=dict)

    @property
    def locked(self) -> Tensor:
        """(station,) locked, and with data that tie it to another."""
        reading = self.outcome.reading
        return torch.from_numpy(reading.locked.numpy() & (reading.sums.table[Tally.COUNT] > 0))


class Attempt(NamedTuple):
    """Stations to search for, in ``stacked`` sums at the mean of ``belief``, and the log odds that they need."""

    stations: Tensor
    belief: Gaussian
    stacked: dict[str, Tensor]
    threshold: float


class Acquisition:
    """Locks the stations of one step or stack of steps. ``threshold`` is the log odds that it asks for."""

    def __init__(self, fitter: Fitter, hypotheses: Hypotheses, threshold: float, noise: float | None) -> None:
        self.fitter, self.hypotheses, self.threshold, self.noise = fitter, hypotheses, threshold, noise
        self.frame = fitter.snapshots[0].frame
        # Direction-dependent phases are predicted well only a little beyond the stations already locked.
        self.outward = any(term.locks_outward for term in fitter.problem.equation.terms)
        self.positions = self.frame.observation.positions.cpu()

    def run(self, hold: LockState) -> LockState:
        """Lock as many of the stations with data as can be detected."""
        present = hold.outcome.reading.sums[Tally.SEEN] > 0
        if hold.locked.any():
            return self._grow(hold, hold.locked, present)
        best = hold
        for seed in self._seeds(hold, present):
            alone = torch.arange(len(present), device=present.device) == seed
            grown = self._grow(self._seeded(hold, alone), alone, present)
            best = grown if grown.locked.sum() > best.locked.sum() else best
            if 2 * best.locked.sum() > present.sum():
                break
        return self._checked(best, hold, present) if best.locked.any() else hold

    def _seeds(self, hold: LockState, present: Tensor) -> list[int]:
        """Known stations first; then those with plenty of data, from the middle of the array or in its own order."""
        seen = hold.outcome.reading.sums[Tally.SEEN]
        order = torch.arange(len(seen)).to(seen)
        if self.outward:
            order = (self.positions - self.positions[present].median(0).values).norm(dim=-1).argsort().argsort()
        order = order + len(seen) * ((seen < seen.max() / 2) + 2.0 * hold.new - 1.0 * hold.outcome.reading.locked)
        return [index for index in order.argsort().tolist() if present[index]][:_SEEDS]

    def _seeded(self, hold: LockState, seed: Tensor) -> LockState:
        """The very first station defines the zero of every phase."""
        layout, prior = self.fitter.problem.layout, hold.prior
        if hold.new.all():
            variance = prior.variance.clone()
            for name, quantity in layout.quantities.items():
                if quantity.relative:
                    variance[layout.index[name][seed]] = _PINNED
            prior = Gaussian.from_variance(prior.mean, variance)
        outcome = Outcome(hold.outcome.reading, hold.outcome.noise, hold.outcome.information, prior)
        return LockState(prior, outcome, hold.new & ~seed, hold.extra, {})

    def _grow(self, hold: LockState, locked: Tensor, present: Tensor) -> LockState:
        stacked = hold.stacked
        while (present & ~locked).any():
            reading = self.fitter.read(
                hold.outcome.belief.mean, locked, hold.outcome.reading.levels, spectra="by group"
            )
            stacked, untried, found = (
                _with_earlier(reading.sums, hold.stacked),
                ~locked & reading.sums[Tally.KEPT].gt(0),
                None,
            )
            while found is None and len(batch := self._batch(untried, locked, hold.new, reading.sums)):
                attempt = self._prepared(Attempt(batch, hold.outcome.belief, stacked, self.threshold), reading)
                found = self._detect(attempt, reading, hold.new)
                untried = untried.index_fill(0, attempt.stations, False)
            if found is None and len(self.fitter.snapshots) >= RateSearch.FEWEST_STEPS and self.hypotheses.searches:
                found, attempt, reading = self._with_rates(hold, reading)
            if found is None:
                # The last fit was cut short in the hope of more stations.
                if hold.locked.any():
                    hold.outcome = self.fitter.converge(hold.prior, hold.outcome.reading, self.noise, passes=40)
                break
            locked = locked.index_fill(0, found[0], True)
            hold = self._admit(hold, attempt.belief, *found, replace(reading, locked=locked))
        keep = (present & ~locked).double()
        faded = {name: _FADING * torch.einsum("s,s...->s...", keep, sums) for name, sums in stacked.items()}
        return replace(hold, stacked=faded if keep.any() else {})

    def _with_rates(
        self, hold: LockState, reading: Evaluation
    ) -> tuple[tuple[Tensor, Choice | None] | None, Attempt, Evaluation]:
        """Try the waiting stations again, each with the fringe rate at which its steps add up best."""
        fitter, rates = self.fitter, RateSearch(self.fitter, self.hypotheses)
        before, waiting = fitter.drift, ~reading.locked & reading.sums[Tally.KEPT].gt(0)
        stations = waiting.nonzero()[:, 0]
        fitter.drift = rates.drift(reading, stations)
        turned = fitter.read(reading.state, reading.locked, reading.levels, spectra="by group")
        attempt = Attempt(stations, hold.outcome.belief, _with_earlier(turned.sums, {}), self.threshold + rates.trials)
        found = self._detect(attempt, turned, hold.new) if len(stations) else None
        if found is None:
            fitter.drift = before
            return None, attempt, reading
        # The others keep a rate of zero, for their next try.
        fitter.drift = fitter.drift * ~waiting.index_fill(0, found[0], False)[fitter.problem.layout.station]
        return found, attempt, turned

    def _prepared(self, attempt: Attempt, reading: Evaluation) -> Attempt:
        """The attempt for the stations above which the screen is known, or else for the first, with a guess of it."""
        if self.hypotheses.screen is None or self.fitter.problem.engine.patches > 1:
            return attempt
        aim = ScreenGradient(self.hypotheses, self.frame, attempt.belief, reading.locked)
        if (sure := aim.spread[attempt.stations, 0] < UNCERTAIN).any():
            return attempt._replace(stations=attempt.stations[sure])
        station = int(attempt.stations[0])
        sums = self.fitter.read(reading.state, reading.locked, reading.levels, spectra="by direction").sums
        assert sums.spectra is not None
        noise = float(sums[Tally.MISFIT][station] / sums[Tally.KEPT][station])
        belief = aim.at(station, sums.spectra[station].unflatten(0, (len(self.frame.directions), -1)), noise / 2)
        sums = self.fitter.read(belief.mean, reading.locked, reading.levels, spectra="by group").sums
        return Attempt(attempt.stations[:1], belief, _with_earlier(sums, {}), attempt.threshold + TRIALS)

    def _batch(self, waiting: Tensor, locked: Tensor, new: Tensor, sums: Sums) -> Tensor:
        """The stations to try next: few at first, since one baseline is weak evidence."""
        stations, count = waiting.nonzero()[:, 0], int(locked.sum())
        if not len(stations) or not (self.outward or (new & waiting).any()):
            return stations
        if not self.outward:
            return stations[(-sums[Tally.POWER][stations].float()).argsort(stable=True)][: 2 * count]
        distance, order = (self.positions[stations] - self.positions[locked].median(0).values).norm(dim=-1).sort()
        return stations[order][distance <= max(1.3 * float(distance[0]), 2e3)][: 2 * count]

    def _detect(self, attempt: Attempt, reading: Evaluation, new: Tensor) -> tuple[Tensor, Choice | None] | None:
        """The stations that are detected, and their peaks if there was anything to search for."""
        hypotheses, (stations, belief, stacked, threshold) = self.hypotheses, attempt
        if not hypotheses.searches:
            return stations, None
        count = stacked["count"][stations]
        peaks = hypotheses.search.find(
            stacked["spectra"][stations], stacked["power"][stations], count, reading.sums.floor
        )
        rows = hypotheses.rows(self.frame)
        choice = hypotheses.choose(
            peaks, rows[stations] - rows[reading.locked].mean(0), stations, new[stations], belief
        )
        # A handful of data cannot prove a detection. The verdict on the whole run will judge these.
        detected = (choice.odds > threshold) | (count < 2 * peaks.place.shape[-1] + 4)
        return (stations[detected], choice.select(detected)) if detected.any() else None

    def _admit(
        self, hold: LockState, belief: Gaussian, found: Tensor, choice: Choice | None, reading: Evaluation
    ) -> LockState:
        """Move the state to the stations' peaks, and fit again with their baselines."""
        start, extra, locked = belief.mean, torch.zeros_like(hold.extra), reading.locked
        if choice is not None:
            extra = choice.extra.sum(0)
            start = start + choice.move(widened(belief, extra).cov) + self.hypotheses.amplitude_move(choice, found)
        prior, final = widened(hold.prior, extra), not (reading.sums[Tally.SEEN].gt(0) & ~locked).any()
        reading = self.fitter.read(start, locked, reading.levels)
        outcome = self.fitter.converge(prior, reading, self.noise, passes=40 if final else 4)
        return LockState(prior, outcome, hold.new & ~locked, hold.extra + extra, hold.stacked)

    def _checked(self, grown: LockState, before: LockState, present: Tensor) -> LockState:
        """Search for the new stations again, against all the others, and start afresh with any that were misplaced."""
        search = self.hypotheses.search
        for _ in range(2 if search.axes else 0):
            locked, reading = grown.locked, grown.outcome.reading
            stations = (locked & before.new).nonzero()[:, 0]
            if not len(stations):
                break
            sums = self.fitter.read(grown.outcome.belief.mean, locked, reading.levels, spectra="by group").sums
            stacked = {name: values[stations] for name, values in _with_earlier(sums, {}).items()}
            peaks = search.find(stacked["spectra"], stacked["power"], stacked["count"], sums.floor)
            spectra = stacked["spectra"].sum(-2)
            here = (spectra[..., 0].clamp_min(0).square() / spectra[..., 2].clamp_min(1e-300)).sum(-1)
            there = (peaks.amplitude.square() * spectra[:, None, :, 2]).sum(-1).amax(-1)
            wrong = stations[there - here > 0.1 * there.minimum(sums[Tally.MISFIT][stations]) + 8 * grown.outcome.noise]
            if not 0 < len(wrong) < locked.sum() - 1:
                break
            locked = locked.index_fill(0, wrong, False)
            reading = self.fitter.read(grown.outcome.belief.mean, locked, reading.levels)
            outcome = self.fitter.converge(grown.prior, reading, self.noise)
            grown = self._grow(
                LockState(grown.prior, outcome, grown.new.index_fill(0, wrong, True), grown.extra), locked, present
            )
        return grown


def _with_earlier(sums: Sums, earlier: dict[str, Tensor]) -> dict[str, Tensor]:
    assert sums.spectra is not None
    power = sums[Tally.MISFIT] + 2 * sums[Tally.CROSS] + sums[Tally.POWER]
    now = {"spectra": sums.spectra, "power": power, "count": sums[Tally.KEPT]}
    return {name: values + earlier.get(name, 0.0) for name, values in now.items()}
