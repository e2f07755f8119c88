"""Stepwise choice among suspected faults, which lets every kind compete to explain the same misfit."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import dger

from torchkf.vlbi.estimation.faults import Fault, FaultSize, Kind

# Beside a fault this many times larger in chi-square, its own error can pass for another. The next round sees clearly.
_DYNAMIC_RANGE = 1e4
_BEYOND_DOUBT = 1e6


class Stepwise:
    """Generalised least squares on a changing subset of effects, by the sweep operator (Goodnight 1979).

    Args:
        faults: the suspects, whose effects have p columns in all.
        information: X' C^-1 X (p, p), positive definite.
        score: X' C^-1 y (p,).
        misfit: y' C^-1 y.
    """

    def __init__(self, faults: Sequence[Fault], information: np.ndarray, score: np.ndarray, misfit: float) -> None:
        self.faults = list(faults)
        self.chosen = np.zeros(len(faults), dtype=bool)
        self._table = np.block([[information, score[:, None]], [score, misfit]])
        self._real = np.arange(3) < np.array([fault.width for fault in faults])[:, None]
        self._columns = (np.cumsum(self._real) - 1).reshape(-1, 3)
        self._threshold, self._tolerance, self._largest = np.array([fault.kind.value for fault in faults]).T
        self._floor = self._statistics()[0].max() / _DYNAMIC_RANGE

    def reopen(self, known: dict[Fault, FaultSize]) -> None:
        """Put back the faults that had been subtracted from y, so that they must earn their place again."""
        indices = [self.faults.index(fault) for fault in known]
        for index in indices:
            self._toggle(index)
        for index, (size, _) in zip(indices, known.values(), strict=True):
            columns = self._columns[index, self._real[index]]
            self._table[-1, columns] = self._table[columns, -1] = self._table[columns, -1] + size
        for index in indices:
            if self._statistics()[0][index] < _BEYOND_DOUBT:  # a huge one would drown the rest in rounding
                self._toggle(index)

    @property
    def misfit(self) -> float:
        return float(self._table[-1, -1])

    def search(
        self, observations: int, typical: float, caution: np.ndarray | float, stations_to_free: int
    ) -> dict[Fault, FaultSize]:
        """Add the best fault, or drop one that no longer pays, until neither is possible.

        While the misfit is high the noise levels may be too low, so the thresholds rise with the misfit of an
        observation, up to the ``typical`` (median) one. ``caution`` multiplies each fault's threshold.
        """
        is_station = np.array([fault.kind is Kind.STATION for fault in self.faults])
        for _ in range(3 * len(self.faults)):
            gain, significance, size, _ = self._statistics()
            needed = caution * self._threshold * max(min(self.misfit / observations, typical), 1.0)
            eligible = ~self.chosen & (significance > needed) & (gain > self._floor)
            eligible &= np.abs(size).max(axis=1) < self._largest
            if np.count_nonzero(self.chosen & is_station) >= stations_to_free:
                eligible &= ~is_station
            if (stale := self.chosen & (significance < 0.9 * needed)).any():
                self._toggle(int(np.where(stale, significance / needed, np.inf).argmin()))
            elif eligible.any():
                self._toggle(int(np.where(eligible, gain - needed, -np.inf).argmax()))
            else:
                break
        _, _, size, cov = self._statistics()
        sigma = np.sqrt(np.abs(np.einsum("fii->fi", cov)))
        return {
            self.faults[index]: FaultSize(size[index, self._real[index]], sigma[index, self._real[index]])
            for index in np.flatnonzero(self.chosen)
        }

    def _statistics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each fault, given the other chosen ones: chi-square, the same with tolerance, size and covariance."""
        real, wide = self._real[:, :, None] & self._real[:, None, :], self._real[:, 1]
        block = self._table[self._columns[:, :, None], self._columns[:, None, :]]
        block = np.where(real, np.where(self.chosen[:, None, None], -block, block), np.eye(3))
        entry = np.where(self._real, self._table[self._columns, -1], 0)
        inverse = _inverted(block, wide)
        solved = np.einsum("fij,fj->fi", inverse, entry)
        size = np.where(self.chosen[:, None], entry, solved)
        cov = np.where(self.chosen[:, None, None], block, inverse)
        tolerant = np.einsum("fij,fj->fi", _inverted(cov + self._tolerance[:, None, None] ** 2 * np.eye(3), wide), size)
        return (solved * entry).sum(axis=1), (tolerant * size).sum(axis=1), size, cov

    def _toggle(self, index: int) -> None:
        """Sweep a fault's columns into the regression, or out of it."""
        for k in self._columns[index, self._real[index]]:
            pivot, column = self._table[k, k], self._table[k].copy()
            self._table = dger(-1 / pivot, column, column, a=self._table.T, overwrite_a=True).T
            self._table[k] = self._table[:, k] = (-column if self.chosen[index] else column) / pivot
            self._table[k, k] = -1 / pivot
        self.chosen[index] ^= True


def _inverted(blocks: np.ndarray, wide: np.ndarray) -> np.ndarray:
    """Of blocks (F, 3, 3), of which all but the few ``wide`` ones are diagonal."""
    inverse = np.eye(3) / np.einsum("fii->fi", blocks)[:, None]
    inverse[wide] = np.linalg.inv(blocks[wide])
    return inverse
