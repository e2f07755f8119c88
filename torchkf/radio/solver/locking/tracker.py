"""The filter that keeps hold of the fringes, and leaves each step's evidence for the second pass.

Its dynamics are deliberately loose: a random walk whose steps adapt, about a drift that it learns. They need only keep
the linearisation near the truth and show up jumps, since the evidence does not depend on them.

It works on the host, wherever the data are: it branches on values at every turn, and its state is small beside the
data. The small arrays are NumPy's, whose operations are quicker. A device is waited for once for each linearisation,
so it is asked to correct the prediction by itself first, after which one is enough.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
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
from torchkf.radio.solver.problem import CalibrationProblem, Steering
from torchkf.radio.solver.terms import WRAP

# Variances of a step of the random walk, in the state's natural units: about radians squared.
_FIRST_STEP, _LEAST_STEP, _MOST_STEP = 0.25**2, 0.03**2, 1.0
_ADRIFT = 0.7**2  # a station whose phase may have wandered this far is searched for, not assumed
_SURPRISE = 30.0  # squared standard deviations of a station's correction that count as a jump
_FADED = 0.6  # of its usual coherence, under which a station is lost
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
    wander: np.ndarray
    drift: np.ndarray
    slack: np.ndarray
    locked: np.ndarray
    new: np.ndarray
    coherence: np.ndarray
    levels: np.ndarray
    time: float = math.nan
    noise: float = math.nan
    threshold: float = DETECTION


class Tracker:
    """Takes snapshots in order. ``update`` replaces the iterated extended update in steps where all is well."""

    def __init__(self, problem: CalibrationProblem, *, robust: bool = True, update: Update | None = None) -> None:
        self.problem, self.robust, self.update = problem, robust, update
        self.hypotheses, self.sampler, layout = Hypotheses(problem), NoiseSampler(), problem.layout
        self.wraps = layout.index.get(WRAP.name)
        self.moves, self.phases = np.zeros((2, layout.size), bool)
        for name, quantity in layout.quantities.items():
            self.moves[layout.slices[name]] = not quantity.constant
            self.phases[layout.slices[name]] = (
                quantity.relative and quantity.per in ("station", "window") and not quantity.constant
            )
        self.turning = mask_of(problem.bases.slopes, layout).numpy()
        # Shared elements count as one more station, the last.
        self._owner, self._widest = layout.station.numpy() % (layout.stations + 1), layout.sigma.numpy() ** 2
        self._common = np.flatnonzero(self._owner == layout.stations)
        # From the variances of a station's phases to that of their sum, which is mostly one of them.
        self._slackening = self.phases * 2 / np.maximum(self._by_element(self._by_station(self.phases), 0), 2)
        self.turns, self.stacked = Turns.start(layout.stations, layout.unit), dict[str, Tensor]()
        self.memory = Memory(
            belief=Gaussian.from_variance(torch.zeros_like(layout.sigma), layout.sigma**2),
            wander=_FIRST_STEP * self.moves,
            drift=np.zeros(layout.size),
            slack=np.zeros(layout.stations),
            locked=np.zeros(layout.stations, bool),
            new=np.ones(layout.stations, bool),
            coherence=np.full(layout.stations, np.nan),
            levels=np.full(layout.stations, np.inf),
        )
        self.gate = torch.from_numpy(self.memory.levels)  # the levels with which the last step's evidence was gated

    def _by_station(self, values: np.ndarray) -> np.ndarray:
        """(station,) the sums of each one's ``values`` (n,)."""
        return np.bincount(self._owner, values, self.problem.layout.stations + 1)[:-1]

    def _by_element(self, values: np.ndarray, shared: float) -> np.ndarray:
        """(n,) the ``values`` (station,) of each element's owner."""
        each = values.take(self._owner, mode="clip")
        each[self._common] = shared
        return each

    @property
    def started(self) -> bool:
        """Whether `start` has succeeded."""
        return not self.memory.new.all()

    @np.errstate(all="ignore")
    def start(self, snapshots: Sequence[Snapshot], *, last_chance: bool) -> bool:
        """Lock on to the sum of these steps. False, and nothing changed, if more steps might do better."""
        memory, fitter = self.memory, Fitter(self.problem, snapshots, robust=self.robust)
        locked, levels, new = map(torch.from_numpy, (memory.locked, memory.levels, memory.new))
        empty = fitter.converge(memory.belief, fitter.read(memory.belief.mean, locked, levels), None)
        present = empty.reading.sums[Tally.SEEN] > 0
        for threshold in (DETECTION, -1e299):  # if most stations go undetected, there are still solutions to give
            fitter.drift = None
            hold = LockState(memory.belief, empty, new, torch.zeros_like(memory.belief.mean))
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
            memory.drift = fitter.drift.numpy() * self.problem.tick
        memory.locked, memory.new = hold.locked.numpy(), ~hold.locked.numpy()
        memory.levels = hold.outcome.reading.levels.numpy()
        memory.noise, memory.threshold = hold.outcome.noise, threshold
        memory.time = snapshots[0].frame.time
        return True

    @np.errstate(all="ignore")
    def step(self, snapshot: Snapshot, number: int) -> JournalEntry:
        """Filter one step."""
        memory, time = self.memory, snapshot.frame.time
        noise = None if math.isnan(memory.noise) else memory.noise
        ticks = 0.0 if math.isnan(memory.time) else (time - memory.time) / self.problem.tick
        steering = self._steering(noise)
        prior, gained = self._predict(ticks)
        sampler = self.sampler if self.sampler.samples(number) else None
        fitter = Fitter(self.problem, [snapshot], robust=self.robust, sampler=sampler)
        fitter.known = None if self.wraps is None else self.turns.settled
        first, outcome = self._follow(fitter, prior, noise, steering)
        fitter.known = None  # a search may open a wrap again
        hold = LockState(prior, outcome, torch.from_numpy(memory.new), torch.from_numpy(0 * gained), self.stacked)
        locked = hold.locked
        if outcome.reading.sums.table[Tally.SEEN][~locked.numpy()].any():
            hold = Acquisition(fitter, self.hypotheses, memory.threshold, noise).run(hold)
            locked = hold.locked
        self.sampler.advance(number)
        self._adapt(hold, locked.numpy(), first, gained, ticks)
        memory.time = time
        return self._close(hold, locked, time)

    def _predict(self, ticks: float) -> tuple[Gaussian, np.ndarray]:
        memory = self.memory
        # The longer a station goes unseen, the less its drift can be trusted.
        gained = memory.wander * (ticks * max(1.0, ticks / 3)) * (1 + 2 * self._by_element(memory.slack > 0, False))
        gained = np.minimum(gained, self._widest)
        memory.slack = memory.slack + self._by_station(self._slackening * gained)
        memory.locked = memory.locked & (memory.slack < _ADRIFT)
        return widened(memory.belief, gained, memory.drift * min(ticks, 10.0)), gained

    def _follow(
        self, fitter: Fitter, prior: Gaussian, noise: float | None, steering: Steering | None
    ) -> tuple[Evaluation, Outcome]:
        """Update with the locked stations, letting go of those that have lost coherence or jumped."""
        locked, levels = self.memory.locked, torch.from_numpy(self.memory.levels)
        while True:
            reading = fitter.read(prior.mean, torch.from_numpy(locked), levels, steering=steering)
            lost, levels, steering = self._incoherent(reading), reading.levels, None
            if not lost.any():
                if self.update is not None and noise is not None and self._settled(locked):
                    outcome = self.update(prior, fitter.snapshots[0], reading, noise)
                else:
                    outcome = fitter.converge(prior, reading, noise)
                if not (lost := self._surprising(prior, outcome)).any():
                    return reading, outcome
            locked = locked & ~lost

    def _steering(self, noise: float | None) -> Steering | None:
        """The information changes little from step to step, so the last covariance serves as this step's."""
        memory = self.memory
        if not self.problem.steers or self.update is not None or noise is None:
            return None
        trusted = memory.locked & (memory.slack == 0) & np.isfinite(memory.coherence)
        return Steering(memory.belief.cov * (2 / noise), torch.from_numpy(trusted)) if trusted.any() else None

    def _settled(self, locked: np.ndarray) -> bool:
        return bool(locked.any()) and (self.wraps is None or bool(self.turns.settled.numpy()[locked].all()))

    def _incoherent(self, reading: Evaluation) -> np.ndarray:
        table, now, seen = reading.sums.table, reading.sums.coherence, np.isfinite(self.memory.coherence)
        usual = np.maximum(np.where(seen, self.memory.coherence, 1.0), 1e-3)
        if not (faded := now < _FADED * usual).any():
            return faded
        scatter = np.sqrt(table[Tally.MISFIT] / np.maximum(table[Tally.KEPT], 1) / (2 * table[Tally.POWER]))
        share = np.where(reading.locked.numpy() & (usual - now > 4 * scatter), now / usual, 1.0)
        # A lost station also lowers the others' coherence, so only the worst go at a time.
        return (share < min(_FADED, share.min() + 0.25)) & seen & self.hypotheses.searches

    def _surprising(self, prior: Gaussian, outcome: Outcome) -> np.ndarray:
        """The worst of the stations whose share of the correction's squared Mahalanobis length is too great."""
        move = outcome.belief.mean.numpy() - prior.mean.numpy()
        share = self._by_station(outcome.pull * move) * outcome.reading.locked.numpy()
        return (share > max(_SURPRISE, share.max() / 2)) & self.hypotheses.searches

    def _adapt(self, hold: LockState, locked: np.ndarray, first: Evaluation, gained: np.ndarray, ticks: float) -> None:
        """Learn the size and the mean of the steps from the estimate of this one."""
        memory, extra, last = self.memory, hold.extra.numpy(), hold.outcome.reading
        if ticks > 0.25 and locked.any():
            step = (gained + extra * (extra < _NEW_ARC)) * hold.outcome.pull
            measured = self.moves & self._by_element(locked, True)
            wander = np.maximum(0.8 * memory.wander + 0.6 / max(ticks, 1.0) * step**2, _LEAST_STEP)
            memory.wander = np.where(measured, np.minimum(wander, _MOST_STEP), memory.wander)
            memory.drift = np.where(measured, memory.drift + 0.3 / max(ticks, 1.0) * step, 0.9 * memory.drift)
        held = locked & first.locked.numpy()
        usual = np.where(np.isfinite(memory.coherence), memory.coherence, first.sums.coherence)
        others = np.where(locked, last.sums.coherence, memory.coherence)
        memory.coherence = np.where(held, 0.8 * usual + 0.2 * first.sums.coherence, others)
        memory.levels = np.where(held, first.levels.numpy(), last.levels.numpy())

    def _close(self, hold: LockState, locked: Tensor, time: float) -> JournalEntry:
        memory, outcome, reading = self.memory, hold.outcome, hold.outcome.reading
        belief, extra, present = outcome.belief, hold.extra.numpy(), reading.sums.table[Tally.SEEN] > 0
        if self.wraps is not None:
            if (broken := extra[self.wraps.numpy()] > 0).any():
                self.turns.restart(memory.belief, self.wraps, torch.from_numpy(broken))
                extra = extra + _NEW_ARC * (self.turning & self.phases & self._by_element(broken, False))
            belief = self.turns.settle(belief, self.wraps, locked, compiled=self.problem.compiled_on_host)
        memory.belief, memory.new, self.stacked, self.gate = belief, hold.new.numpy(), hold.stacked, reading.gate
        held = locked.numpy()
        memory.locked, memory.slack = held | (memory.locked & ~present), memory.slack * ~held
        if held.any():
            memory.noise = outcome.noise
        jumps, tallies = torch.from_numpy(extra[: self.problem.solved.size]), reading.sums.stations
        return JournalEntry(
            time, reading.state, outcome.information, outcome.noise, jumps, locked, self.turns.arc, tallies
        )

    def wrap_table(self) -> Tensor:
        """`Turns.table` as the steps so far have it."""
        if self.wraps is None:
            return self.turns.table
        return self.turns.best_table(self.memory.belief, self.wraps, torch.from_numpy(~self.memory.new))

    def tensors(self) -> Gaussian:
        """Everything that `restore` needs, as the belief with the rest in its memory."""
        saved = {f"turns.{part.name}": getattr(self.turns, part.name) for part in fields(Turns)}
        for part in fields(Memory)[1:]:
            saved[part.name] = torch.from_numpy(np.array(getattr(self.memory, part.name)))
        saved |= {f"heard.{name}": values for name, values in self.stacked.items()}
        if self.sampler.previous is not None and self.problem.ranks.size == 1:
            saved["residuals"] = self.sampler.previous.cpu()
        return self.memory.belief.with_memory(saved)

    def restore(self, belief: Gaussian) -> None:
        """Go on from what `tensors` gave."""
        saved = belief.memory
        self.turns = Turns(*(saved[f"turns.{part.name}"] for part in fields(Turns)))
        rest: list[Any] = [
            float(saved[x.name]) if x.type is float else saved[x.name].numpy() for x in fields(Memory)[1:]
        ]
        self.memory = Memory(belief.with_memory({}), *rest)
        self.stacked = {
            name.removeprefix("heard."): values for name, values in saved.items() if name.startswith("heard.")
        }
        if "residuals" in saved and self.problem.ranks.size == 1:
            self.sampler.previous = saved["residuals"].contiguous().to(self.problem.device)
