"""The filter that keeps hold of the fringes, and leaves each step's evidence for the second pass.

Its dynamics are deliberately loose: a random walk whose steps adapt, about a drift that it learns. They need only keep
the linearisation near the truth and show up jumps, since the evidence does not depend on them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchkf.linalg.covariance import Dense
from torchkf.models import Gaussian
from torchkf.radio.solver.bases import mask_of
from torchkf.radio.solver.evidence.noise import NoiseSampler
from torchkf.radio.solver.evidence.snapshot import Snapshot
from torchkf.radio.solver.evidence.sums import Tally
from torchkf.radio.solver.journal import JournalEntry
from torchkf.radio.solver.locking.acquisition import DETECTION, Acquisition, LockState, widened
from torchkf.radio.solver.locking.fitting import Evaluation, Fitter, Outcome
from torchkf.radio.solver.locking.hypotheses import Hypotheses
from torchkf.radio.solver.locking.turns import Turns
from torchkf.radio.solver.problem import CalibrationProblem
from torchkf.radio.solver.terms import WRAP

# Variances of a step of the random walk, in the state's natural units: about radians squared.
_FIRST_STEP, _LEAST_STEP, _MOST_STEP = 0.25**2, 0.03**2, 1.0
_ADRIFT = 0.7**2  # a station whose phase may have wandered this far is searched for, not assumed
_SURPRISE = 30.0  # squared standard deviations of a station's correction that count as a jump
_NEW_ARC = 40.0  # variance that frees the second pass from the turns of the arc before

Update = Callable[[Gaussian, Snapshot, Evaluation, float], Outcome]


@dataclass
class Memory:
    """All that the tracker carries from step to step, apart from the arcs.

    Attributes:
        belief: after the last step.
        wander, drift: (n,) the variance and the mean of a step.
        slack: (station,) the variance that its phase has gained since it was last measured.
        locked, new: (station,) locked now; never locked so far.
        coherence: (station,) what `Sums.coherence` usually is at the prediction; NaN until it has been seen.
        levels: (station,) the residual levels at the last prediction.
        time, noise: those of the last step; NaN before the first.
        threshold: the log odds that lock a station.
    """

    belief: Gaussian
    wander: Tensor
    drift: Tensor
    slack: Tensor
    locked: Tensor
    new: Tensor
    coherence: Tensor
    levels: Tensor
    time: float = math.nan
    noise: float = math.nan
    threshold: float = DETECTION


class Tracker:
    """Takes snapshots in order. ``update`` replaces the iterated extended update in steps where all is well."""

    def __init__(self, problem: CalibrationProblem, *, robust: bool = True, update: Update | None = None) -> None:
        self.problem, self.robust, self.update = problem, robust, update
        self.hypotheses, self.sampler, layout = Hypotheses(problem), NoiseSampler(), problem.layout
        self.wraps = layout.index.get(WRAP.name)
        self.moves, self.phases = torch.zeros(2, layout.size, dtype=torch.bool, device=layout.unit.device)
        for name, quantity in layout.quantities.items():
            self.moves[layout.slices[name]] = not quantity.constant
            self.phases[layout.slices[name]] = (
                quantity.relative and quantity.per in ("station", "window") and not quantity.constant
            )
        self.turning = mask_of(problem.bases.slopes, layout)
        self._owns = (layout.station == torch.arange(layout.stations, device=layout.unit.device)[:, None]).double()
        # From the variances of a station's phases (station, n) to that of their sum, which is mostly one of them.
        self._slackening = self._owns * self.phases * 2 / (self._owns @ self.phases.double()).clamp_min(2)[:, None]
        self.turns, self.stacked = Turns.start(layout.stations, layout.unit), dict[str, Tensor]()
        none = torch.zeros(layout.stations, dtype=torch.bool, device=layout.unit.device)
        self.memory = Memory(
            belief=Gaussian.from_variance(torch.zeros_like(layout.sigma), layout.sigma**2),
            wander=_FIRST_STEP * self.moves.double(),
            drift=torch.zeros_like(layout.sigma),
            slack=none.double(),
            locked=none,
            new=~none,
            coherence=none.double() * torch.nan,
            levels=none.double() + torch.inf,
        )
        self.gate = self.memory.levels  # the levels with which the last step's evidence was gated

    @property
    def started(self) -> bool:
        """Whether `start` has succeeded."""
        return not self.memory.new.all()

    def start(self, snapshots: Sequence[Snapshot], *, last_chance: bool) -> bool:
        """Lock on to the sum of these steps. False, and nothing changed, if more steps might do better."""
        memory, fitter = self.memory, Fitter(self.problem, snapshots, robust=self.robust)
        empty = fitter.converge(memory.belief, fitter.read(memory.belief.mean, memory.locked, memory.levels), None)
        present = empty.reading.sums[Tally.SEEN] > 0
        for threshold in (DETECTION, -1e299):  # if most stations go undetected, there are still solutions to give
            fitter.drift = None
            hold = LockState(memory.belief, empty, memory.new, torch.zeros_like(memory.wander))
            hold = Acquisition(fitter, self.hypotheses, threshold, None).run(hold)
            if (most := 2 * hold.locked.sum() > present.sum()) or not last_chance:
                break
        weak = present & ~hold.locked & (hold.outcome.reading.sums[Tally.POWER] < 10 * DETECTION * hold.outcome.noise)
        if not last_chance and (weak.any() or not most):
            return False
        # These data will be seen again, step by step, so most of their weight is taken back.
        found = hold.outcome.belief
        memory.belief = Gaussian.of(found.mean, Dense(9 * found.cov))
        if fitter.drift is not None:
            memory.belief = widened(memory.belief, 0 * found.mean, fitter.lags[0] * fitter.drift)
            memory.drift = fitter.drift * self.problem.tick
        memory.locked, memory.new = hold.locked, ~hold.locked
        memory.levels, memory.noise, memory.threshold = hold.outcome.reading.levels, hold.outcome.noise, threshold
        memory.time = snapshots[0].frame.time
        return True

    def step(self, snapshot: Snapshot, number: int) -> JournalEntry:
        """Filter one step."""
        memory, time = self.memory, snapshot.frame.time
        noise = None if math.isnan(memory.noise) else memory.noise
        ticks = 0.0 if math.isnan(memory.time) else (time - memory.time) / self.problem.tick
        prior, gained = self._predict(ticks)
        sampler = self.sampler if self.sampler.samples(number) else None
        fitter = Fitter(self.problem, [snapshot], robust=self.robust, sampler=sampler)
        fitter.known = None if self.wraps is None else self.turns.settled
        first, outcome = self._follow(fitter, prior, noise)
        fitter.known = None  # a search may open a wrap again
        hold = LockState(prior, outcome, memory.new, torch.zeros_like(gained), self.stacked)
        if (outcome.reading.sums[Tally.SEEN].gt(0) & ~hold.locked).any():
            hold = Acquisition(fitter, self.hypotheses, memory.threshold, noise).run(hold)
        self.sampler.advance(number)
        self._adapt(hold, first, gained, ticks)
        memory.time = time
        return self._close(hold, time)

    def _predict(self, ticks: float) -> tuple[Gaussian, Tensor]:
        memory = self.memory
        # The longer a station goes unseen, the less its drift can be trusted.
        gained = memory.wander * (ticks * max(1.0, ticks / 3))
        gained = gained.addcmul(gained, memory.slack.sign() @ self._owns, value=2)
        gained = torch.minimum(gained, self.problem.layout.sigma**2)
        memory.slack = memory.slack.addmv(self._slackening, gained)
        memory.locked = memory.locked & (memory.slack < _ADRIFT)
        return widened(memory.belief, gained, memory.drift * min(ticks, 10.0)), gained

    def _follow(self, fitter: Fitter, prior: Gaussian, noise: float | None) -> tuple[Evaluation, Outcome]:
        """Update with the locked stations, letting go of those that have lost coherence or jumped."""
        locked, levels = self.memory.locked, self.memory.levels
        while True:
            reading = fitter.read(prior.mean, locked, levels)
            lost, levels = self._incoherent(reading), reading.levels
            if not lost.any():
                if self.update is not None and noise is not None and self._settled(locked):
                    outcome = self.update(prior, fitter.snapshots[0], reading, noise)
                else:
                    outcome = fitter.converge(prior, reading, noise)
                if not (lost := self._surprising(prior, outcome)).any():
                    return reading, outcome
            locked = locked & ~lost

    def _settled(self, locked: Tensor) -> bool:
        return bool(locked.any()) and (self.wraps is None or bool(self.turns.settled[locked].all()))

    def _incoherent(self, reading: Evaluation) -> Tensor:
        sums, usual = reading.sums, self.memory.coherence.nan_to_num(1.0).clamp_min(1e-3)
        scatter = (sums[Tally.MISFIT] / sums[Tally.KEPT].clamp_min(1) / (2 * sums[Tally.POWER])).sqrt()
        share = torch.where(reading.locked & (usual - sums.coherence > 4 * scatter), sums.coherence / usual, 1.0)
        # A lost station also lowers the others' coherence, so only the worst go at a time.
        return (
            (share < 0.6) & (share < share.min() + 0.25) & self.memory.coherence.isfinite() & self.hypotheses.searches
        )

    def _surprising(self, prior: Gaussian, outcome: Outcome) -> Tensor:
        """The worst of the stations whose share of the correction's squared Mahalanobis length is too great."""
        move = outcome.belief.mean - prior.mean
        share = self._owns @ (outcome.pull * move) * outcome.reading.locked
        return (share > _SURPRISE) & (share > share.max() / 2) & self.hypotheses.searches

    def _adapt(self, hold: LockState, first: Evaluation, gained: Tensor, ticks: float) -> None:
        """Learn the size and the mean of the steps from the estimate of this one."""
        memory, locked, owner = self.memory, hold.locked, self.problem.layout.station
        if ticks > 0.25 and locked.any():
            jolted = hold.extra * (hold.extra < _NEW_ARC)
            step = (gained + jolted) * hold.outcome.pull
            measured = self.moves & torch.where(owner >= 0, locked[owner], True)
            wander = (0.8 * memory.wander + 0.6 * step.square() / max(ticks, 1.0)).clamp(_LEAST_STEP, _MOST_STEP)
            memory.wander = torch.where(measured, wander, memory.wander)
            memory.drift = torch.where(measured, memory.drift + 0.3 * step / max(ticks, 1.0), 0.9 * memory.drift)
        held = locked & first.locked
        usual = torch.where(memory.coherence.isfinite(), memory.coherence, first.sums.coherence)
        memory.coherence = torch.where(held, 0.8 * usual + 0.2 * first.sums.coherence, memory.coherence)
        memory.coherence = torch.where(locked & ~held, hold.outcome.reading.sums.coherence, memory.coherence)
        memory.levels = torch.where(held, first.levels, hold.outcome.reading.levels)

    def _close(self, hold: LockState, time: float) -> JournalEntry:
        memory, outcome, locked, solved = self.memory, hold.outcome, hold.locked, self.problem.solved.size
        belief, extra, present = outcome.belief, hold.extra[:solved], outcome.reading.sums[Tally.SEEN] > 0
        if self.wraps is not None:
            if (broken := hold.extra[self.wraps] > 0).any():
                self.turns.restart(memory.belief, self.wraps, broken)
                extra = extra + _NEW_ARC * (self.turning & self.phases & broken[self.problem.layout.station])[:solved]
            belief = self.turns.settle(belief, self.wraps, locked)
        memory.belief, memory.new, self.stacked = belief, hold.new, hold.stacked
        self.gate = outcome.reading.gate
        memory.locked, memory.slack = locked | (memory.locked & ~present), memory.slack * ~locked
        if locked.any():
            memory.noise = outcome.noise
        return JournalEntry(
            time,
            outcome.reading.state,
            outcome.information,
            outcome.noise,
            extra,
            locked,
            self.turns.arc,
            outcome.reading.sums.stations,
        )

    def wrap_table(self) -> Tensor:
        """`Turns.table` as the steps so far have it."""
        if self.wraps is None:
            return self.turns.table
        return self.turns.best_table(self.memory.belief, self.wraps, ~self.memory.new)

    def tensors(self) -> Gaussian:
        """Everything that `restore` needs, as the belief with the rest in its memory."""
        saved = {f"turns.{part.name}": getattr(self.turns, part.name) for part in fields(Turns)}
        for part in fields(Memory)[1:]:
            value = getattr(self.memory, part.name)
            saved[part.name] = value if part.type is Tensor else torch.tensor(value, dtype=torch.float64)
        saved |= {f"heard.{name}": values for name, values in self.stacked.items()}
        if self.sampler.previous is not None and self.problem.ranks.size == 1:
            saved["residuals"] = self.sampler.previous
        return self.memory.belief.with_memory(saved)

    def restore(self, belief: Gaussian) -> None:
        """Go on from what `tensors` gave."""
        saved = belief.memory
        self.turns = Turns(*(saved[f"turns.{part.name}"] for part in fields(Turns)))
        rest: list[Any] = [saved[x.name] if x.type is Tensor else float(saved[x.name]) for x in fields(Memory)[1:]]
        self.memory = Memory(belief.with_memory({}), *rest)
        self.stacked = {
            name.removeprefix("heard."): values for name, values in saved.items() if name.startswith("heard.")
        }
        if "residuals" in saved and self.problem.ranks.size == 1:
            self.sampler.previous = saved["residuals"].contiguous()
