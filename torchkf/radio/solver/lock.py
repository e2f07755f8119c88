"""What locking on decides for sequences in memory, and the evidence that follows from those decisions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from torchkf.models import Information
from torchkf.radio.solver.evidence.engine import Engine
from torchkf.radio.solver.evidence.likelihood import evidence_at, normaliser
from torchkf.radio.solver.locking.fitting import misfit_at
from torchkf.radio.solver.locking.lock_on import LockOn
from torchkf.radio.solver.locking.tracker import Tracker
from torchkf.radio.solver.problem import CalibrationProblem
from torchkf.radio.solver.refining.dynamics import ProcessNoise
from torchkf.radio.solver.refining.record import StepEvidence, at_whole_turns, relative, usable_record
from torchkf.radio.solver.refining.smoothing import RunOutline
from torchkf.radio.solver.refining.tuning import tune
from torchkf.radio.solver.saved_state import open_journal
from torchkf.radio.solver.verdict import MODEL_ERROR, judge
from torchkf.visibilities.data import Visibilities

# Like the noise level and the fitted process noise, the points of linearisation lie on a grid for data in double
# precision. A small change of the inputs then changes no decision, and the gradient at fixed decisions is the true one.
_GRID = 64

_Terms = tuple[Any, ...]  # a step's matrix, vector, misfit and log-determinant


@dataclass(frozen=True, eq=False)
class Lock:
    """The decisions for one sequence.

    Attributes:
        times: of the steps.
        outline, noise: for the second pass; the noise is zero unless it was to be fitted.
        evidence: as the tracker found it, with `normaliser` as its ``log_det``.
        points, wraps: (step, n) where that is linearised in the tracker's state, and (step, station) the whole turns.
        tracked, gate: (step, station) whether its data were used, and the level of its outlier gate.
        excused: for each step, `Snapshot.excused`.
        units: the reducer's ``scale`` and ``weight_unit``; ``offset`` (n,) is from `CalibrationProblem.offset`.
        doubt: (step, n) from `RunRecord.turn_variance`.
        locked: the verdict.
    """

    times: tuple[float, ...]
    outline: RunOutline
    noise: ProcessNoise
    evidence: StepEvidence
    points: Tensor
    wraps: Tensor
    tracked: Tensor
    gate: Tensor
    excused: list[Tensor | None]
    units: tuple[float, float]
    offset: Tensor
    doubt: Tensor
    locked: Tensor

    def to(self, device: torch.device | str) -> "Lock":
        """A copy on ``device``."""
        return combined([self], lambda tensors: tensors[0].to(device))


def combined(items: Sequence[Any], combine: Any) -> Any:
    """Something like the first of these dataclasses or tuples, with each tensor combined from those of all."""
    first = items[0]
    if isinstance(first, Tensor):
        return combine(list(items))
    if hasattr(first, "__dataclass_fields__"):
        names = [part.name for part in fields(first)]
        return replace(first, **{name: combined([getattr(x, name) for x in items], combine) for name in names})
    if hasattr(first, "_fields"):
        return type(first)(*(combined(parts, combine) for parts in zip(*items, strict=True)))
    if isinstance(first, list):
        return [combined(parts, combine) for parts in zip(*items, strict=True)]
    return first


@torch.no_grad()
def lock_sequence(
    problem: CalibrationProblem,
    steps: Sequence[Visibilities],
    *,
    robust: bool,
    trends: bool,
    fit: bool,
    model_error: float = MODEL_ERROR,
) -> Lock:
    """Lock on as `Calibrator` does, and with ``fit`` find the process noise."""
    tracker, journal = Tracker(problem, robust=robust), open_journal(problem)
    lock_on, seen = LockOn(tracker, journal, hand_noise=True), list[tuple[Tensor, ...]]()
    excused: list[Tensor | None] = []
    with journal.spool.file:
        for step in [*steps, None]:
            for snapshot, entry in lock_on.finish() if step is None else lock_on.take(step):
                own = steps[len(seen)]
                tallies, locked = (x.to(problem.device, non_blocking=True) for x in (entry.tallies, entry.locked))
                log_det = normaliser(problem.engine, own, snapshot, tallies, locked, entry.noise)
                left = misfit_at(tracker.memory.belief.mean, entry.information, entry.state) * entry.noise / 2
                excused.append(None if snapshot.excused is None else snapshot.excused.byte())
                seen.append((entry.state, entry.arc, tracker.gate, log_det, torch.as_tensor(left, dtype=torch.float64)))
        points, arcs, gate, log_det, misfit = (torch.stack(x).to(problem.device) for x in zip(*seen, strict=True))
        record = usable_record(lock_on.record(None, prefer=0))
        evidence, nothing = record[slice(None)], problem.solved.unit.new_zeros(2, *[problem.solved.size] * 2)
        return Lock(
            times=tuple(step.time for step in steps),
            outline=RunOutline.of(record),
            noise=tune(record, trends=trends) if fit else ProcessNoise(*nothing),
            evidence=evidence._replace(information=evidence.information._replace(count=0.0, log_det=log_det)),
            points=points,
            wraps=record.wraps[arcs, 0],
            tracked=record.locked,
            gate=gate,
            excused=excused,
            units=(problem.reducer.scale, problem.reducer.weight_unit),
            offset=problem.offset(),
            doubt=record.turn_variance(),
            locked=record.locked.new_tensor(judge(record, misfit.clamp_min(0), model_error).summary["locked"]),
        )


def evidence_of(
    lock: Lock, engine: Engine, steps: Sequence[Visibilities], anchor: Tensor, *, unchanged: bool
) -> StepEvidence:
    """`Lock.evidence` as a differentiable function. It is found anew, unless the inputs are ``unchanged`` since.

    Each step keeps only its result, and is repeated for the gradient.
    """
    exact, equation = engine.reducer.dtype == torch.complex128, engine.reducer.equation
    points = (lock.points * _GRID).round() / _GRID if exact else lock.points
    sources, held = equation.source_tensors(engine.reducer.dtype), lock.evidence.information
    of_terms = [x for term in equation.terms for x in (*term.parameters(), *term.buffers()) if x.requires_grad]

    def one(number: int, data: Tensor, weight: Tensor, uvw: Tensor, model: Tensor | None, *shared: Tensor) -> _Terms:
        engine.reducer.scale, engine.reducer.weight_unit = lock.units
        step = replace(steps[number], data=data, weight=weight, uvw=uvw, model=model)
        decisions = points[number], lock.tracked[number], lock.gate[number], lock.excused[number]
        terms = evidence_at(engine, step, shared[: len(sources)], *decisions, lock.evidence.noise[number])
        terms = at_whole_turns(points[number], terms, lock.wraps[number], anchor)[1]
        return terms.matrix, terms.vector, terms.misfit, terms.log_det

    found = []
    for number, step in enumerate(steps):
        known = tuple(x[number] for x in (*held[:3], held.log_det)) if unchanged and not exact else None  # type: ignore[index]
        inputs = step.data, step.weight, step.uvw, step.model, *sources, *of_terms
        found.append(_Repeated.apply(partial(one, number), known, *inputs))
    matrix, vector, misfit, log_det = map(torch.stack, zip(*found, strict=True))
    state = relative(points[:, : len(anchor)], anchor)
    return StepEvidence(state, Information(matrix, vector, misfit, 0.0, log_det), lock.evidence.noise)


class _Repeated(torch.autograd.Function):
    """A function's results, which may be ``known``. The gradient calls it again, and so nothing of it is kept."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., _Terms], known: _Terms | None, *inputs: Tensor | None) -> _Terms:
        ctx.function = function
        ctx.save_for_backward(*inputs)
        return tuple(x.clone() for x in known or function(*inputs))

    @staticmethod
    def backward(ctx: Any, *by_results: Tensor) -> tuple[Tensor | None, ...]:
        inputs, needed, again = ctx.saved_tensors, ctx.needs_input_grad[2:], torch.is_grad_enabled()
        with torch.enable_grad():
            pairs = [pair for pair in zip(ctx.function(*inputs), by_results, strict=True) if pair[0].requires_grad]
        if not pairs:
            return (None,) * (2 + len(inputs))
        results, pulls = zip(*pairs, strict=True)
        found = iter(
            torch.autograd.grad(results, [*compress(inputs, needed)], pulls, allow_unused=True, create_graph=again)
        )
        return None, None, *(next(found) if need else None for need in needed)
