"""Calibration of time steps as they come."""

import itertools
import os
import warnings
from collections import deque
from collections.abc import Generator, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from types import TracebackType

import torch
from torch import Tensor

from torchkf._support.ahead import ahead
from torchkf._support.errors import InputError
from torchkf._support.progress import track
from torchkf.radio.jones.term import JonesTerm
from torchkf.radio.solver.history import History, referenced
from torchkf.radio.solver.inputs import check_ranks_agree, describe
from torchkf.radio.solver.locking.lock_on import LockOn
from torchkf.radio.solver.locking.tracker import Tracker
from torchkf.radio.solver.problem import CalibrationProblem
from torchkf.radio.solver.ranks import Ranks
from torchkf.radio.solver.refining.record import RunRecord, anchors, usable_record
from torchkf.radio.solver.refining.smoothing import (
    Estimates,
    RunOutline,
    SecondPass,
    check_dynamics,
    chosen_evolution,
)
from torchkf.radio.solver.refining.tuning import tune
from torchkf.radio.solver.result import Calibration, Estimate
from torchkf.radio.solver.saved_state import SavedState, open_journal
from torchkf.radio.solver.source import StepSource
from torchkf.radio.solver.terms import SCALE, build_terms
from torchkf.radio.solver.unscented import UnscentedUpdate
from torchkf.radio.solver.verdict import judge
from torchkf.radio.sources import detached
from torchkf.visibilities.data import Observation, Visibilities
from torchkf.visibilities.sky.model import SkyModel

_AHEAD_BYTES = 20_000_000


