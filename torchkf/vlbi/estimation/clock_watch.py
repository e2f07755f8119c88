"""Telling a clock break from a stretch of bad delays, as the scans arrive."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchkf.vlbi.estimation.noise import TYPICAL_STATION

_STRIKES = 2  # scans in a row that a station must fail before the next failure can be a break
_PROOF = 6  # scans that a clock must fit before it counts as running
_AGREEMENT = 4.0  # sigmas
_LEVEL_PS = 70.0  # how well a few scans give the level of a clock
_RETURN_SECONDS, _RELAPSE_SECONDS = 1800.0, 3600.0
# The columns of a break. VALUE and RATE are the old clock's at FIRST_FAILED, and SETTLED is when it was last set.
STATION, FIRST_FAILED, LAST_GOOD, SIZE, SIGMA, VALUE, RATE, SETTLED, RESETS = range(9)


class Reset(NamedTuple):
    """Move a station's clock by ``size`` ps and free it. With a ``drift`` (ps a day), free its rate and weather too."""

    station: int
    size: float
    drift: float | None


@dataclass
class ClockWatch:
    """For each of S stations, how its latest scans have fitted. Times are in seconds, and sizes in ps."""

    last_good: np.ndarray  # (S,) NaN until the clock is started
    strikes: np.ndarray  # (S,) failed scans in a row
    first_failed: np.ndarray  # (S,) of those
    jumps: np.ndarray  # (S, 2, 3) time, size and sigma of the last two of those that one clock error explained
    proof: np.ndarray  # (S,) good scans since the clock was last set
    breaks: np.ndarray  # (B, 9) in the columns named above
    started: float = -np.inf  # when all clocks were last started

    @classmethod
    def of(cls, stations: int) -> "ClockWatch":
        times, counts = np.full((2, stations), np.nan), np.zeros((2, stations))
        return cls(times[0], counts[0], times[1], np.full((stations, 2, 3), np.nan), counts[1], np.empty((0, 9)))

    @property
    def running(self) -> np.ndarray:
        """The clocks (S,) that have proved themselves since they were last set."""
        return self.proof >= _PROOF

    @property
    def relapses(self) -> np.ndarray:
        """How often (S,) each clock had to be set again soon after it was set. Such a clock is wandering."""
        events = self.breaks[np.argsort(self.breaks[:, STATION], kind="stable")]
        again, pause = events[:, RESETS] - 1, events[1:, FIRST_FAILED] - events[:-1, SETTLED]
        again[1:] += (np.diff(events[:, STATION]) == 0) & (pause < _RELAPSE_SECONDS)
        return np.bincount(events[:, STATION].astype(int), again, len(self.proof))

    def forget(self, seconds: float) -> None:
        """Stop every clock. The breaks of the last hour were the filter's own confusion, and are taken back."""
        self.breaks = self.breaks[~(self.breaks[:, SETTLED] > seconds - 3600)]
        self.last_good[:], self.jumps[:], self.strikes[:], self.proof[:] = np.nan, np.nan, 0, 0
        self.started = seconds

    def judge(self, seconds: float, jumps: Mapping[int, tuple[float, float]], clocks: np.ndarray) -> Reset | None:
        """Take this scan's errors of whole stations, with their sigmas, and say which clock to set anew.

        ``clocks`` (S, 2) are the predicted values and rates a day.
        """
        reset = None
        for station, (size, sigma) in jumps.items():
            (early, late), running = self.jumps[station], bool(self.running[station])
            self.jumps[station] = np.array([late, [seconds, size, sigma]])
            if reset is not None or self.strikes[station] < _STRIKES:
                continue
            # A broken clock stands at a new level, or leaves at a new rate. Bad delays scatter.
            noise = _AGREEMENT * np.hypot(sigma, late[2])
            level = abs(size - late[1]) < noise and abs(size - early[1]) < noise
            slope = (size - early[1]) / max(seconds - early[0], 1e-3)
            straight = abs(late[1] - early[1] - slope * (late[0] - early[0])) < noise
            if level or straight or (not running and self.strikes[station] >= _PROOF):
                reset = Reset(station, size, None if level else 86400 * slope if straight else 0.0)
                self._record(seconds, station, size, sigma, clocks[station], running)
                self.strikes[station], self.proof[station], self.jumps[station] = 0, 0, np.nan
        return reset

    def count(self, seconds: float, present: np.ndarray, good: np.ndarray, tested: np.ndarray) -> None:
        """Note which stations (S,) were in this scan, kept a delay, and kept one that was sharply predicted."""
        self.strikes[good], self.last_good[good], self.jumps[good] = 0, seconds, np.nan
        self.proof += tested
        self.first_failed[present & ~good & (self.strikes == 0)] = seconds
        self.strikes += present & ~good

    def measure(self, seconds: float, clocks: np.ndarray) -> None:
        """Until a clock that was set more than once has proved itself, its break is how far it is from the old one."""
        for station in np.flatnonzero((self.proof <= _PROOF) & (self.last_good == seconds)).tolist():
            if (last := self._last_break(station)) is not None and last[RESETS] > 1:
                last[SIZE] = _departure(last, seconds, clocks[station, 0])

    def standing_breaks(self) -> np.ndarray:
        """Station, first failed scan, last good scan, size and sigma (B, 5) of the breaks that were not undone."""
        return self.breaks[[not _is_undone(event) for event in self.breaks], :VALUE]

    def _last_break(self, station: int) -> np.ndarray | None:
        own = np.flatnonzero(self.breaks[:, STATION] == station)
        return self.breaks[own[-1]] if own.size and self.breaks[own[-1], SETTLED] >= self.started else None

    def _record(
        self, seconds: float, station: int, size: float, sigma: float, clock: np.ndarray, running: bool
    ) -> None:
        """A step before the clock has proved itself, or one that soon undoes the last, belongs to the last."""
        failed = self.first_failed[station]
        if (last := self._last_break(station)) is not None:
            joined = last.copy()
            joined[[SIZE, SIGMA]] = _departure(last, seconds, clock[0] + size), sigma
            joined[[SETTLED, RESETS]] = seconds, last[RESETS] + 1
            if not running or (failed - last[SETTLED] < _RETURN_SECONDS and _is_undone(joined)):
                last[:] = joined
                return
        if running:
            value = clock[0] - clock[1] * (seconds - failed) / 86400
            event = station, failed, self.last_good[station], size, sigma, value, clock[1], seconds, 1
            self.breaks = np.vstack([self.breaks, event])


def _departure(event: np.ndarray, seconds: float, value: float) -> float:
    return value - event[VALUE] - event[RATE] * (seconds - event[FIRST_FAILED]) / 86400


def _is_undone(event: np.ndarray) -> bool:
    """Whether the clock has come back to within the wander that it might have had meanwhile."""
    days = (event[SETTLED] - event[FIRST_FAILED]) / 86400
    wander = TYPICAL_STATION["clock"] * days + TYPICAL_STATION["clock_rate"] * days**2 + _LEVEL_PS**2
    return bool(event[RESETS] > 1 and event[SIZE] ** 2 < _AGREEMENT**2 * wander)
