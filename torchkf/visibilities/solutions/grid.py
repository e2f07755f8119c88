"""One solution table on the stations of some data, to be looked up at any time and frequency."""

from collections.abc import Sequence

import numpy as np

from torchkf._support.errors import InputError
from torchkf.visibilities.data import HANDS
from torchkf.visibilities.solutions.tables import SolutionTable

AXES = ("time", "freq", "ant", "pol")
# Solutions further apart than this many of their usual spacings belong to different scans.
_SCAN_GAP = 2.5
_SAME_FREQUENCY = 1e-9
_FEEDS = HANDS | {"X": (0, 0), "Y": (1, 1), "R": (0, 0), "L": (1, 1)}


class SolutionGrid:
    """``values`` and ``valid`` (time, freq, station, 1 or 2 or 4): a multiple of the identity, a diagonal or a matrix.

    Args:
        table: has no axes but those of `AXES`.
        stations: for each station of the data, its name in the table or None.
    """

    def __init__(self, table: SolutionTable, stations: Sequence[str | None]) -> None:
        present = [list(table.axes).index(name) for name in AXES if name in table.axes]
        shape = [len(table.axes.get(name, "1")) for name in AXES]
        values, valid = (x.permute(present).reshape(shape).numpy(force=True) for x in (table.values, table.valid))
        times, frequencies = (np.asarray(table.axes.get(name, [0.0]), np.float64) for name in AXES[:2])
        if not (values.size and np.isfinite(times).all() and np.isfinite(frequencies).all()):
            raise InputError("it is empty, or its times or frequencies are not finite")
        in_time, in_frequency = times.argsort(kind="stable"), frequencies.argsort(kind="stable")
        self.times, self.frequencies = times[in_time], frequencies[in_frequency]
        self._spans = None if table.spans is None else table.spans.numpy(force=True)[in_frequency]
        places = {name: place for place, name in enumerate(table.axes["ant"])}
        station, hand = np.array([places.get(name, -1) for name in stations]), _hands(table.axes.get("pol", ()))  # type: ignore[arg-type]
        index = np.ix_(in_time, in_frequency, station, hand)
        self.valid = valid[index] & (station >= 0)[:, None] & (hand >= 0)
        self.values = np.where(self.valid, values[index].astype(np.float64), 0)
        gaps = np.diff(self.times)
        self._reach = np.median(gaps) / 2 if len(gaps) else np.inf
        self._scans = np.cumsum(np.append(0, gaps > 2 * _SCAN_GAP * self._reach))
        self._valid_in_scan = np.logical_or.reduceat(self.valid, np.unique(self._scans, return_index=True)[1])
        self._averaged = 1  # how many solutions at a scan's end stand for it in the gap beyond

    def unwrap(self, others: np.ndarray | float) -> None:
        """Add whole turns so that, together with the phase ``others``, this one takes the short way in time."""
        total = np.take_along_axis(self.values + others, self._neighbours()[0], 0)
        self.values += np.unwrap(total, axis=0) - total

    def bridge(self) -> None:
        """Give each missing solution a value from the line between its neighbours in time. It stays invalid."""
        if len(self.times) > 1 and not self.valid.all():
            before, after = self._neighbours()
            early, late = self.times[before], self.times[after]
            share = (self.times[:, None, None, None] - early) / np.where(late > early, late - early, np.inf)
            low, high = (np.take_along_axis(self.values, each, 0) for each in (before, after))
            self.values = low + share * (high - low)

    def join_scans(self, series: np.ndarray) -> None:
        """Choose how much of a scan to average before crossing a gap: as much as makes ``series`` agree best across.

        A gain that wanders is best told by a scan's last solution, and one that flickers by the scan's mean.
        """
        gaps, longest = np.flatnonzero(np.diff(self._scans)), int(np.bincount(self._scans).max())
        solved = np.asarray((self._valid_in_scan[1:] & self._valid_in_scan[:-1]).all(-1, keepdims=True))

        def disagreement(length: int) -> float:
            ends = (self._ends(gap, length) for gap in gaps.tolist())
            steps = (series[late].mean(0) - series[early].mean(0) for early, late in ends)
            return sum(float((step**2 * both).sum()) for step, both in zip(steps, solved, strict=True))

        self._averaged = min((2**power for power in range((longest - 1).bit_length() + 1)), key=disagreement)

    def _ends(self, last: int, length: int) -> tuple[slice, slice]:
        """Up to ``length`` solutions on either side of the gap that follows the ``last`` of a scan."""
        first, stop = np.searchsorted(self._scans, self._scans[last] + np.array([0, 2]))
        return slice(max(first, last + 1 - length), last + 1), slice(last + 1, min(stop, last + 1 + length))

    def _neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """The valid times at or before and at or after each; the other where there is only one."""
        count = len(self.times)
        steps = np.arange(count, dtype=np.int32)[:, None, None, None]
        before = np.maximum.accumulate(np.where(self.valid, steps, -1))
        after = np.minimum.accumulate(np.where(self.valid, steps, count)[::-1])[::-1]
        before, after = np.where(before < 0, after, before), np.where(after == count, before, after)
        return before.clip(0, count - 1), after.clip(0, count - 1)

    def channels(self, frequencies: np.ndarray) -> np.ndarray:
        """For the channels of one window, the nearest point of the frequency axis, or -1 where the table has none."""
        points = self.frequencies
        after = np.searchsorted(points, frequencies).clip(0, len(points) - 1)
        before = (after - 1).clip(0)
        nearest = np.where(frequencies - points[before] <= points[after] - frequencies, before, after)
        if self._spans is not None:
            return self._by_window(frequencies, nearest, self._spans)
        if len(points) == 1:
            return nearest
        gaps = np.diff(points)
        spacing = np.maximum(np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps)), np.median(gaps))
        return np.where(np.abs(frequencies - points[nearest]) <= 0.999 * spacing[nearest], nearest, -1)

    def _by_window(self, frequencies: np.ndarray, nearest: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """A window takes the solution of the one that it matches, also in channels that were left out of the solve."""
        low, high = frequencies.min(), frequencies.max()
        slack = max(np.abs(np.diff(frequencies)).min(initial=high - low) / 2, _SAME_FREQUENCY * high)
        misfit = np.abs(spans - (low, high)).max(1)
        inside = np.flatnonzero((spans[:, 0] >= low - slack) & (spans[:, 1] <= high + slack))
        if misfit.min() <= slack or len(np.unique(spans[inside], axis=0)) == 1:
            return np.full(len(frequencies), inside[misfit[inside].argmin()])
        held = (frequencies >= spans[nearest, 0] - slack) & (frequencies <= spans[nearest, 1] + slack)
        return np.where(held, nearest, -1)

    def at(self, time: float, channels: np.ndarray, *, nearest: bool) -> tuple[np.ndarray, np.ndarray]:
        """Values and validity (station, channel, 1 or 2 or 4): linear in time or the nearest, held beyond the ends.

        Within a solution's own stretch of time, it decides whether there is one. Between two scans, either will do.
        """
        after = min(int(np.searchsorted(self.times, time)), len(self.times) - 1)
        before = after if time >= self.times[after] else max(after - 1, 0)
        closest = min((before, after), key=lambda step: abs(self.times[step] - time))
        before, after = (closest, closest) if nearest else (before, after)
        values, within = self.values[before, channels], abs(self.times[closest] - time) <= self._reach + 1e-3
        if self.times[after] > self.times[before]:
            crossing = not within and self._scans[before] != self._scans[after]
            ends = self._ends(before, self._averaged) if crossing else (slice(before, after), slice(after, after + 1))
            (early, low), (late, high) = ((self.times[end].mean(), self.values[end].mean(0)[channels]) for end in ends)
            values = low + (time - early) / (late - early) * (high - low)
        if within:
            valid = self.valid[closest, channels]
        else:
            valid = (
                self._valid_in_scan[self._scans[before], channels] | self._valid_in_scan[self._scans[after], channels]
            )
        return values.swapaxes(0, 1), (valid & (channels >= 0)[:, None, None]).swapaxes(0, 1)


def _hands(labels: Sequence[str]) -> np.ndarray:
    """Where each entry of the packed matrix is on the ``pol`` axis, or -1. DP3 writes XX and YY for any feeds."""
    if not len(labels) or list(labels) == ["I"]:
        return np.zeros(1, int)
    places = {_FEEDS.get(str(label).strip().upper()): place for place, label in enumerate(labels)}
    if None in places or len(places) < len(labels):
        raise InputError(f"its polarisations {list(labels)} are not correlations such as XX or RR")
    crossed = (0, 1) in places or (1, 0) in places
    return np.array([places.get(at, -1) for at in ([(0, 0), (0, 1), (1, 0), (1, 1)] if crossed else [(0, 0), (1, 1)])])
