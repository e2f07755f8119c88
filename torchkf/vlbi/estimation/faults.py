"""The things that go wrong in a session, each as a pattern in the delays."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from torchkf.vlbi.estimation.states import baseline_partials, source_partials, station_signs
from torchkf.vlbi.model.reduction import Reduced


class Kind(Enum):
    """The chi-square that a fault must explain, a size that is normal and so counts as noise, and the largest size.

    Sizes are in ps, ps a day, mas and mm.
    """

    OUTLIER = 16.0, 0.0, np.inf
    SCAN = 20.0, 0.0, np.inf  # all of one station's delays in one scan
    BREAK = 22.0, 20.0, np.inf
    RATE_BREAK = 25.0, 1e4, np.inf
    BASELINE = 11.0, 3.0, np.inf
    SOURCE = 25.0, 0.15, 5e3
    STATION = 16.5, 0.0, 1e5

    def __init__(self, threshold: float, tolerance: float, largest: float) -> None:
        self.threshold, self.tolerance, self.largest = threshold, tolerance, largest


class Fault(NamedTuple):
    """``where`` is (row,), (station, epoch) for a scan or a break, (station, station), (source,) or (station,)."""

    kind: Kind
    where: tuple[int, ...]

    @property
    def width(self) -> int:
        """How many parameters it has."""
        return {Kind.SOURCE: 2, Kind.STATION: 3}.get(self.kind, 1)

    def effect(self, data: Reduced) -> np.ndarray:
        """Picoseconds in each delay (M, d) for a unit of each of the fault's d parameters."""
        first, last = self.where[0], self.where[-1]
        if self.kind is Kind.SOURCE:
            return source_partials(data, first)
        if self.kind is Kind.STATION:
            return np.einsum("me,mec->mc", data.pair == first, data.partials.position)
        if self.kind is Kind.BASELINE:
            return baseline_partials(data, self.where)[:, None]
        if self.kind is Kind.OUTLIER:
            return np.eye(1, len(data.epoch), first).T
        if self.kind is Kind.RATE_BREAK:
            return (station_signs(data, first) * days_since(data, last)[data.epoch])[:, None]
        when = data.epoch == last if self.kind is Kind.SCAN else data.epoch >= last
        return (station_signs(data, first) * when)[:, None]


class FaultSize(NamedTuple):
    """A fault's d parameters and their standard deviations, each (d,), in the unit of its `Kind`."""

    size: np.ndarray
    sigma: np.ndarray


class Stretch(NamedTuple):
    """The epochs from ``first`` to ``last`` in which a station's delays are left out."""

    station: int
    first: int
    last: int

    def rows(self, data: Reduced) -> np.ndarray:
        """Its delays (M,)."""
        return (data.pair == self.station).any(axis=1) & (self.first <= data.epoch) & (data.epoch <= self.last)


@dataclass(frozen=True)
class Edits:
    """The observations in use (M,), and the lasting faults with their sizes."""

    used: np.ndarray
    faults: dict[Fault, FaultSize]
    stretches: tuple[Stretch, ...] = ()

    def in_stretches(self, data: Reduced) -> np.ndarray:
        """The delays (M,) that are left out as part of a stretch."""
        return np.any([np.zeros_like(self.used), *(stretch.rows(data) for stretch in self.stretches)], axis=0)

    def of(self, kind: Kind) -> dict[tuple[int, ...], FaultSize]:
        """The faults of one kind by their ``where``, in its order."""
        return dict(sorted((fault.where, size) for fault, size in self.faults.items() if fault.kind is kind))

    def effect(self, data: Reduced) -> np.ndarray:
        """The sum of the faults in each delay (M,), in ps."""
        return sum((fault.effect(data) @ size for fault, (size, _) in self.faults.items()), np.zeros(len(self.used)))


def stacked_effects(data: Reduced, faults: Sequence[Fault], others: np.ndarray) -> np.ndarray:
    """The faults' effects side by side, and then the columns ``others``. Most have few rows, and only those are set."""
    ends = np.cumsum([0, *(fault.width for fault in faults)])
    effects, scans = np.zeros((len(others), ends[-1] + others.shape[1])), data.scans
    for fault, start, end in zip(faults, ends, ends[1:], strict=False):
        if fault.kind is Kind.OUTLIER:
            effects[fault.where[0], start] = 1
        elif fault.kind is Kind.SCAN:
            rows = scans[fault.where[1]]
            effects[rows, start] = (data.pair[rows] == fault.where[0]) @ [-1, 1]
        else:
            effect = fault.effect(data)
            touched = np.flatnonzero(effect.any(axis=1))
            effects[touched, start:end] = effect[touched]
    effects[:, ends[-1] :] = others
    return effects


def days_since(data: Reduced, epoch: int) -> np.ndarray:
    """At every epoch (T,); zero before ``epoch``."""
    return np.maximum(data.epochs.seconds - data.epochs.seconds[epoch], 0) / 86400


def make_edits(data: Reduced, used: np.ndarray, found: dict[Fault, FaultSize]) -> Edits:
    """Passing faults cost their observations; lasting ones are kept with their sizes."""
    edits = Edits(used.copy(), {f: size for f, size in found.items() if f.kind not in (Kind.OUTLIER, Kind.SCAN)})
    for fault in found.keys() - edits.faults.keys():
        edits.used[fault.effect(data)[:, 0] != 0] = False
    return edits