class Calibrator:
    """Feed it time steps, ask for the latest `estimate` at any time, and `finish` for the smoothed solutions.

    Memory does not grow with the number of steps: each leaves an n x n record in a file, in ``state`` or else a
    nameless one. Use it in a ``with`` block, or `close` it. It works on the device of ``observation``.

    Args:
        observation: what the steps have in common. Its ``times`` may be empty.
        sky: the sky model, or None if each step brings its ``model``.
        solve: names as for `calibrate`, or `JonesTerm` objects, from the receiver to the sky.
        directions: see `MeasurementEquation`.
        filter: ``extended`` (iterated), or ``unscented`` for the updates between acquisitions.
        robust: whether outliers such as interference are left out.
        compiled: whether compiled kernels are used on the CPU. Plain torch gives the same, more slowly.
        state: a folder for `save`. With ``resume``, go on from what is there; feed from step `steps` on.
        band: under `torch.distributed`, the frequencies of all ranks, ``observation`` having this rank's own.
        identity: whatever else chose the data, by the name of its option. A resumed run must have the same.

    Raises:
        InputError: ``state`` is in use, holds a state and neither ``resume`` nor ``overwrite`` is given, or was saved
            with another sky model, array or options.

    Example:
        >>> from torchkf.radio import Calibrator, Scenario, simulate
        >>> run = simulate(Scenario(stations=4, channels=8, steps=3, effects="clock", sources=1))
        >>> with Calibrator(run.observation, run.sky, "clock", compiled=False) as calibrator:
        ...     for step in run.steps():
        ...         calibrator.feed(step)
        ...     now = calibrator.estimate()
        >>> bool((now.values["clock"] - run.values["clock"][-1]).abs().max() < 1e-10)
        True
    """

    def __init__(
        self,
        observation: Observation,
        sky: SkyModel | None,
        solve: str | JonesTerm | Sequence[str | JonesTerm],
        *,
        directions: str = "auto",
        filter: str = "extended",
        robust: bool = True,
        compiled: bool = True,
        state: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        band: Tensor | None = None,
        identity: Mapping[str, object] | None = None,
    ) -> None:
        if filter not in ("extended", "unscented"):
            raise InputError(f"filter must be extended or unscented, not '{filter}'")
        if resume and state is None:
            raise InputError("--resume needs --state, the folder to resume from")
        sky, ranks = (
            None if sky is None else detached(sky).to(observation.frequencies.device),
            Ranks(together=band is not None),
        )
        self._problem = CalibrationProblem(
            observation, sky, build_terms(solve), directions=directions, compiled=compiled, band=band, ranks=ranks
        )
        update = UnscentedUpdate(self._problem) if filter == "unscented" else None
        self._tracker = Tracker(self._problem, robust=robust, update=update)
        options = {"--filter": filter, "--robust": robust, "--directions": directions}
        inputs = describe(self._problem, options | dict(identity or {})) if state is not None or ranks.size > 1 else {}
        check_ranks_agree(self._problem, inputs)
        self._saved = None if state is None else SavedState(state, self._tracker, inputs)
        self._scratch = None if state is None or ranks.rank else Path(state)
        self._journal = (
            self._saved.open(resume=resume, overwrite=overwrite) if self._saved else open_journal(self._problem)
        )
        self._lock_on = LockOn(self._tracker, self._journal, witness=None if self._saved is None else self._saved.note)

    @property
    def time(self) -> float:
        """That of the latest step."""
        return self._lock_on.time

    @property
    def steps(self) -> int:
        """How many steps have been filtered. On faint data the first few wait until their sum is enough to lock on."""
        return len(self._journal)

    def feed(self, step: Visibilities) -> None:
        """Take the next time step."""
        deque(self._lock_on.take(step), 0)

    def feed_all(self, steps: Iterable[Visibilities], *, overlap: bool) -> Generator[None, None, None]:
        """`feed` each, yielding after it. With ``overlap``, a second thread reads and reduces the steps to come."""
        steps, problem, lock_on = iter(steps), self._problem, self._lock_on
        while not self._tracker.started and (step := next(steps, None)) is not None:
            self.feed(step)
            yield
        depth = max(2, _AHEAD_BYTES // problem.snapshot_bytes) if overlap else 0
        reduced = map(lock_on.reduced, map(lock_on.accepted, steps), itertools.count(self.steps))
        with ahead(reduced, depth) as snapshots:
            for snapshot in snapshots:
                lock_on.waiting.append(snapshot)
                deque(lock_on.flush(), 0)
                yield

    def check_resumed(self, source: StepSource) -> None:
        """Read the steps of a resumed state again, and fail unless they are the ones that it was made from."""
        if self._saved is not None and self.steps:
            self._saved.check_data(source, self._journal)

    def estimate(self) -> Estimate | None:
        """The values now, or None before the first lock. It is quick, and noisier than `finish`."""
        tracker, layout = self._tracker, self._problem.solved
        if not tracker.started:
            return None
        belief, locked = (
            tracker.memory.belief.to(self._problem.device),
            tracker.memory.locked & (tracker.memory.slack == 0),
        )
        mean, variance = referenced(anchors(layout, int(locked.argmax())), belief.mean, belief.cov)
        mean = mean + self._problem.offset()
        settled = (torch.from_numpy(locked) & (tracker.turns.settled | (tracker.wraps is None))).to(mean.device)
        return Estimate(self.time, layout.unpack(mean), layout.unpack(variance.sqrt()), settled)

    def save(self) -> None:
        """Write the state, so that a run that stops later can resume from step `steps`."""
        if self._saved is None:
            raise InputError("give Calibrator a state folder to save to")
        self._saved.save(self._journal)

    @torch.no_grad()
    def finish(
        self,
        *,
        reference: str | None = None,
        smooth: bool = True,
        dynamics: str = "trend",
        checkpoint: str | os.PathLike[str] | None = None,
        quiet: bool = True,
        warn: bool = True,
        **criteria: float,
    ) -> Calibration:
        """The solutions of all steps so far, with a warning if they are not credible. Feeding may go on afterwards.

        Without ``warn`` only the summary tells. The other arguments are those of `calibrate`; ``criteria`` are those
        of its verdict.
        """
        check_finish(self._problem.observation, self._problem.equation.terms, reference, dynamics, checkpoint)
        deque(self._lock_on.finish(), 0)
        problem, record = self._problem, usable_record(self._lock_on.record(reference))
        evolution, trends = (
            chosen_evolution(problem.equation.quantities, dynamics, checkpoint),
            dynamics != "random-walk",
        )
        second = partial(
            SecondPass,
            problem.solved,
            RunOutline.of(record),
            tune(record, trends=trends),
            trends=trends,
            compiled=problem.compiled,
            blocks=problem.solved_blocks,
            positions=problem.observation.positions,
        )
        passes = partial(SecondPass.run, evidence=record.__getitem__, runs=record.runs, smooth=smooth)
        estimates = passes(second(), scratch=self._scratch)
        if evolution is None:
            filtered, final, misfit = _refined(record, estimates, smooth, quiet)
            return conclude(record, filtered, final, misfit, warn=warn, **criteria)
        from torchkf.radio.learned.fallback import Fallback

        fallback = Fallback(problem.solved, record.reference)
        learned = passes(second(evolution=evolution), scratch=self._scratch)
        filtered, final, misfit = _refined(
            record, fallback.follow(estimates, learned, record.__getitem__), smooth, quiet
        )
        for smoothed, history in {False: filtered, bool(smooth): final}.items():
            change = fallback.amendment(smoothed=smoothed)
            history.mean, history.variance = history.mean + change.mean, history.variance + change.variance
        misfit = (misfit + change.misfit * torch.cat([record[run].noise for run in record.runs]) / 2).clamp_min(0)
        result = conclude(record, filtered, final, misfit, warn=warn, **criteria)
        result.summary["learned_share"] = float(change.share.mean())
        return result

    def close(self) -> None:
        """Close the journal."""
        self._journal.spool.file.close()

    def __enter__(self) -> "Calibrator":
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        self.close()


def _refined(
    record: RunRecord, estimates: Iterable[Estimates], smooth: bool, quiet: bool
) -> tuple[History, History, Tensor]:
    """The filtered and the final estimates, and each step's misfit at the final ones."""
    filtered, misfit = History(record), record.layout.unit.new_zeros(len(record))
    final, total = History(record) if smooth else filtered, len(record.runs) * (1 + smooth)
    for steps, smoothed, mean, cov, _ in track(estimates, "smoothing", total=total, quiet=quiet):
        (final if smoothed else filtered).set(steps, mean, cov)
        if smoothed == smooth:
            state, terms, noise = record[steps]
            misfit[steps] = terms.shifted(mean - state).misfit * noise / 2
    return filtered, final, misfit.clamp_min(0)


def check_finish(
    observation: Observation, terms: Sequence[JonesTerm], reference: str | None, dynamics: str, checkpoint: object
) -> None:
    """Refuse bad options of `Calibrator.finish`."""
    stations = [name.strip() for name in observation.stations]
    if reference is not None and reference.strip() not in stations:
        raise InputError(f"there is no station '{reference}'; the stations are {', '.join(stations)}")
    check_dynamics([quantity for term in terms for quantity in term.quantities], dynamics, checkpoint)


def conclude(
    record: RunRecord, filtered: History, final: History, misfit: Tensor, *, warn: bool = True, **criteria: float
) -> Calibration:
    """Judge the run and assemble its result."""
    verdict, values = judge(record, misfit, **criteria), final.values()
    for message in verdict.warnings if warn and record.problem.ranks.rank == 0 else ():
        warnings.warn(message, stacklevel=4)
    summary = verdict.summary | {"solved": [name for name in values if name != SCALE.name]}
    if (ranks := record.problem.ranks).size > 1:
        summary |= {"ranks": ranks.size, "all_reduces": ranks.reductions, "bytes_reduced": ranks.bytes}
    if SCALE.name in values:
        summary["data_scale"] = float(values[SCALE.name][record.locked.any(1)].median().exp())
    solutions = final.solutions()
    return Calibration(
        solutions=solutions,
        filtered=solutions if filtered is final else filtered.solutions(),
        values=values,
        equation=record.problem.equation,
        summary=summary,
        times=record.times,
        tracked=record.locked,
        chi2_before=verdict.chi2_before.cpu(),
        chi2_after=verdict.chi2_after.cpu(),
    )
