"""Short series of a few numbers, on which trial process noises are scored.

Each step's evidence alone gives an estimate of the state with a known covariance. A station's share of those, or a
pattern over the stations, is a series so small that thousands of trial models cost less than one pass of the whole
filter.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchkf.filters import KalmanFilter
from torchkf.models import Gaussian, PerStep, StateSpaceModel
from torchkf.radio.kernels.scores import MOST_VALUES, trend_scores
from torchkf.radio.kernels.trend import LARGEST_FOR_KERNEL, inverses
from torchkf.radio.solver.bases import mask_of
from torchkf.radio.solver.problem import CalibrationProblem
from torchkf.radio.solver.refining.dynamics import FIRST_RATE_VARIANCE, drifts, local_trend
from torchkf.radio.solver.refining.record import RunRecord, relative

LEVELS, RATES = (-12.0, 1.0), (-16.0, 0.0)  # log10 of the variances tried, in natural units and steps
_LARGEST_BLOCK = 35
_UNMEASURED = 100.0  # a value's variance over what it would be if all the others were known
_CHUNK_ELEMENTS = 1 << 22


@dataclass
class Series:
    """Per-step estimates of blocks of the state.

    Attributes:
        index: (block, k) their places in the state.
        columns: for each quantity in a block that varies, which of the k are its. They share their process noise.
        drifting: how many of the k have rates. Those come first, and constants last.
        values, noise, extra: (row, step, k), NaN where unmeasured; (row, step, k, k); jump variances like values.
        patterns: (block, row) if a row is not a block but this combination of them.
        compiled: whether a kernel may score it.
    """

    index: Tensor
    columns: list[slice]
    drifting: int
    values: Tensor
    noise: Tensor
    extra: Tensor
    patterns: Tensor | None = None
    compiled: bool = False

    @classmethod
    def empty(
        cls, record: RunRecord, index: Tensor, columns: list[slice], drifting: int, patterns: Tensor | None
    ) -> "Series":
        """For `fill`."""
        rows, k = len(index) if patterns is None else patterns.shape[1], index.shape[1]
        values, noise, extra = (record.layout.unit.new_zeros(rows, len(record), *[k] * n) for n in (1, 2, 1))
        return cls(index, columns, drifting, values, noise, extra, patterns, record.problem.compiled)

    def select(self, chosen: Tensor) -> "Series":
        """Some of the blocks."""
        return replace(self, **{name: getattr(self, name)[chosen] for name in ("index", "values", "noise", "extra")})

    def first(self, steps: int) -> "Series":
        """The first few steps."""
        return replace(self, values=self.values[:, :steps], noise=self.noise[:, :steps], extra=self.extra[:, :steps])

    def take(self, run: slice, values: Tensor, cov: Tensor, extra: Tensor, measured: Tensor) -> None:
        """Its share of some steps' estimates (step, n) of the whole state."""
        index, patterns = self.index, self.patterns
        if patterns is None:
            self.values[:, run] = torch.where(measured, values, torch.nan)[:, index].transpose(0, 1)
            self.extra[:, run] = extra[:, index].transpose(0, 1)
            self.noise[:, run] = cov[:, index[:, :, None], index[:, None]].transpose(0, 1)
            return
        self.values[:, run] = torch.einsum("bm,tbk->mtk", patterns, values[:, index])
        self.extra[:, run] = torch.einsum("bm,tbk->mtk", patterns.square(), extra[:, index])
        blocks, k = index.shape
        between = _columns(cov.index_select(1, index.mT.flatten()), index.mT.flatten())
        mixed = (between.view(-1, blocks) @ patterns).view(len(cov), k, blocks, k, -1)
        self.noise[:, run] = mixed.mul_(patterns[:, None]).sum(2).movedim(-1, 0)

    def log_likelihood(self, ticks: Tensor, logarithms: Tensor) -> Tensor:
        """(trial, row) for log10 of the variances (trial, 2, row, k) that values and rates gain in one of ``ticks``."""
        (rows, steps, k), drifting = self.values.shape, self.drifting
        size, spread = k + drifting, 10 + 4 * self.values.nan_to_num(0.0).square().amax(1)
        variance = torch.nn.functional.pad(spread, (0, drifting), value=FIRST_RATE_VARIANCE)
        steady = bool((ticks - 1).abs().max() < 0.01) and not self.extra.any()
        if self.compiled and k <= MOST_VALUES:
            trials = 10 ** torch.cat([logarithms[:, 0], logarithms[:, 1, :, :drifting]], -1)
            terms = self.values, self.noise, self.extra, torch.ones_like(ticks) if steady else ticks, variance, trials
            return trend_scores(*terms).nan_to_num(-1e300, -1e300, -1e300)
        prior = Gaussian.from_variance(torch.zeros_like(variance), variance)
        results, count = [], len(logarithms) if steady else max(1, _CHUNK_ELEMENTS // (rows * steps * size**2))
        for part in (10**logarithms).split(count):
            level, rate = part[:, 0, :, None].diag_embed(), part[:, 1, :, None, :drifting].diag_embed()
            transition, noise = local_trend(level, rate, range(drifting))(ticks[:1] * 0 + 1 if steady else ticks)
            if not steady:
                noise.diagonal(dim1=-2, dim2=-1)[..., :k] += self.extra[:, 1:]
            transition, noise = (x[..., 0, :, :] if steady else PerStep(x) for x in (transition, noise))
            model = StateSpaceModel(transition, torch.eye(k, size).to(ticks), noise, PerStep(self.noise))
            results.append(KalmanFilter(model, "joseph", validate=False).log_likelihood(self.values, prior))
        return torch.cat(results).nan_to_num(-1e300, -1e300, -1e300)


def _columns(matrices: Tensor, index: Tensor) -> Tensor:
    """Those at ``index``, which mostly is a range."""
    first = int(index[0])
    if torch.equal(index, torch.arange(first, first + len(index), device=index.device)):
        return matrices[..., first : first + len(index)].contiguous()
    return matrices[..., index]


def blocks_of(problem: CalibrationProblem, trends: bool) -> list[tuple[Tensor, list[slice], int]]:
    """The first three fields of each `Series`.

    A station's phases go together, since their errors are nearly the same thing; so do a screen's coefficients.
    """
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
            blocks.append((index[None], [slice(0, len(index))], trends * len(index)))
        else:
            blocks.append((index.view(-1, 1), [slice(0, 1)], int(trends and drifts(quantity))))
    return [*blocks, (torch.cat([*phases, *constants], -1), columns, trends * columns[-1].stop)] if phases else blocks


def fill(record: RunRecord, found: list[Series]) -> None:
    """Give these their estimates, in one pass over the record."""
    layout, anchor = record.layout, record.anchor
    is_anchor = anchor == torch.arange(layout.size, device=anchor.device)
    extra = record.extra + record.extra[:, anchor] * anchor.ge(0)
    amplitudes = mask_of([x for x in record.problem.bases.amplitudes if x.quantity.per != "array"], layout)
    for run in record.runs:
        state, (matrix, vector, *_), _ = record[run]
        matrix = matrix.clone(memory_format=torch.contiguous_format)
        diagonal = matrix.diagonal(dim1=-2, dim2=-1)
        diagonal += layout.sigma**-2 + 1e-11 * diagonal + is_anchor * (1 + 1e6 * diagonal)
        cov = _inverse(matrix, record.problem.solved_blocks, record.problem.compiled)
        values = relative(state + (cov @ vector[..., None])[..., 0], anchor)
        # If every baseline joins two groups of stations (two stations alone, or WSRT's fixed and movable dishes), one
        # group's amplitudes can rise as the other's fall. The estimates do not scatter that way, so it is no noise.
        free = (cov.diagonal(dim1=-2, dim2=-1) * diagonal > _UNMEASURED) & amplitudes
        if free.any():
            cov = cov - (cov * (free * layout.sigma**-2)[:, None]) @ cov
        for series in found:
            jumps = extra if series.patterns is None else record.extra
            series.take(run, values, cov, jumps[run], record.measured[run] & ~is_anchor)
    for series in found:
        series.values -= series.values.nanmedian(1, keepdim=True).values
        # A floor, so that these small filters need no square roots.
        floor = 1e-9 * series.noise.diagonal(dim1=-2, dim2=-1) + 1e-10
        series.noise += floor.diag_embed()


def _inverse(matrix: Tensor, blocks: list[Tensor] | None, compiled: bool) -> Tensor:
    if blocks is None and compiled and matrix.shape[-1] <= LARGEST_FOR_KERNEL:
        return inverses(matrix)
    if blocks is None:
        lower = torch.linalg.cholesky_ex(matrix)[0]
        root = torch.linalg.solve_triangular(lower, torch.eye(lower.shape[-1]).to(lower), upper=False)
        return root.mT @ root
    inverse = torch.zeros_like(matrix)
    for index in blocks:
        inverse[:, index[:, None], index] = _inverse(matrix[:, index[:, None], index], None, compiled)
    return inverse
