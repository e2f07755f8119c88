"""The journal as the second pass sees it: whole turns settled, and phases relative to one station."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.models import Information
from torchkf.radio.solver.evidence.sums import Tally
from torchkf.radio.solver.journal import Journal
from torchkf.radio.solver.problem import CalibrationProblem
from torchkf.radio.state import StateLayout

_RUN_ELEMENTS = 1 << 17  # of J, in the steps that are taken together


class StepEvidence(NamedTuple):
    """Some steps' information on the solved state, linearised at ``state`` (step, n), and the ``noise`` it assumes."""

    state: Tensor
    information: Information
    noise: Tensor


def anchors(layout: StateLayout, reference: int) -> Tensor:
    """(n,) for each element of a relative quantity the index of the reference station's, and -1 for the others."""
    anchor = torch.full_like(layout.station, -1)
    for name, index in layout.index.items():
        if layout.quantities[name].relative and layout.quantities[name].per != "array":
            anchor[index] = index[reference].expand_as(index)
    return anchor


def relative(values: Tensor, anchor: Tensor) -> Tensor:
    """States (..., n) less their reference station's values."""
    return values - values[..., anchor] * anchor.ge(0)


def at_whole_turns(state: Tensor, terms: Information, wraps: Tensor, anchor: Tensor) -> tuple[Tensor, Information]:
    """Evidence on the tracker's state as evidence on the solved one, given ``wraps`` (..., station)."""
    size = len(anchor)
    if size < state.shape[-1]:
        # `Information.shifted`, for a move of the wraps alone.
        move = wraps - state[..., size:]
        vector = terms.vector - (move[..., None, :] @ terms.matrix[..., size:, :])[..., 0, :]
        misfit = terms.misfit - (move * (terms.vector + vector)[..., size:]).sum(-1)
        terms = terms._replace(matrix=terms.matrix[..., :size, :size], vector=vector[..., :size], misfit=misfit)
    return relative(state[..., :size], anchor), terms


def split_runs(steps: int, size: int, batch: int = 1) -> list[slice]:
    """Slices of the steps, each few enough that a batch's evidence on ``size`` elements can be taken at once."""
    length = max(1, _RUN_ELEMENTS // (batch * size**2))
    return [slice(start, min(start + length, steps)) for start in range(0, steps, length)]


class RunRecord:
    """The steps so far.

    Attributes:
        times: (step,).
        runs: slices of the steps, each few enough to read at once.
        measured: (step, n) whether the step's data bear on that element of the state.
        extra: (step, n) the variance of any jump that came just before the step.
        present, locked: (step, station).
        tallies: (station, `Tally`) summed over the steps in which the station was locked.
        by_step: (step, `Tally`) summed over the stations likewise, but the raw columns over all.
        jumps: the step and station of each re-lock that needed a jump.
        doubt, offset: (step, station) the last two columns of `Turns.table`, where the station is locked.
        reference: the station to which phases are relative; ``anchor`` is from `anchors`.
    """

    def __init__(
        self,
        problem: CalibrationProblem,
        journal: Journal,
        wraps: Tensor,
        reference: str | None,
        *,
        prefer: int | None = None,
    ) -> None:
        self.problem, self.layout, self.journal, self.wraps = problem, problem.solved, journal, wraps
        self.runs = split_runs(len(journal), self.layout.size)
        self._latest: tuple[slice, StepEvidence] | None = None
        self._survey()
        preferred = prefer is not None and bool(self.locked[:, prefer].any())
        self.reference = prefer if prefer is not None and preferred else self._choose_reference(reference)
        self.anchor = anchors(self.layout, self.reference)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, steps: slice) -> StepEvidence:
        """The evidence of some steps. The last that was asked for is kept, so it must not be changed in place."""
        if self._latest is None or self._latest[0] != steps:
            entry = self.journal.read(steps)
            state, terms = at_whole_turns(entry.state, entry.information, self.wraps[entry.arc, 0], self.anchor)
            self._latest = steps, StepEvidence(state, terms, torch.as_tensor(entry.noise))
        return self._latest[1]

    def turn_variance(self) -> Tensor:
        """(step, n) the variance that comes of not knowing a station's whole turns, which its phase slopes share."""
        variance, slopes = torch.zeros_like(self.extra), self.problem.bases.slopes
        doubt = self.doubt + self.doubt[:, self.reference, None]
        doubt[:, self.reference] = 0
        for basis in (basis for basis in slopes if basis.quantity.per != "array"):
            variance[:, basis.index(self.layout).flatten(1)] = doubt[..., None] * (math.tau / len(slopes)) ** 2
        return variance

    def _survey(self) -> None:
        layout, count, like = self.layout, len(self.journal), self.layout.unit
        self.times = torch.zeros(count, dtype=torch.float64)
        self.measured = like.new_zeros(count, layout.size, dtype=torch.bool)
        self.extra = like.new_zeros(count, layout.size)
        self.present, self.locked = like.new_zeros(2, count, layout.stations, dtype=torch.bool)
        self.tallies, self.by_step = like.new_zeros(layout.stations, len(Tally)), like.new_zeros(count, len(Tally))
        self.doubt, self.offset = like.new_zeros(2, count, layout.stations)
        for steps in self.runs:
            entry = self.journal.read(steps, diagonal=True)
            self.times[steps], self.extra[steps] = entry.time, entry.extra
            self.measured[steps] = entry.information.matrix[:, : layout.size] > 0
            self.present[steps], self.locked[steps] = entry.tallies[..., Tally.SEEN] > 0, entry.locked
            counted = entry.tallies * entry.locked[..., None]
            self.tallies += counted.sum(0)
            self.by_step[steps] = (
                torch.cat([counted[..., : Tally.SEEN], entry.tallies[..., Tally.SEEN :]], -1).sum(1) / 2
            )
            self.doubt[steps], self.offset[steps] = self.wraps[entry.arc, 1:].movedim(-1, 0) * entry.locked
        when, element = self.extra.gt(3).nonzero(as_tuple=True)
        self.jumps = sorted(set(zip(when.tolist(), layout.station[element].tolist(), strict=True)))

    def _choose_reference(self, name: str | None) -> int:
        """The first of the stations that were measured most, unless the caller has named one that has data."""
        layout, stations = self.layout, [each.strip() for each in self.problem.observation.stations]
        name = name and name.strip()
        coverage = layout.unit.new_zeros(layout.stations + 1)
        coverage = coverage.index_add(0, layout.station + 1, self.measured.sum(0).double())[1:] + self.locked.sum(0)
        best = int(coverage.argmax())
        if name is None or coverage[stations.index(name)] > 0:
            return best if name is None else stations.index(name)
        warnings.warn(f"the reference station {name} has no solution; using {stations[best]}", stacklevel=2)
        return best


def usable_record(record: RunRecord) -> RunRecord:
    """The record, unless it has no data."""
    if not record.locked.any():
        raise InputError(
            "there are no usable data: all are flagged, have zero weight or are zero, or the model is zero"
        )
    return record
