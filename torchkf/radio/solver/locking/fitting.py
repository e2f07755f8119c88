"""The iterated extended update of one step, with the gate and the noise level found along the way."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchkf.filters import absorb
from torchkf.kernels.kalman.large import JITTER, absorbed
from torchkf.linalg.covariance import Dense
from torchkf.models import Gaussian, Information
from torchkf.radio.solver.evidence.engine import Spectra
from torchkf.radio.solver.evidence.noise import NoiseSampler
from torchkf.radio.solver.evidence.snapshot import Snapshot
from torchkf.radio.solver.evidence.sums import Sums, Tally
from torchkf.radio.solver.problem import Problem

_HISTORY = 200.0  # the last step's noise level counts as much as this many data
_GRID = 256  # noise levels are rounded to this many an octave
_FEWEST_TO_GATE = 6  # data a parameter; with fewer, the fit is too close to tell an outlier from the rest
_LINEAR_PHASES = ("clock", "tec", "wrap", "screen")


def condition(belief: Gaussian, information: Information, at: Tensor, *, compiled: bool = False) -> Gaussian:
    """`absorb` information that was linearised at the state ``at``, or have its ``compiled`` twin do so."""
    if compiled:
        mean, cov = absorbed(belief.mean, belief.cov, information.matrix, information.vector, at)
        return Gaussian.of(mean, Dense(cov))
    terms = information.shifted(belief.mean - at)
    return absorb(belief, terms._replace(matrix=terms.matrix + torch.diag(JITTER * terms.matrix.diagonal()))).belief


@dataclass(frozen=True)
class Reading:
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

    reading: Reading
    noise: float
    information: Information
    belief: Gaussian

    @cached_property
    def pull(self) -> Tensor:
        """(n,) the prior's precision times the correction, which equals the data's remaining pull."""
        return self.information.vector.addmv(self.information.matrix, self.reading.state - self.belief.mean)


class Fitter:
    """Gauss-Newton on some snapshots. It stops when another pass could change chi-square by less than 1."""

    def __init__(
        self, problem: Problem, snapshots: Sequence[Snapshot], *, robust: bool, sampler: NoiseSampler | None = None
    ) -> None:
        self.problem, self.snapshots, self.robust, self.sampler = problem, snapshots, robust, sampler

    @cached_property
    def reach(self) -> Tensor:
        """(n,) the furthest that one pass may move the state."""
        layout = self.problem.layout
        reach = torch.ones_like(layout.unit)
        for name in set(_LINEAR_PHASES) & set(layout.slices):
            reach[layout.slices[name]] = torch.inf
        return reach

    def read(self, state: Tensor, locked: Tensor, levels: Tensor, *, spectra: Spectra = None) -> Reading:
        """Evaluate, and again if the gate at ``levels`` proves to have cut good data or passed interference."""
        for _ in range(4):
            sums = self.problem.evaluate(self.snapshots, state, locked, levels, spectra=spectra, sampler=self.sampler)
            found, count, kept = sums.levels(locked), sums[Tally.COUNT], sums[Tally.KEPT]
            seen = sums[Tally.SEEN]
            if not self.robust or float(seen.sum()) / 2 < _FEWEST_TO_GATE * self.problem.parameters(seen > 0):
                found = torch.full_like(found, torch.inf)
            tight = (found > 1.5 * levels) & (kept < 0.97 * count)
            loose = (levels > 3 * found) & (sums[Tally.MISFIT] > 1.5 * found * kept)
            gate, levels = levels, found
            if not (tight | loose).any():
                break
        return Reading(state, locked, sums, levels, gate)

    def converge(self, prior: Gaussian, reading: Reading, noise: float | None, *, passes: int = 25) -> Outcome:
        """Iterate from a first reading. ``noise`` is the last step's, if there was one."""
        for done in range(passes):
            outcome, left = self._solve(prior, reading, noise)
            sums, locked = reading.sums, reading.locked
            move = outcome.belief.mean - reading.state
            change = float(move @ sums.gram[:-1, :-1] @ move)
            relative = change / max(sums.total(Tally.POWER, locked), 1e-300)
            # J is the curvature only as far as the model has the data's amplitude.
            excess = float(((sums.coherence - 1).square() * locked).sum() / locked.sum().clamp_min(1))
            gated_unfairly = left < 0.5 and sums.total(Tally.KEPT, locked) < sums.total(Tally.COUNT, locked)
            if done == passes - 1 or ((relative + excess) * change / outcome.noise < 0.5 and not gated_unfairly):
                break
            damping = min(1.0 if done < 5 else 0.6, 0.8 / max(relative, 1e-300) ** 0.5)
            state = reading.state + (move * damping).clamp(-self.reach, self.reach)
            shrink = torch.where(locked, max(left, relative, 1e-3) if damping == 1 else 1.0, 1.0).clamp_max(1)
            reading = self.read(state, locked, (reading.levels * shrink).clamp_min(sums.floor))
        return outcome

    def _solve(self, prior: Gaussian, reading: Reading, earlier: float | None) -> tuple[Outcome, float]:
        """One linear update, and the share of the misfit that it leaves."""
        sums, locked = reading.sums, reading.locked
        misfit = max(float(sums.gram[-1, -1]), 1e-300)
        found = earlier or next_noise(self.problem, reading, misfit, None)
        for _ in range(3):
            noise, information = found, sums.information(found, locked)
            belief = condition(prior, information, reading.state, compiled=self.problem.compiled)
            left = float(information.shifted(belief.mean - reading.state).misfit) * noise / 2
            left = min(max(left, 1e-4 * misfit), misfit)
            found = next_noise(self.problem, reading, left, earlier)
            if 0.5 < found / noise < 2:
                break
        return Outcome(reading, found, sums.information(found, locked), belief), left / misfit


def next_noise(problem: Problem, reading: Reading, left: float, earlier: float | None) -> float:
    """The variance for unit weight, model errors included, from the misfit ``left`` and the ``earlier`` value."""
    sums, locked = reading.sums, reading.locked
    if not (count := sums.total(Tally.KEPT, locked)):
        return earlier or 1.0
    freedom = max(count - problem.parameters(locked & sums[Tally.KEPT].gt(0)) / 2, count / 10)
    history = 0.0 if earlier is None else min(_HISTORY, 5 * freedom)
    # A level far above this step's own belongs to a fit that had not yet converged, or to other conditions.
    before = min(earlier or 0.0, 10 * left / freedom) if freedom > 10 else earlier or 0.0
    level = max((left + history * before) / (freedom + history), sums.floor, 1e-30)
    return 2 ** (round(math.log2(level) * _GRID) / _GRID) if math.isfinite(level) else level
