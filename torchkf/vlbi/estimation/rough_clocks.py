"""Clocks to a few nanoseconds, for resolving the ambiguities of a station that the causal filter cannot follow.

Where a station's fringes often fall on side lobes, the filter keeps setting its clock and rate anew from a few bad
scans. A line through the medians of many scans is far coarser, and is not led astray.
"""

from dataclasses import dataclass

import numpy as np

from torchkf.vlbi.estimation.priors import robust_line

_MEMORY = 16  # scans
_FEWEST_SCANS = 5


@dataclass
class RoughClocks:
    """The time in seconds and the clock in ps at each station's latest scans (S, K, 2), newest first; or NaN."""

    history: np.ndarray

    @classmethod
    def unknown(cls, stations: int) -> "RoughClocks":
        return cls(np.full((stations, _MEMORY, 2), np.nan))

    def errors(self, seconds: float, y: np.ndarray, pair: np.ndarray, steady: np.ndarray) -> np.ndarray:
        """The delays ``y`` (m,) less their clocks. Where the filter's ``steady`` ones (S,) are NaN, lines stand in."""
        clocks = steady.copy()
        for station in np.unique(pair[np.isnan(steady[pair])]):
            times, values = self.history[station, np.isfinite(self.history[station, :, 0])].T
            if len(times) >= _FEWEST_SCANS:
                clocks[station] = robust_line(seconds - times, values)[0]
        return y - clocks[pair] @ [-1, 1]

    def note(self, seconds: float, y: np.ndarray, pair: np.ndarray, steady: np.ndarray) -> None:
        """Take each station's clock from one of its delays to a steady one."""
        values = (steady[pair[:, ::-1]] + np.outer(y, [-1, 1])).ravel()
        stations, first = np.unique(pair.ravel()[np.isfinite(values)], return_index=True)
        self.history[stations, 1:] = self.history[stations, :-1]
        self.history[stations, 0, 0], self.history[stations, 0, 1] = seconds, values[np.isfinite(values)][first]
