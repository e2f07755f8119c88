"""One pass of a filter assembled from the parts in Tasse 2014, with the same outputs as the default route."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchkf.filters import Filter
from torchkf.models import Gaussian
from torchkf.radio.paper.assembly import build_filter
from torchkf.radio.solver.calibrator import conclude
from torchkf.radio.solver.evidence.noise import NoiseSampler, thermal_noise
from torchkf.radio.solver.evidence.snapshot import Snapshot
from torchkf.radio.solver.evidence.sums import Tally
from torchkf.radio.solver.history import History
from torchkf.radio.solver.journal import JournalEntry, Spool
from torchkf.radio.solver.locking.tracker import Tracker
from torchkf.radio.solver.problem import CalibrationProblem
from torchkf.radio.solver.refining.record import RunRecord, usable_record
from torchkf.radio.solver.result import Calibration
from torchkf.radio.solver.saved_state import open_journal
from torchkf.radio.solver.source import for_equation
from torchkf.radio.solver.terms import SCALE
from torchkf.visibilities.data import Visibilities

_STEP_VARIANCE = 0.05**2  # of the random walk, in natural units
_SCALE_VARIANCE = 0.1**2  # without acquisition the data's scale is taken as it first appears


@torch.no_grad()
def run_plainly(
    problem: CalibrationProblem,
    steps: Iterable[Visibilities],
    *,
    acquire: bool,
    reference: str | None,
    parts: dict[str, Any],
) -> Calibration:
    """Filter with `build_filter`, which gets ``parts``. There is no gate, no re-locking and no smoothing."""
    layout, like, sampler = problem.solved, problem.solved.unit, NoiseSampler()
    journal, beliefs = open_journal(problem), Spool((layout.size + 1) * layout.size, like)
    with journal.spool.file, beliefs.file:
        for number, (step, belief) in enumerate(_filtered(problem, steps, acquire, parts)):
            snapshot = problem.reducer.reduce(step, sample_noise=sampler.samples(number))
            state = belief.mean[: layout.size] - problem.offset()
            beliefs.append(torch.cat([state[None], belief.cov[: layout.size, : layout.size]]))
            journal.append(_entry(problem, snapshot, state, sampler if sampler.samples(number) else None))
            sampler.advance(number)
        record = usable_record(RunRecord(problem, journal, like.new_zeros(layout.stations, 3), reference))
        history = History(record)
        for run in record.runs:
            moments = beliefs.read(run).unflatten(-1, (-1, layout.size))
            history.set(run, moments[:, 0], moments[:, 1:])
        return conclude(record, history, history, record.by_step[:, Tally.MISFIT])


def _filtered(
    problem: CalibrationProblem, steps: Iterable[Visibilities], acquire: bool, parts: dict[str, Any]
) -> Iterator[tuple[Visibilities, Gaussian]]:
    """Each step with the belief after it. The filter starts at the first step that has data."""
    steps, sigma = (for_equation(step, problem.equation) for step in steps), problem.solved.sigma
    for number, first in enumerate(steps):
        if not problem.find_units(first):
            yield first, Gaussian.from_variance(torch.zeros_like(sigma), sigma**2)
            continue
        kf, prior = _start(problem, problem.reducer.reduce(first, sample_noise=True), acquire, parts)
        ours, theirs = itertools.tee(itertools.chain([first], steps))
        updates = kf.steps(theirs, prior, times=problem.observation.times[number:].to(sigma))
        yield from zip(ours, (update.belief for update in updates), strict=True)
        return


def _entry(
    problem: CalibrationProblem, snapshot: Snapshot, state: Tensor, sampler: NoiseSampler | None
) -> JournalEntry:
    layout, state = problem.layout, state.cpu()
    everyone = torch.ones(layout.stations, dtype=torch.bool)
    padded = torch.nn.functional.pad(state, (0, layout.size - len(state)))
    sums = problem.evaluate([snapshot], padded, everyone, everyone.double() * torch.inf, sampler=sampler)
    present, arcs = sums[Tally.SEEN] > 0, torch.arange(layout.stations)
    return JournalEntry(
        snapshot.frame.time, padded, sums.information(1.0, present), 1.0, 0 * state, present, arcs, sums.stations
    )


def _start(
    problem: CalibrationProblem, snapshot: Snapshot, acquire: bool, parts: dict[str, Any]
) -> tuple[Filter, Gaussian]:
    layout = problem.solved
    variance = layout.sigma**2
    variance[layout.slices.get(SCALE.name, slice(0))] = _SCALE_VARIANCE
    belief = Gaussian.from_variance(torch.zeros_like(variance), variance)
    if acquire:
        tracker = Tracker(problem)
        tracker.start([snapshot], last_chance=True)
        belief = tracker.memory.belief
        if tracker.wraps is not None:
            belief = tracker.turns.settle(belief, tracker.wraps, torch.from_numpy(tracker.memory.locked), torch.inf)
        belief = belief.to(problem.device)
    mean, scale = belief.mean[: layout.size], belief.scale[: layout.size]
    tallies = _entry(problem, snapshot, mean, NoiseSampler()).tallies
    noise = float(thermal_noise(tallies.sum(0, keepdim=True))) * problem.reducer.weight_unit
    process_noise = torch.full_like(mean, _STEP_VARIANCE / problem.tick)
    kf = build_filter(problem.equation, layout, noise=noise, process_noise=process_noise, **parts)
    return kf, Gaussian.from_scale(mean + problem.offset(), scale)
