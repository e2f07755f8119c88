"""The process noise of every station and quantity, by marginal likelihood.

Each step's evidence alone gives an estimate of the state with a known covariance. A station's share of those is a
short series of a few numbers, so thousands of trial models cost less than one pass of the whole filter. Stations
then borrow from each other through a prior fitted to all of them.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchkf.filters import KalmanFilter
from torchkf.models import Gaussian, PerStep, StateSpaceModel
from torchkf.radio.solver.problem import Problem
from torchkf.radio.solver.refining.dynamics import FIRST_RATE_VARIANCE, ProcessNoise, drifts, local_trend
from torchkf.radio.solver.refining.record import Record, relative

LEVELS, RATES = (-12.0, 1.0), (-16.0, 0.0)  # log10 of the variances tried, in natural units and steps
_LARGEST_BLOCK = 35
_GRID = 64  # fitted variances are rounded to this many a decade
_CHUNK_ELEMENTS = 1 << 22


@dataclass
class Series:
    """Per-step estimates of blocks of the state.

    Attributes:
        index: (block, k) their places in the state.
        columns: for each quantity in a block that varies, which of the k are its. They share their process noise.
        drifting: how many of the k have rates. Those come first, and constants last.
        values, noise, extra: (block, step, k), NaN where unmeasured; (block, step, k, k); jump variances like values.
    """

    index: Tensor
    columns: list[slice]
    drifting: int
    values: Tensor
    noise: Tensor
    extra: Tensor


def tune(record: Record, *, trends: bool) -> ProcessNoise:
    """The process noise that suits a record."""
    layout = record.layout
    level, rate = torch.full_like(layout.unit, 10 ** LEVELS[0]), torch.full_like(layout.unit, 10 ** RATES[0])
    ticks = (record.times.diff() / record.problem.tick).to(layout.unit)
    for series in _estimates(record, trends):
        informative = series.values.isfinite().any(-1).sum(-1) > 1
        if informative.any():
            fields = (series.values, series.noise, series.extra)
            series = Series(
                series.index[informative], series.columns, series.drifting, *(x[informative] for x in fields)
            )
            level[series.index], rate[series.index] = 10 ** ((_search(series, ticks) * _GRID).round() / _GRID)
    for name, quantity in layout.quantities.items():
        if quantity.constant:
            level[layout.slices[name]] = 0
    tick = record.problem.tick
    return ProcessNoise(torch.diag(level * layout.unit**2 / tick), torch.diag(rate * layout.unit**2 / tick**3))


def _blocks(problem: Problem, trends: bool) -> list[tuple[Tensor, list[slice], int]]:
    """A station's phases go together, since their errors are nearly the same thing; so do a screen's coefficients."""
    layout, screen = problem.solved, problem.bases.screen
    blocks, phases, constants, columns = [], [], [], list[slice]()
    for name, quantity in layout.quantities.items():
        index = layout.index[name]
        if quantity.constant:
            constants += [index.view(layout.stations, -1)] if quantity.relative and quantity.per == "station" else []
        elif quantity.relative and quantity.per == "station" and drifts(quantity):
            phases.append(index.view(layout.stations, -1))
            start = columns[-1].stop if columns else 0
            columns.append(slice(start, start + phases[-1].shape[1]))
        elif screen is not None and quantity is screen.quantity and len(index) <= _LARGEST_BLOCK:
            blocks.append((index[None], [slice(None)], trends * len(index)))
        else:
            blocks.append((index.view(-1, 1), [slice(None)], int(trends and drifts(quantity))))
    return [*blocks, (torch.cat([*phases, *constants], -1), columns, trends * columns[-1].stop)] if phases else blocks


def _estimates(record: Record, trends: bool) -> list[Series]:
    layout, anchor, steps = record.layout, record.anchor, len(record)
    is_anchor = anchor == torch.arange(layout.size, device=anchor.device)
    found = [
        Series(
            index,
            columns,
            drifting,
            *(layout.unit.new_zeros(len(index), steps, *[index.shape[1]] * n) for n in (1, 2, 1)),
        )
        for index, columns, drifting in _blocks(record.problem, trends)
    ]
    extra = record.extra + record.extra[:, anchor] * anchor.ge(0)
    for run in record.runs:
        state, (matrix, vector, *_), _ = record[run]
        diagonal = matrix.diagonal(dim1=-2, dim2=-1)
        diagonal += layout.sigma**-2 + 1e-11 * diagonal + is_anchor * (1 + 1e6 * diagonal)
        cov = _inverse(matrix, record.problem.solved_blocks)
        values = relative(state + (cov @ vector[..., None])[..., 0], anchor)
        values = torch.where(record.measured[run] & ~is_anchor, values, torch.nan)
        for series in found:
            series.values[:, run] = values[:, series.index].transpose(0, 1)
            series.extra[:, run] = extra[run, series.index].transpose(0, 1)
            series.noise[:, run] = cov[:, series.index[:, :, None], series.index[:, None]].transpose(0, 1)
    for series in found:
        series.values -= series.values.nanmedian(1, keepdim=True).values
        # A floor, so that these small filters need no square roots.
        floor = 1e-9 * series.noise.diagonal(dim1=-2, dim2=-1) + 1e-10
        series.noise += floor.diag_embed()
    return found


def _inverse(matrix: Tensor, blocks: list[Tensor] | None) -> Tensor:
    if blocks is None:
        return torch.cholesky_inverse(torch.linalg.cholesky_ex(matrix)[0])
    inverse = torch.zeros_like(matrix)
    for index in blocks:
        inverse[:, index[:, None], index] = _inverse(matrix[:, index[:, None], index], None)
    return inverse


def _search(series: Series, ticks: Tensor) -> Tensor:
    """log10 of the variances (2, block, k) of the values and of the rates, one quantity at a time."""
    logarithms = series.values.new_tensor([0.0, RATES[0]])[:, None, None].repeat(1, *series.index.shape)
    logarithms[0, :, series.columns[-1].indices(series.index.shape[1])[1] :] = LEVELS[0]
    parts = (0, 1) if series.drifting else (0,)
    # Either kind of noise can mimic the other, so a search that mixed them from the start would stick.
    for columns in series.columns:
        logarithms[0, :, columns] = LEVELS[0]
        pure = [_scan(series, ticks, logarithms, part, columns, 1.0) for part in parts]
        lead = (pure[0][1] - pure[-1][1]).clamp(-50, 50)
        rough = lead + lead.sum().clamp(-2, 2) >= 0
        logarithms = torch.where(rough[:, None], pure[0][0], pure[-1][0])
    for columns in series.columns:
        for part in parts:
            logarithms = _scan(series, ticks, logarithms, part, columns, 2 / 3)[0]
    return logarithms


def _scan(
    series: Series, ticks: Tensor, logarithms: Tensor, part: int, columns: slice, spacing: float
) -> tuple[Tensor, Tensor]:
    """The logarithms with one of them fitted over its whole range, and each block's greatest log-likelihood."""
    low, high = (LEVELS, RATES)[part]
    grid = torch.arange(low, high + spacing / 2, spacing).to(logarithms)
    trials = logarithms.repeat(len(grid), 1, 1, 1)
    trials[:, part, :, columns] = grid[:, None, None]
    log_likelihood, fitted = _log_likelihood(series, ticks, 10**trials), logarithms.clone()
    fitted[part, :, columns] = _pooled(log_likelihood, grid)[:, None]
    return fitted, log_likelihood.amax(0)


