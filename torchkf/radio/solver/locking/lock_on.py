"""Locking on to one sequence of time steps: every decision that the solver takes, step by step and with no gradient."""

from collections.abc import Callable, Iterator

import torch

from torchkf._support.errors import InputError
from torchkf.radio.solver.evidence.noise import NoiseSampler
from torchkf.radio.solver.evidence.snapshot import Snapshot
from torchkf.radio.solver.journal import Journal, JournalEntry
from torchkf.radio.solver.locking.tracker import Tracker
from torchkf.radio.solver.refining.record import RunRecord
from torchkf.radio.solver.source import for_equation
from torchkf.visibilities.data import Visibilities

_LONGEST_START = 32  # steps that may be summed to lock on to faint data
_START_BYTES = 400_000_000

Filtered = Iterator[tuple[Snapshot, JournalEntry]]


class LockOn:
    """Takes steps in order, and leaves each one's evidence in ``journal``.

    On faint data the first few steps wait until their sum is enough to lock on. So the methods that take a step are
    generators, which filter and yield whichever steps are ready. ``witness`` is shown each step as it is accepted, and
    with ``hand_noise`` every snapshot has that field.

    Attributes:
        time: that of the latest step.
        waiting: the steps that have been taken and not yet filtered.
    """

    def __init__(
        self,
        tracker: Tracker,
        journal: Journal,
        *,
        hand_noise: bool = False,
        witness: Callable[[Visibilities], None] | None = None,
    ) -> None:
        self.witness = witness
        self.tracker, self.problem, self.journal, self.hand_noise = tracker, tracker.problem, journal, hand_noise
        self.waiting: list[Snapshot] = []
        self.time = float(journal.read(slice(-1, None)).time) if len(journal) else -torch.inf

    def accepted(self, step: Visibilities) -> Visibilities:
        """The next step, checked and on the problem's device."""
        shape = self.problem.observation.shape
        if not step.data.shape == step.weight.shape == shape or step.uvw.shape != (shape[0], 3):
            raise InputError(
                f"step {step.step} has data of shape {tuple(step.data.shape)}; the observation has {shape}"
            )
        if step.model is not None and step.model.shape != shape:
            raise InputError(f"step {step.step} has a model of shape {tuple(step.model.shape)}, and data of {shape}")
        if not step.time > self.time:
            raise InputError(f"step {step.step}, at {step.time} s, is not later than the one before, at {self.time} s")
        self.time = step.time
        step = for_equation(step, self.problem.equation)
        if self.witness is not None:
            self.witness(step)
        return step

    @torch.no_grad()
    def reduced(self, step: Visibilities, number: int) -> Snapshot:
        """The snapshot of an `accepted` step."""
        return self.problem.reducer.reduce(step, sample_noise=self.hand_noise or NoiseSampler.samples(number))

    @torch.no_grad()
    def take(self, step: Visibilities) -> Filtered:
        """Take the next step."""
        problem, tracker = self.problem, self.tracker
        step = self.accepted(step)
        usable = tracker.started or bool(self.waiting) or problem.find_units(step)
        self.waiting.append(self.reduced(step, len(self.journal) + len(self.waiting)))
        count = len(self.waiting)
        if usable and not tracker.started:
            last = count >= _LONGEST_START or 2 * count * problem.snapshot_bytes > _START_BYTES
            if count & (count - 1) or not tracker.start(self.waiting, last_chance=last):
                return
        yield from self.flush()

    @torch.no_grad()
    def finish(self) -> Filtered:
        """Make the best of the steps that are still waiting."""
        if self.waiting:
            self.tracker.start(self.waiting, last_chance=True)
            yield from self.flush()

    @torch.no_grad()
    def flush(self) -> Filtered:
        """Filter the steps that are waiting."""
        while self.waiting:
            snapshot = self.waiting.pop(0)
            entry = self.tracker.step(snapshot, len(self.journal))
            self.journal.append(entry)
            yield snapshot, entry

    def record(self, reference: str | None, *, prefer: int | None = None) -> RunRecord:
        """The steps so far, with their whole turns settled."""
        wraps = self.tracker.wrap_table().to(self.problem.device)
        return RunRecord(self.problem, self.journal, wraps, reference, prefer=prefer)
