"""Calibration of time steps as they come."""

import itertools
import os
import warnings
from collections.abc import Generator, Iterable, Sequence
from pathlib import Path
from types import TracebackType

import torch
from torch import Tensor

from torchkf._support.ahead import ahead
from torchkf._support.errors import InputError
from torchkf._support.progress import track
from torchkf.radio.jones.station import Tec
from torchkf.radio.jones.term import JonesTerm
from torchkf.radio.solver.evidence.noise import NoiseSampler
from torchkf.radio.solver.evidence.snapshot import Snapshot
from torchkf.radio.solver.evidence.sums import Tally
from torchkf.radio.solver.history import History, referenced
from torchkf.radio.solver.locking.tracker import Tracker
from torchkf.radio.solver.problem import Problem
from torchkf.radio.solver.ranks import Ranks
from torchkf.radio.solver.refining.record import Record, anchors
from torchkf.radio.solver.refining.smoothing import SecondPass
from torchkf.radio.solver.result import Calibration, Estimate
from torchkf.radio.solver.saved_state import SavedState, open_journal
from torchkf.radio.solver.source import for_equation
from torchkf.radio.solver.terms import build_terms
from torchkf.radio.solver.unscented import UnscentedUpdate
from torchkf.radio.solver.verdict import judge
from torchkf.visibilities.data import Observation, Visibilities
from torchkf.visibilities.sky.model import SkyModel

_LONGEST_START = 32  # steps that may be summed to lock on to faint data
_START_BYTES, _AHEAD_BYTES = 400_000_000, 20_000_000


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

    Attributes:
        time: that of the latest step.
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
    ) -> None:
        if filter not in ("extended", "unscented"):
            raise InputError(f"filter must be extended or unscented, not '{filter}'")
        if resume and state is None:
            raise InputError("--resume needs --state, the folder to resume from")
        sky, ranks = None if sky is None else sky.to(observation.frequencies.device), Ranks(together=band is not None)
        self._problem = Problem(
            observation, sky, build_terms(solve), directions=directions, compiled=compiled, band=band, ranks=ranks
        )
        update = UnscentedUpdate(self._problem) if filter == "unscented" else None
        self._tracker = Tracker(self._problem, robust=robust, update=update)
        self._saved = None if state is None else SavedState(state, self._tracker, f"{filter} {robust} {directions}")
        self._scratch = None if state is None or ranks.rank else Path(state)
        self._journal = (
            self._saved.open(resume=resume, overwrite=overwrite) if self._saved else open_journal(self._problem)
        )
        self._waiting: list[Snapshot] = []
        self.time = float(self._journal.read(slice(-1, None)).time) if self.steps else -torch.inf

    @property
    def steps(self) -> int:
        """How many steps have been filtered. On faint data the first few wait until their sum is enough to lock on."""
        return len(self._journal)

    @torch.no_grad()
    def feed(self, step: Visibilities) -> None:
        """Take the next time step."""
        problem, tracker = self._problem, self._tracker
        step = self._accepted(step)
        usable = tracker.started or bool(self._waiting) or problem.find_units(step)
        self._waiting.append(self._reduced(step, self.steps + len(self._waiting)))
        count = len(self._waiting)
        if usable and not tracker.started:
            last = count >= _LONGEST_START or 2 * count * problem.snapshot_bytes > _START_BYTES
            if count & (count - 1) or not tracker.start(self._waiting, last_chance=last):
                return
        self._filter_waiting()

    def feed_all(self, steps: Iterable[Visibilities], *, overlap: bool) -> Generator[None, None, None]:
        """`feed` each, yielding after it. With ``overlap``, a second thread reads and reduces the steps to come."""
        steps, problem = iter(steps), self._problem
        while not self._tracker.started and (step := next(steps, None)) is not None:
            self.feed(step)
            yield
        depth = max(2, _AHEAD_BYTES // problem.snapshot_bytes) if overlap else 0
        with ahead(map(self._reduced, map(self._accepted, steps), itertools.count(self.steps)), depth) as snapshots:
            for snapshot in snapshots:
                self._waiting.append(snapshot)
                self._filter_waiting()
                yield

    @torch.no_grad()
    def _reduced(self, step: Visibilities, number: int) -> Snapshot:
        return self._problem.reducer.reduce(step, sample_noise=NoiseSampler.samples(number))

    def _accepted(self, step: Visibilities) -> Visibilities:
        shape = self._problem.observation.shape
        if not step.data.shape == step.weight.shape == shape or step.uvw.shape != (shape[0], 3):
            raise InputError(
                f"step {step.step} has data of shape {tuple(step.data.shape)}; the observation has {shape}"
            )
        if step.model is not None and step.model.shape != shape:
            raise InputError(f"step {step.step} has a model of shape {tuple(step.model.shape)}, and data of {shape}")
        if not step.time > self.time:
            raise InputError(f"step {step.step}, at {step.time} s, is not later than the one before, at {self.time} s")
        self.time = step.time
        return for_equation(step, self._problem.equation)

    def matches(self, step: Visibilities) -> bool:
        """Whether this is the step that was filtered last: a check that a resumed state belongs to the data."""
        problem, last = self._problem, self._journal.read(slice(-1, None))
        raw = problem.reducer.reduce(for_equation(step, problem.equation), sample_noise=False).raw
        sums, saved = problem.ranks.add(raw.sum(0))[:2], last.tallies[0, :, Tally.SEEN : Tally.RAW_CROSS].sum(0) / 2
        return abs(step.time - float(last.time)) < 1e-3 and torch.allclose(sums, saved, rtol=1e-4, atol=0)

    @torch.no_grad()
    def _filter_waiting(self) -> None:
        while self._waiting:
            self._journal.append(self._tracker.step(self._waiting.pop(0), self.steps))

    def estimate(self) -> Estimate | None:
        """The values now, or None before the first lock. It is quick, and noisier than `finish`."""
        tracker, layout = self._tracker, self._problem.solved
        belief, locked = tracker.memory.belief, tracker.memory.locked & tracker.memory.slack.eq(0)
        if not tracker.started:
            return None
        mean, variance = referenced(
            self._problem, anchors(layout, int(locked.byte().argmax())), belief.mean, belief.cov
        )
        settled = tracker.turns.settled | (tracker.wraps is None)
        return Estimate(self.time, layout.unpack(mean), layout.unpack(variance.sqrt()), locked & settled)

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
    ) -> Calibration:
        """The solutions of all steps so far, with a warning if they are not credible. Feeding may go on afterwards.

        The arguments are those of `calibrate`.
        """
        check_finish(self._problem.observation, self._problem.equation.terms, reference, dynamics, checkpoint)
        if self._waiting:
            self._tracker.start(self._waiting, last_chance=True)
            self._filter_waiting()
        record = usable_record(Record(self._problem, self._journal, self._tracker.wrap_table(), reference))
        second = SecondPass(record, trends=dynamics == "trend", checkpoint=checkpoint, scratch=self._scratch)
        filtered, misfit = History(record), record.layout.unit.new_zeros(len(record))
        final, total = History(record) if smooth else filtered, len(record.runs) * (1 + smooth)
        for steps, smoothed, mean, cov in track(second.run(smooth=smooth), "smoothing", total=total, quiet=quiet):
            (final if smoothed else filtered).set(steps, mean, cov)
            if smoothed == smooth:
                state, terms, noise = record[steps]
                misfit[steps] = terms.shifted(mean - state).misfit * noise / 2
        return conclude(record, filtered, final, misfit.clamp_min(0))

    def close(self) -> None:
        """Close the journal."""
        self._journal.spool.file.close()

    def __enter__(self) -> "Calibrator":
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        self.close()


