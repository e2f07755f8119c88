"""Process noise that is correlated between nearby stations, for a ``spatial`` quantity such as TEC.

Each mode of turbulence over the array follows a trend of its own, whose two noises are powers of the mode's variance.
That is four numbers for the whole array, fitted by marginal likelihood.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchkf.radio.solver.refining.dynamics import StationModes
from torchkf.radio.solver.refining.record import RunRecord
from torchkf.radio.solver.refining.series import LEVELS, RATES, Series

_FEWEST_STATIONS, _FEWEST_STEPS = 6, 8
_STEADY = 0.9  # a station that is locked for less of the run would spoil every mode in its gaps
_LEAST_POWER = 0.25  # under this, the stations are as good as independent
_FIRST_LOOK = 200  # steps in which that is seen
_STENCIL, _MOST_ROUNDS = 0.2, 12  # of Newton's method; the stencil is in decades


@dataclass(frozen=True)
class SpatialFit:
    """The modes' ``series``, with the quantity in ``column``, and log10 of their ``variance`` (mode,) in turbulence."""

    series: Series
    column: int
    variance: Tensor

    @classmethod
    def plan(cls, record: RunRecord, stations: Series) -> list["SpatialFit"]:
        """One for each spatial quantity among a station's phases, if there are data enough. They share a series."""
        layout, locked = record.layout, record.locked
        places = [layout.slices[name].start for name, quantity in layout.quantities.items() if quantity.spatial]
        columns = [column for column, place in enumerate(stations.index[0].tolist()) if place in places]
        steady = locked.sum(0) >= _STEADY * locked.sum(0).max()
        if (
            not columns
            or stations.index.shape[0] != layout.stations
            or steady.sum() < _FEWEST_STATIONS
            or len(record) < _FEWEST_STEPS
        ):
            return []
        modes = StationModes.of(record.problem.observation.positions, steady)
        series = Series.empty(record, stations.index, stations.columns, stations.drifting, modes.patterns)
        return [cls(series, column, modes.log_variance / math.log(10)) for column in columns]

    def covariances(self, record: RunRecord, ticks: Tensor, independent: Tensor) -> list[Tensor] | None:
        """Those (station, station) of the value and of the rate in a step, or None if the data show no correlation.

        ``independent`` (2, n) are the variances that suit each station alone; the other quantities keep theirs.
        """
        series, centred = self.series, self.variance - self.variance.mean()
        assert series.patterns is not None
        base = (series.patterns.square().mT @ independent[:, series.index]).log10()
        base[:, :, self.column] = base.new_tensor([LEVELS[0], RATES[0]])[:, None]
        lines, scores, parts = list[Tensor](), list[float](), range(1 + (series.drifting > 0))
        short = series.first(_FIRST_LOOK)
        for part, (low, high) in zip(parts, (LEVELS, RATES), strict=False):
            grid = torch.arange(low, high + 0.5).to(base)
            trials = base.repeat(len(grid), 1, 1, 1)
            trials[:, part, :, self.column] = grid[:, None]
            line, score = _best_line(short.log_likelihood(ticks[: _FIRST_LOOK - 1], trials), grid, centred)
            lines, scores = [*lines, line], [*scores, score]
        if lines[scores.index(max(scores))][1] < _LEAST_POWER:
            return None
        found = self._together(ticks, base, torch.stack(lines), centred)
        modes = StationModes.of(record.problem.observation.positions, record.locked.any(0))
        strength = modes.log_variance / math.log(10) - self.variance.mean()
        return [modes.covariance(10 ** (middle + power * strength), record.reference) for middle, power in found]

    def _together(self, ticks: Tensor, base: Tensor, lines: Tensor, centred: Tensor) -> Tensor:
        """The ``lines`` (part, 2), each of which explains the data alone, fitted together.

        A mode's likelihood depends on its own two variances only, so one stencil gives the derivatives of all.
        """
        count, design = len(lines), torch.stack([torch.ones_like(centred), centred], -1)
        stencil = _STENCIL * torch.cartesian_prod(*[base.new_tensor([0.0, -1.0, 1.0])] * count).view(-1, count)
        terms = torch.cat([stencil[:, :1] ** 0, stencil, (stencil[:, :, None] * stencil[:, None]).flatten(1) / 2], -1)
        trials, quadratic = base.repeat(len(stencil), 1, 1, 1), torch.linalg.pinv(terms)[1:]
        lines, best, kept = lines - lines.new_tensor([[0.3, 0.0], [1.5, 0.0]])[:count], -math.inf, lines
        for _ in range(_MOST_ROUNDS):
            trials[:, :count, :, self.column] = lines @ design.mT + stencil[..., None]
            table = self.series.log_likelihood(ticks, trials)
            if (gain := float(table[0].sum()) - best) < 0:
                lines = (lines + kept) / 2
                continue
            best, kept = best + gain if math.isfinite(best) else float(table[0].sum()), lines
            if gain < 0.2:
                break
            slope, bend = (quadratic @ (table - table[0])).split([count, count**2])
            bend = torch.einsum("abm,mi,mj->aibj", bend.view(count, count, -1), design, design).reshape(2 * count, -1)
            sizes, axes = torch.linalg.eigh(-bend)
            step = (axes / sizes.abs().clamp_min(1.0) @ axes.mT @ (slope @ design).flatten()).view(count, 2)
            lines = lines + step / (step @ design.mT).abs().max().div(2).clamp_min(1)
        return (kept * 64).round() / 64


def _best_line(table: Tensor, grid: Tensor, centred: Tensor) -> tuple[Tensor, float]:
    """The middle and slope (2,) of the line through ``table`` (grid, mode) with the greatest sum, and that sum."""
    middles = torch.arange(float(grid[0]), float(grid[-1]) + 0.01, 1 / 8).to(grid)
    lines = torch.cartesian_prod(middles, torch.arange(13).to(grid) / 8)
    score, best = _interpolated(table, grid, lines[:, :1] + lines[:, 1:] * centred).sum(-1).max(0)
    return lines[best], float(score)


def _interpolated(table: Tensor, grid: Tensor, at: Tensor) -> Tensor:
    """``table`` (grid, ...) at the places ``at`` (any, ...). Beyond its top it falls away."""
    place = (at - grid[0]) / (grid[1] - grid[0])
    below = place.floor().clamp(0, len(grid) - 2)
    low, high = (table.gather(0, below.long() + step) for step in (0, 1))
    return low.lerp(high, (place - below).clamp(0, 1)) - 1e3 * (place - len(grid) + 1).clamp_min(0)
