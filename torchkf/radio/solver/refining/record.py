"""The journal as the second pass sees it: whole turns settled, and phases relative to one station."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.models import Information
from torchkf.radio.solver.evidence.sums import Tally
from torchkf.radio.solver.journal import Journal
from torchkf.radio.solver.problem import Problem
from torchkf.radio.state import StateLayout


class Evidence(NamedTuple):
    """A step's information on the solved state, linearised at ``state``; the other fields are as in `Entry`."""

    state: Tensor
    information: Information
    noise: float
    extra: Tensor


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


class Record:
    """The steps so far.

    Attributes:
        times: (step,).
        measured: (step, n) whether the step's data bear on that element of the state.
        present, locked: (step, station).
        tallies: (station, `Tally`) summed over the steps in which the station was locked.
        by_step: (step, `Tally`) summed over the stations likewise, but the raw columns over all.
        jumps: the step and station of each re-lock that needed a jump.
        doubt, offset: (step, station) the last two columns of `Turns.table`, where the station is locked.
        reference: the station to which phases are relative; ``anchor`` is from `anchors`.
    """

    def __init__(self, problem: Problem, journal: Journal, wraps: Tensor, reference: str | None) -> None:
        self.problem, self.layout, self.journal, self.wraps = problem, problem.solved, journal, wraps
        self._survey()
        self.reference = self._choose_reference(reference)
        self.anchor = anchors(self.layout, self.reference)

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Evidence]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, step: int) -> Evidence:
        entry, size = self.journal[step], self.layout.size
        terms = entry.information
        if size < len(entry.state):
            move = torch.nn.functional.pad(self.wraps[entry.arc, 0] - entry.state[size:], (size, 0))
            terms = terms.shifted(move)
            terms = terms._replace(matrix=terms.matrix[:size, :size], vector=terms.vector[:size])
        return Evidence(relative(entry.state[:size], self.anchor), terms, entry.noise, entry.extra)

    def _survey(self) -> None:
        layout, steps, like = self.layout, len(self.journal), self.layout.unit
        self.times = torch.zeros(steps, dtype=torch.float64)
        self.measured = like.new_zeros(steps, layout.size, dtype=torch.bool)
        self.present, self.locked = like.new_zeros(2, steps, layout.stations, dtype=torch.bool)
        self.tallies, self.by_step = like.new_zeros(layout.stations, len(Tally)), like.new_zeros(steps, len(Tally))
        self.doubt, self.offset = like.new_zeros(2, steps, layout.stations)
        self.jumps: list[tuple[int, int]] = []
        for step in range(steps):
            entry = self.journal[step]
            self.times[step], self.measured[step] = entry.time, entry.information.matrix.diagonal()[: layout.size] > 0
            self.present[step], self.locked[step] = entry.tallies[:, Tally.SEEN] > 0, entry.locked
            counted = entry.tallies * entry.locked[:, None]
            self.tallies += counted
            self.by_step[step] = torch.cat([counted[:, : Tally.SEEN], entry.tallies[:, Tally.SEEN :]], -1).sum(0) / 2
            self.doubt[step], self.offset[step] = self.wraps[entry.arc, 1:].mT * entry.locked
            self.jumps += [(step, station) for station in layout.station[entry.extra > 3].unique().tolist()]

    def _choose_reference(self, name: str | None) -> int:
        """The first of the stations that were measured most, unless the caller has named one that has data."""
        layout, stations = self.layout, self.problem.observation.stations
        coverage = layout.unit.new_zeros(layout.stations + 1)
        coverage = coverage.index_add(0, layout.station + 1, self.measured.sum(0).double())[1:] + self.locked.sum(0)
        best = int(coverage.argmax())
        if name is None or coverage[stations.index(name)] > 0:
            return best if name is None else stations.index(name)
        warnings.warn(f"the reference station {name} has no solution; using {stations[best]}", stacklevel=2)
        return best
