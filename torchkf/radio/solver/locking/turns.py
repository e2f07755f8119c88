"""Settling each station's whole turns of phase, as satellite navigation settles its carrier ambiguities.

One turn trades 3.5 ns of clock against 0.05 TECU at 140 MHz, and changes the phases over the band by a few hundredths
of a radian. A single step seldom tells. So the tracker carries a free constant phase, the wrap, for each unbroken arc
of a station's data, and rounds it to whole turns once enough steps have measured it.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkf.models import Gaussian, Information
from torchkf.radio.solver.locking.fitting import condition

_CERTAIN = 0.6  # rad: with this standard deviation, rounding is wrong once in six million
_EXACT = 1e8


@dataclass
class Turns:
    """The arcs of all stations.

    Attributes:
        arc: (station,) the number of its present arc.
        settled: (station,) whether that arc's wrap has been rounded.
        table: (arc, 3) the rounded wrap, its variance in turns^2, and the standardised distance that it was moved
            if that was over half a radian.
    """

    arc: Tensor
    settled: Tensor
    table: Tensor

    @classmethod
    def start(cls, stations: int, like: Tensor) -> "Turns":
        """One open arc for each station."""
        arc = torch.arange(stations, device=like.device)
        return cls(arc, torch.zeros_like(arc, dtype=torch.bool), like.new_zeros(stations, 3))

    def settle(
        self, belief: Gaussian, index: Tensor, among: Tensor, widest: float = _CERTAIN, *, compiled: bool = False
    ) -> Gaussian:
        """Round the wraps known to ``widest``, and condition on them. ``index`` (station,) is into the state."""
        open_ = among.numpy() & ~self.settled.numpy()
        if not open_.any() or belief.cov.numpy().diagonal()[index.numpy()[open_]].min() > widest**2:
            return belief
        stations, rows = _rounded(belief, index, torch.from_numpy(open_), widest)
        self.table[self.arc[stations]], self.settled[stations] = rows, True
        precision = torch.zeros_like(belief.mean).index_fill(0, index[stations], _EXACT)
        target = belief.mean.index_copy(0, index[stations], rows[:, 0])
        return condition(
            belief, Information(torch.diag(precision), torch.zeros_like(precision)), target, compiled=compiled
        )

    def best_table(self, belief: Gaussian, index: Tensor, among: Tensor) -> Tensor:
        """The table with the open arcs of these stations rounded too, however uncertain they are."""
        stations, rows = _rounded(belief, index, among & ~self.settled, math.inf)
        if len(stations) > 1:
            # The first few roundings fixed the turn that all share. Decide that one again, from all of them.
            chosen = index[stations]
            weights = torch.linalg.solve_ex(belief.cov[chosen][:, chosen], torch.ones_like(rows[:, 0]))[0]
            if (precision := float(weights.sum())) > 0:
                shared, doubt, _ = _nearest(
                    float(weights @ (belief.mean[chosen] - rows[:, 0])) / precision, 1 / precision
                )
                rows = rows + rows.new_tensor([shared, doubt, 0.0])
        return self.table.index_copy(0, self.arc[stations], rows)

    def restart(self, belief: Gaussian, index: Tensor, broken: Tensor) -> None:
        """End the arcs of these stations with what ``belief`` knows of them, and begin new ones."""
        count = int(broken.sum())
        self.arc, table = self.arc.clone(), self.best_table(belief, index, broken)
        self.arc[broken] = torch.arange(len(table), len(table) + count, device=index.device)
        self.table, self.settled = torch.cat([table, table.new_zeros(count, 3)]), self.settled & ~broken


def _rounded(belief: Gaussian, index: Tensor, among: Tensor, widest: float) -> tuple[Tensor, Tensor]:
    """Round the best-known wrap, condition the rest on it, and so on (integer bootstrapping)."""
    stations = among.nonzero()[:, 0]
    mean = belief.mean[index[stations]].numpy()
    cov = belief.cov[index[stations]][:, index[stations]].numpy()
    left, done, rows = list(range(len(stations))), [], []
    while left:
        best = min(left, key=cov.diagonal().__getitem__)
        variance = max(cov[best, best], 1e-12)
        if variance > widest**2:
            break
        rows.append(_nearest(mean[best], variance))
        gain = cov[best] / variance
        mean, cov = mean + gain * (rows[-1][0] - mean[best]), cov - np.outer(gain, cov[best])
        left.remove(best)
        done.append(best)
    return stations[done], belief.mean.new_tensor(rows).view(-1, 3)


def _nearest(mean: float, variance: float) -> tuple[float, float, float]:
    """A row of `Turns.table` for a wrap that has been measured so."""
    whole = math.tau * round(mean / math.tau)
    moved, neighbours = whole - mean, np.arange(-30, 31)
    weights = np.exp((moved**2 - (moved + math.tau * neighbours) ** 2) / (2 * variance))
    return whole, float(weights @ neighbours**2 / weights.sum()), abs(moved) / variance**0.5 * (abs(moved) > 0.5)