def check_finish(
    observation: Observation, terms: Sequence[JonesTerm], reference: str | None, dynamics: str, checkpoint: object
) -> None:
    """Refuse bad options of `Calibrator.finish`."""
    stations = observation.stations
    if reference is not None and reference not in stations:
        raise InputError(f"there is no station '{reference}'; the stations are {', '.join(stations)}")
    if dynamics not in ("trend", "random-walk"):
        raise InputError(f"dynamics must be trend or random-walk, not '{dynamics}'")
    if checkpoint is not None and (not any(isinstance(term, Tec) for term in terms) or dynamics != "trend"):
        raise InputError(
            "a checkpoint holds a model of the TEC and its rate: it needs --solve tec and --dynamics trend"
        )


def usable_record(record: Record) -> Record:
    """The record, unless it has no data."""
    if not record.locked.any():
        raise InputError(
            "there are no usable data: all are flagged, have zero weight or are zero, or the model is zero"
        )
    return record


def conclude(record: Record, filtered: History, final: History, misfit: Tensor) -> Calibration:
    """Judge the run and assemble its result."""
    verdict, values = judge(record, misfit), final.values()
    for message in verdict.warnings if record.problem.ranks.rank == 0 else ():
        warnings.warn(message, stacklevel=4)
    summary = verdict.summary | {"solved": [name for name in values if name != "log_scale"]}
    if (ranks := record.problem.ranks).size > 1:
        summary |= {"ranks": ranks.size, "all_reduces": ranks.reductions, "bytes_reduced": ranks.bytes}
    if "log_scale" in values:
        summary["data_scale"] = float(values["log_scale"][record.locked.any(1)].median().exp())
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
