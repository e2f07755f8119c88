"""The process noise of every station and quantity, by marginal likelihood.

Each station is fitted on its own `Series`, and stations borrow from each other through a prior fitted to all of them.
A spatial quantity is also fitted as correlated between stations, and the whole filter's likelihood decides.
"""

import itertools

import torch
from torch import Tensor

from torchkf.radio.solver.refining.dynamics import ProcessNoise
from torchkf.radio.solver.refining.record import RunRecord
from torchkf.radio.solver.refining.series import LEVELS, RATES, Series, blocks_of, fill
from torchkf.radio.solver.refining.smoothing import RunOutline, SecondPass
from torchkf.radio.solver.refining.spatial import SpatialFit

_GRID = 64  # fitted variances are rounded to this many a decade
_TRIAL_STEPS = 300  # on which two process noises are compared


def tune(record: RunRecord, *, trends: bool) -> ProcessNoise:
    """The process noise that suits a record."""
    layout, tick = record.layout, record.problem.tick
    ticks = (record.times.diff() / tick).to(layout.unit)
    blocks = [Series.empty(record, *block, None) for block in blocks_of(record.problem, trends)]
    spatial = SpatialFit.plan(record, blocks[-1]) if blocks else []
    fill(record, [*blocks, *(fit.series for fit in spatial[:1])])
    variances = 10 ** layout.unit.new_tensor([LEVELS[0], RATES[0]])[:, None].repeat(1, layout.size)
    for series in blocks:
        if (informative := series.values.isfinite().any(-1).sum(-1) > 1).any():
            series = series.select(informative)
            variances[:, series.index] = 10 ** ((_search(series, ticks) * _GRID).round() / _GRID)
    scales = torch.stack([layout.unit**2 / tick, layout.unit**2 / tick**3])
    for name, quantity in layout.quantities.items():
        scales[:, layout.slices[name]] *= not quantity.constant
    best = ProcessNoise(*(variances * scales).diag_embed())
    for fit in spatial:
        if (covariances := fit.covariances(record, ticks, variances)) is not None:
            index, other = fit.series.index[:, fit.column], ProcessNoise(*(matrix.clone() for matrix in best))
            for matrix, covariance, scale in zip(other, covariances, scales, strict=False):
                matrix[index[:, None], index] = covariance * scale[index]
            best = max((best, other), key=lambda noise: _score(record, noise, trends))
    return best


def _score(record: RunRecord, noise: ProcessNoise, trends: bool) -> float:
    problem = record.problem
    options = {"trends": trends, "compiled": problem.compiled}
    second = SecondPass(record.layout, RunOutline.of(record), noise, blocks=problem.solved_blocks, **options)  # type: ignore[arg-type]
    runs = list(itertools.takewhile(lambda run: run.start < _TRIAL_STEPS, record.runs))
    terms = (found.log_likelihood for found in second.run(record.__getitem__, runs, smooth=False))
    return sum(float(each.sum()) for each in terms if each is not None)


def _search(series: Series, ticks: Tensor) -> Tensor:
    """log10 of the variances (2, block, k) of the values and of the rates, one quantity at a time."""
    logarithms = series.values.new_tensor([0.0, RATES[0]])[:, None, None].repeat(1, *series.index.shape)
    logarithms[0, :, series.columns[-1].stop :] = LEVELS[0]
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
    log_likelihood, fitted = series.log_likelihood(ticks, trials), logarithms.clone()
    fitted[part, :, columns] = _pooled(log_likelihood, grid)[:, None]
    return fitted, log_likelihood.amax(0)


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
