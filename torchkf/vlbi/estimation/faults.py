"""The things that go wrong in a session, each as a pattern in the delays."""

from dataclasses import dataclass
from enum import Enum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchkf.vlbi.estimation.noise import NoiseLevels
from torchkf.vlbi.estimation.states import baseline_partials, source_partials, station_signs
from torchkf.vlbi.model.reduction import Reduced

_HOPELESS_NOISE_PS = 700.0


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


@dataclass(frozen=True)
class Edits:
    """The observations in use (M,), and the lasting faults with their sizes."""

    used: np.ndarray
    faults: dict[Fault, FaultSize]

    def of(self, kind: Kind) -> dict[tuple[int, ...], FaultSize]:
        """The faults of one kind by their ``where``, in its order."""
        return dict(sorted((fault.where, size) for fault, size in self.faults.items() if fault.kind is kind))

    def effect(self, data: Reduced) -> np.ndarray:
        """The sum of the faults in each delay (M,), in ps."""
        return sum((fault.effect(data) @ size for fault, (size, _) in self.faults.items()), np.zeros(len(self.used)))


def days_since(data: Reduced, epoch: int) -> np.ndarray:
    """At every epoch (T,); zero before ``epoch``."""
    return np.maximum(data.epochs.seconds - data.epochs.seconds[epoch], 0) / 86400


def make_edits(data: Reduced, used: np.ndarray, found: dict[Fault, FaultSize]) -> Edits:
    """Passing faults cost their observations; lasting ones are kept with their sizes."""
    edits = Edits(used.copy(), {f: size for f, size in found.items() if f.kind not in (Kind.OUTLIER, Kind.SCAN)})
    for fault in found.keys() - edits.faults.keys():
        edits.used[fault.effect(data)[:, 0] != 0] = False
    # Two breaks around a single scan are one break, or none, and a bad scan.
    for first, second in pairwise(Fault(Kind.BREAK, where) for where in edits.of(Kind.BREAK)):
        between = (first.effect(data) != second.effect(data))[:, 0]
        if first.where[0] == second.where[0] and len(np.unique(data.epoch[between & edits.used])) <= 1:
            edits.used[between] = False
            size, sigma = edits.faults[second]
            edits.faults[second] = FaultSize(size + edits.faults.pop(first).size, sigma)
    return edits


def hopeless_station(data: Reduced, edits: Edits, noise: NoiseLevels) -> int | None:
    """A station that, unlike the rest, has a break every few scans, mostly outliers, or nanoseconds of noise."""
    badness, scatter = np.zeros(len(data.sites)), np.sqrt(noise["added"] + noise["jitter"])
    noisiness = scatter / max(_HOPELESS_NOISE_PS, 10 * np.median(scatter))
    for station in range(len(data.sites)):
        own = (data.pair == station).any(axis=1)
        if own.sum() >= 6 and edits.used[~own].sum() > max(0.75 * (~own).sum(), 10):
            breaks = sum(where[0] == station for where in edits.of(Kind.BREAK))
            scans = len(np.unique(data.epoch[own]))
            badness[station] = max(2 * np.mean(~edits.used[own]), breaks / max(12, scans / 10), noisiness[station])
    return int(badness.argmax()) if badness.max() > 1 else None
