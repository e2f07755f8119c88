"""The iterated extended update of one step, with the gate and the noise level found along the way."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchkf.filters import absorb
from torchkf.kernels.kalman.large import JITTER, absorbed
from torchkf.linalg.covariance import Dense
from torchkf.models import Gaussian, Information
from torchkf.radio.kernels.tracking import absorbed_sums
from torchkf.radio.solver.bases import mask_of
from torchkf.radio.solver.evidence.engine import Spectra
from torchkf.radio.solver.evidence.noise import NoiseSampler
from torchkf.radio.solver.evidence.snapshot import Snapshot
from torchkf.radio.solver.evidence.sums import Sums, Tally
from torchkf.radio.solver.locking.model_error import excused
from torchkf.radio.solver.problem import CalibrationProblem, Steering

_HISTORY = 200.0  # the last step's noise level counts as much as this many data
_GRID = 256  # noise levels are rounded to this many an octave
_FEWEST_TO_GATE = 6  # data a parameter; with fewer, the fit is too close to tell an outlier from the rest
_SMALLEST_TO_SIFT = 100  # elements of the state
_GATING = [Tally.COUNT, Tally.KEPT, Tally.MISFIT, Tally.SEEN]
_CUT = 0.01  # a gate that takes more than this share of some station's data may have closed on an error of the model


def condition(
    belief: Gaussian,
    information: Information,
    at: Tensor,
    *,
    compiled: bool = False,
    blocks: Sequence[Tensor] | None = None,
) -> Gaussian:
    """`absorb` information that was linearised at the state ``at``, or have its ``compiled`` twin do so.

    ``blocks`` are the indices of parts of the state that are independent, both before and in the information.
    """
    if blocks is None and len(at) >= _SMALLEST_TO_SIFT:
        # While stations are being locked, most of a large state is neither measured nor tied to what is.
        tied = belief.cov.numpy()[information.matrix.numpy().diagonal() > 0].any(0)
        blocks = [torch.from_numpy(np.flatnonzero(tied))][: int(tied.any())] if tied.mean() < 0.9 else None
    if blocks is not None:
        mean, cov = belief.mean.clone(), belief.cov.clone()
        for index in blocks:
            square = index[:, None], index
            part = Gaussian.of(belief.mean[index], Dense(belief.cov[square]))
            own = Information(information.matrix[square], information.vector[index])
            part = condition(part, own, at[index], compiled=compiled)
            mean[index], cov[square] = part.mean, part.cov
        return Gaussian.of(mean, Dense(cov))
    if compiled:
        mean, cov = absorbed(belief.mean, belief.cov, information.matrix, information.vector, at)
        return Gaussian.of(mean, Dense(cov))
    terms = information.shifted(belief.mean - at)
    return absorb(belief, terms._replace(matrix=terms.matrix + torch.diag(JITTER * terms.matrix.diagonal()))).belief


@dataclass(frozen=True)
class Evaluation:
    """``sums`` at ``state`` over the baselines between ``locked`` stations, and the residual ``levels`` found there.

    ``gate`` holds the levels that the sums were taken with.
    """

    state: Tensor
    locked: Tensor
    sums: Sums
    levels: Tensor
    gate: Tensor


@dataclass(frozen=True)
class Outcome:
    """A converged update: its last reading, the noise variance for unit weight, and the evidence and belief."""

    reading: Evaluation
    noise: float
    information: Information
    belief: Gaussian

    @cached_property
    def pull(self) -> np.ndarray:
        """(n,) the prior's precision times the correction, which equals the data's remaining pull."""
        move = self.belief.mean.numpy() - self.reading.state.numpy()
        return self.information.vector.numpy() - self.information.matrix.numpy() @ move

    @cached_property
    def point(self) -> Tensor:
        """(n,) where to read next. What the gate has cut off from all data stays put, and is not drawn to the prior."""
        measured = self.information.matrix.numpy().diagonal() > 0
        return torch.from_numpy(np.where(measured, self.belief.mean.numpy(), self.reading.state.numpy()))


def misfit_at(state: Tensor, information: Information, at: Tensor) -> float:
    """That of `Information.shifted`, from ``at`` to ``state``, on the host."""
    move = state.numpy() - at.numpy()
    return float(information.misfit) - float(
        move @ (2 * information.vector.numpy() - information.matrix.numpy() @ move)
    )


class Fitter:
    """Gauss-Newton on some snapshots. It stops when another pass could change chi-square by less than 1.

    Attributes:
        drift: (n,) how fast the state moves during the snapshots, a second. A state is that at their mean time.
        known: (station,) whose wraps have been rounded, if the state has wraps.
    """

    def __init__(
        self,
        problem: CalibrationProblem,
        snapshots: Sequence[Snapshot],
        *,
        robust: bool,
        sampler: NoiseSampler | None = None,
    ) -> None:
        self.problem, self.snapshots, self.robust, self.sampler = problem, snapshots, robust, sampler
        self.drift: Tensor | None = None
        self.known: Tensor | None = None

    @cached_property
    def reach(self) -> Tensor:
        """(n,) the furthest that one pass may move the state."""
        bases = self.problem.bases
        linear = mask_of([*bases.slopes, *(x for x in bases.offsets if x.quantity.constant)], self.problem.layout)
        return torch.ones_like(self.problem.layout.unit).masked_fill(linear, torch.inf)

    @cached_property
    def lags(self) -> Tensor:
        """(snapshot,) seconds from their mean time."""
        times = self.problem.layout.unit.new_tensor([snapshot.frame.time for snapshot in self.snapshots])
        return times - times.mean()

    @property
    def moves(self) -> Tensor | None:
        """(snapshot, n) how far the drift has taken the state at each."""
        return None if self.drift is None else self.lags[:, None] * self.drift

    def read(
        self,
        state: Tensor,
        locked: Tensor,
        levels: Tensor,
        *,
        spectra: Spectra = None,
        steering: Steering | None = None,
    ) -> Evaluation:
        """Evaluate, and again if the gate at ``levels`` proves to have cut good data or passed interference."""
        options = {"spectra": spectra, "sampler": self.sampler, "moves": self.moves}
        for _ in range(4):
            sums = self.problem.evaluate(self.snapshots, state, locked, levels, steering=steering, **options)  # type: ignore[arg-type]
            state, steering = state if sums.state is None else sums.state, None
            (count, kept, misfit, seen), used = map(sums.table.__getitem__, _GATING), levels.numpy()
            gating = self.robust and seen.sum() / 2 >= _FEWEST_TO_GATE * self.problem.parameters(seen > 0)
            found = sums.levels(locked) if gating else np.full_like(used, np.inf)
            tight = (found > 1.5 * used) & (kept < 0.97 * count)
            loose = (used > 3 * found) & (misfit > 1.5 * found * kept)
            gate, levels = levels, torch.from_numpy(found)
            if not (tight | loose).any():
                break
        return Evaluation(state, locked, sums, levels, gate)

    def converge(self, prior: Gaussian, reading: Evaluation, noise: float | None, *, passes: int = 25) -> Outcome:
        """Iterate from a first reading. ``noise`` is the last step's, if there was one."""
        outcome = self._iterate(prior, reading, noise, passes)
        if passes > 4 and self._excuse(outcome):
            reading = self.read(outcome.point, reading.locked, outcome.reading.levels)
            outcome = self._iterate(prior, reading, noise, passes)
        return outcome

    def _excuse(self, outcome: Outcome) -> bool:
        """Let through what the gate took for interference and looks like model error. False if there is none."""
        reading, problem, moves = outcome.reading, self.problem, self.moves
        count, kept = reading.sums.table[Tally.COUNT], reading.sums.table[Tally.KEPT]
        if not (reading.locked.numpy() & (count - kept > 1 + _CUT * count)).any():
            return False
        found = problem.band.new_zeros(1)
        for number, snapshot in enumerate(self.snapshots):
            state = outcome.point if moves is None else outcome.point + moves[number]
            snapshot.excused = excused(problem.engine, snapshot, state, reading.locked, reading.levels)
            found += snapshot.excused is not None
        return bool(problem.ranks.add(found))

    def _iterate(self, prior: Gaussian, reading: Evaluation, noise: float | None, passes: int) -> Outcome:
        for done in range(passes):
            outcome, left = self._solve(prior, reading, noise)
            sums, locked = reading.sums, reading.locked
            move, held = outcome.point.numpy() - reading.state.numpy(), locked.numpy()
            change = float(move @ (sums.gram.numpy()[:-1, :-1] @ move))
            relative = change / max(sums.total(Tally.POWER, locked), 1e-300)
            # J is the curvature only as far as the model has the data's amplitude.
            excess = float(np.square(sums.coherence - 1) @ held / max(held.sum(), 1))
            gated_unfairly = left < 0.5 and sums.total(Tally.KEPT, locked) < sums.total(Tally.COUNT, locked)
            if done == passes - 1 or ((relative + excess) * change / outcome.noise < 0.5 and not gated_unfairly):
                break
            damping = min(1.0 if done < 5 else 0.6, 0.8 / max(relative, 1e-300) ** 0.5)
            state = reading.state + self._limited(torch.from_numpy(move * damping), sums)
            shrink = torch.where(locked, max(left, relative, 1e-3) if damping == 1 else 1.0, 1.0).clamp_max(1)
            reading = self.read(state, locked, (reading.levels * shrink).clamp_min(sums.floor))
        if relative > 4 and passes > 1:  # it has not converged, and the linear step means nothing
            mean = reading.state + self._limited(torch.from_numpy(move / relative**0.5), sums)
            outcome = replace(outcome, belief=Gaussian.of(mean, outcome.belief.spread))
        return outcome

    def _limited(self, move: Tensor, sums: Sums) -> Tensor:
        """The move within its `reach`, which does not count what a station's own clock or TEC takes back."""
        gram, station, free = sums.gram[:-1, :-1], self.problem.layout.station, self.reach.isinf()
        own = (station[:, None] == station[free]) & station[:, None].ge(0)
        taken = (gram[:, free] * own) @ move[free] / gram.diagonal().clamp_min(1e-300) * ~free
        return (move + taken).clamp(-self.reach, self.reach) - taken

    def _solve(self, prior: Gaussian, reading: Evaluation, earlier: float | None) -> tuple[Outcome, float]:
        """One linear update, and the share of the misfit that it leaves."""
        gram = reading.sums.gram.numpy()
        misfit = max(float(gram[-1, -1]), 1e-300)
        found = earlier or next_noise(self.problem, reading, misfit, None)
        for _ in range(3):
            noise, belief = found, self._absorb(prior, reading, found)
            move = np.concatenate([belief.mean.numpy() - reading.state.numpy(), [-1.0]])
            left = min(max(float(move @ (gram @ move)), 1e-4 * misfit), misfit)
            found = next_noise(self.problem, reading, left, earlier)
            if 0.5 < found / noise < 2:
                break
        return Outcome(reading, found, reading.sums.information(found, reading.locked), belief), left / misfit

    def _absorb(self, prior: Gaussian, reading: Evaluation, noise: float) -> Gaussian:
        problem, size, compiled = self.problem, self.problem.solved.size, self.problem.compiled_on_host
        known = None if self.known is None or not compiled or problem.blocks else self.known.numpy()
        if known is None or not known[reading.locked.numpy()].all():
            information = reading.sums.information(noise, reading.locked)
            return condition(prior, information, reading.state, compiled=compiled, blocks=problem.blocks)
        # Rounded wraps are exact, so the information is on the solved state alone, which halves the work. Unless an
        # open wrap is tied to that state, the wraps need no update either.
        tied = not known.all() and prior.cov.numpy()[size:][~known, :size].any()
        terms = prior.mean, prior.cov, reading.sums.gram, 2 / noise, reading.state
        mean, cov = absorbed_sums(*terms, free=size, moved=problem.layout.size if tied else size)
        return Gaussian.of(mean, Dense(cov))


def next_noise(problem: CalibrationProblem, reading: Evaluation, left: float, earlier: float | None) -> float:
    """The variance for unit weight, model errors included, from the misfit ``left`` and the ``earlier`` value."""
    sums, locked = reading.sums, reading.locked
    if not (count := sums.total(Tally.KEPT, locked)):
        return earlier or 1.0
    freedom = max(count - problem.parameters(locked.numpy() & (sums.table[Tally.KEPT] > 0)) / 2, count / 10)
    history = 0.0 if earlier is None else min(_HISTORY, 5 * freedom)
    # A level far above this step's own belongs to a fit that had not yet converged, or to other conditions.
    before = min(earlier or 0.0, 10 * left / freedom) if freedom > 10 else earlier or 0.0
    level = max((left + history * before) / (freedom + history), sums.floor, 1e-30)
    return 2 ** (round(math.log2(level) * _GRID) / _GRID) if math.isfinite(level) else level