def _log_likelihood(series: Series, ticks: Tensor, variances: Tensor) -> Tensor:
    """(trial, block) for ``variances`` (trial, 2, block, k)."""
    blocks, steps, k = series.values.shape
    drifting = range(series.drifting)
    size = k + len(drifting)
    spread = 10 + 4 * series.values.nan_to_num(0.0).square().amax(1)
    prior = Gaussian.from_variance(
        spread.new_zeros(blocks, size), torch.nn.functional.pad(spread, (0, len(drifting)), value=FIRST_RATE_VARIANCE)
    )
    steady = bool((ticks - 1).abs().max() < 0.01) and not series.extra.any()
    results = []
    for part in variances.split(len(variances) if steady else max(1, _CHUNK_ELEMENTS // (blocks * steps * size**2))):
        process = local_trend(
            part[:, 0, :, None].diag_embed(), part[:, 1, :, None, : len(drifting)].diag_embed(), drifting
        )
        transition, noise = process(ticks[:1] * 0 + 1 if steady else ticks)
        if not steady:
            noise.diagonal(dim1=-2, dim2=-1)[..., :k] += series.extra[:, 1:]
        transition, noise = (x[..., 0, :, :] if steady else PerStep(x) for x in (transition, noise))
        model = StateSpaceModel(transition, torch.eye(k, size).to(ticks), noise, PerStep(series.noise))
        results.append(KalmanFilter(model, "joseph", validate=False).log_likelihood(series.values, prior))
    return torch.cat(results).nan_to_num(-1e300, -1e300, -1e300)


def _pooled(log_likelihood: Tensor, grid: Tensor) -> Tensor:
    """(block,) log10 of a variance from the posterior on ``grid``, each block's prior being the others' posteriors.

    It is the posterior mean of the standard deviation, which leans to the larger of the values that the data allow:
    too little process noise makes the error bars too small, and too much costs little.
    """
    likelihood = (log_likelihood - log_likelihood.amax(0)).exp()
    blur = (-2 * (grid[:, None] - grid).square()).softmax(0)
    posterior = likelihood / likelihood.sum(0)
    for _ in range(30):
        prior = blur @ (posterior.sum(1, keepdim=True) - posterior).clamp_min(0) + 1 / len(grid)
        posterior = likelihood * prior
        posterior = posterior / posterior.sum(0)
    return 2 * (10 ** (grid / 2) @ posterior).log10()
