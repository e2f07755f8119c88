"""Which time stamps make one step.

A correlator may stamp the baselines or windows of one integration differently, and the integration time that a file
states is only nominal. So the rows decide: stamps that are close join, unless they hold the same baseline and window.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchkf.visibilities.rows.index import FileIndex, row_numbers

# Stamps may join if they are closer than this share of the integration time or of the cadence.
_SAME_STEP = 0.25
_SAME_STAMP_SECONDS = 1e-5
_CADENCE_ROWS = 1 << 14


@dataclass(frozen=True, eq=False)
class Strand:
    """Runs of one file and description, in time order. Strands of one ``group`` hold the same channels."""

    index: FileIndex
    runs: np.ndarray
    station: np.ndarray
    group: int

    def rows(self, low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
        """For each row of these runs, its time and a number that stands for its baseline."""
        runs = np.sort(self.runs[low:high], order="first")
        with self.index.file.errors():
            ends = self.station.take(self.index.antennas(row_numbers(runs))).astype(np.int64)
        return np.repeat(runs["time"], runs["count"]), ends.min(0) << 20 | ends.max(0)


def cadence(strand: Strand) -> float:
    """The usual time from one row of a baseline to its next, near the start; 0 if no baseline has two."""
    enough = max(_CADENCE_ROWS, 3 * len(strand.station) ** 2)
    times, baselines = strand.rows(0, int(np.searchsorted(np.cumsum(strand.runs["count"]), enough)) + 1)
    order = np.lexsort([times, baselines])
    gaps = np.diff(times[order])[np.diff(baselines[order]) == 0]
    gaps = gaps[gaps > _SAME_STAMP_SECONDS]
    return float(np.quantile(gaps, 0.5, method="lower")) if len(gaps) else 0.0


def group_times(strands: Sequence[Strand], interval: float, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """The first stamp and the mid-point of each step, given the integration time and the cadence, or 0 for either.

    One baseline's windows join only within a share of the integration time, since a step has one uvw for them all.
    """
    times = [np.ascontiguousarray(strand.runs["time"]) for strand in strands]
    stamps = np.unique(np.concatenate([np.unique(each) for each in times]))
    near, far = (max(_SAME_STEP * span, _SAME_STAMP_SECONDS) for span in (interval, max(interval, spacing)))
    reach = np.searchsorted(stamps, stamps + far, "right")
    starts = [0]
    while starts[-1] < len(stamps):
        first, following = stamps[starts[-1]], int(reach[starts[-1]])
        if stamps[following - 1] - first > _SAME_STAMP_SECONDS:
            clash = _first_clash(strands, times, first, stamps[following - 1], near)
            following = min(following, int(np.searchsorted(stamps, clash)))
        starts.append(following)
    first, last = stamps[starts[:-1]], stamps[np.array(starts[1:]) - 1]
    return first, (first + last) / 2


def _first_clash(
    strands: Sequence[Strand], times: Sequence[np.ndarray], first: float, last: float, near: float
) -> float:
    """The earliest stamp up to ``last`` that cannot join those before it; infinite if all can."""
    spans = [(int(each.searchsorted(first)), int(each.searchsorted(last, "right"))) for each in times]
    present = [(strand, low, high) for strand, (low, high) in zip(strands, spans, strict=True) if high > low]
    single = all(strand.runs["time"][low] == strand.runs["time"][high - 1] for strand, low, high in present)
    if single and last - first <= near and len({strand.group for strand, _, _ in present}) == len(present):
        return np.inf
    parts = [strand.rows(low, high) for strand, low, high in present]
    stamps, baselines = (np.concatenate(each) for each in zip(*parts, strict=True))
    groups = np.repeat([strand.group for strand, _, _ in present], [len(part[0]) for part in parts])
    clash = np.inf
    for keys, tolerance in ((groups << 40 | baselines, _SAME_STAMP_SECONDS), (baselines, near)):
        distinct, place = np.unique(keys, return_inverse=True)
        earliest = np.full(len(distinct), np.inf)
        np.minimum.at(earliest, place, stamps)
        clash = stamps[stamps - earliest[place] > tolerance].min(initial=clash)
    return clash
