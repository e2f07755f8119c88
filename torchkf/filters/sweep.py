"""The linear filter and its smoothers for long sequences of many states, when no gradient is wanted.

With a hundred states and a few observations a step, the general loop spends its time on Python and on a dense
transition. Here the model is taken once, the transition is applied by slices, and one covariance is changed in place.
The plain twin is `KalmanFilter` on the same model, which the tests hold this to.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError, NumericalError
from torchkf.linalg.covariance import Dense
from torchkf.models.gaussian import Gaussian
from torchkf.models.processes import LocalTrend

# The weight of an observation that is left out. It moves nothing, and yet gets its residual like any other.
_NO_WEIGHT = 1e-30


class StackedRows(NamedTuple):
    """The M observations ``y = H x + shared u + v`` of all steps, of which step t has the next ``counts[t]``.

    u is drawn afresh at each step with unit covariance. v has the variance ``1 / weight``; 0 leaves a row out.
    """

    y: Tensor  # (M,)
    H: Tensor  # (M, n)
    shared: Tensor  # (M, w)
    weight: Tensor  # (M,)
    counts: Sequence[int]


class Adjoint(NamedTuple):
    """The slope (n,) and curvature (n, n) of the later data's log-likelihood by a belief's mean: r and N."""

    score: Tensor
    information: Tensor


class Residuals(NamedTuple):
    """What all the data say of each observation and of each shock that might have struck (de Jong and Penzer 1998)."""

    residual: Tensor  # (M,) y less the smoothed H x + shared u, also of the rows that were left out
    fit_variance: Tensor  # (M,) of that smoothed value
    score: Tensor  # (T, n + w) of a change in each state just before each step, and then of one in each u
    information: Tensor  # (T, n + w) of the same
    first: Adjoint  # by the prior


def _leading_values(process: LocalTrend) -> int:
    count = len(process.values)
    in_order = [*process.values.tolist(), *process.rates.tolist()] == list(range(2 * count))
    if not in_order or process.exact or len(process.white) or process.diffusion.ndim != 1:
        raise InputError("a sweep needs the values first and then their rates, variances, no white states, exact=False")
    return count


class Sweep:
    """One forward pass, kept in a form that smooths and that filters further data cheaply.

    Args:
        process: With variances for its diffusion, no white states and ``exact=False``. The first k states must be the
            values, and the next k their rates.
        prior: The belief (n,) a time ``dt[0]`` before the first step.
        dt: The time before each of the T steps.
        jumps: Variances (n,) that are added just before some steps.
        keep_cov: Store every covariance, as `smooth` needs.

    Attributes:
        mean, variance: The filtered states (T, n).
        final: The last filtered belief.
        misfit: The sum of the normalised innovations squared.

    Raises:
        InputError: The process is not of that form.
        NumericalError: The covariance stopped being positive, or the input was not finite.
    """

    @torch.inference_mode()
    def __init__(
        self,
        process: LocalTrend,
        rows: StackedRows,
        prior: Gaussian,
        dt: Sequence[float],
        jumps: Mapping[int, Tensor] | None = None,
        *,
        keep_cov: bool = False,
    ) -> None:
        n, steps = rows.H.shape[1], len(dt)
        self._dt, self._counts, self._k, self._n = list(dt), list(rows.counts), _leading_values(process), n
        self._scale = rows.weight.clamp(min=_NO_WEIGHT).sqrt()[:, None]
        self._H = torch.cat([rows.H, rows.shared], 1).mul_(self._scale)
        # Each row becomes L^-1 [H x - y | H P | shared], with L L' the covariance of its step's innovations.
        self._gain = torch.cat([-rows.y[:, None] * self._scale, self._H], 1)
        self._gain[:, 1 : n + 1] = 0
        belief = torch.cat([prior.mean[:, None], prior.cov], 1)  # [x | P]
        mean, cov = belief[:, 0], belief[:, 1:]
        variance, moves = cov.diagonal(), (self._halves(belief), self._halves(cov.mT))
        self.mean, self.variance = belief.new_empty(2, steps, n)
        self._covs = belief.new_empty(steps, n, n) if keep_cov else None
        self._factors: list[Tensor] = []
        eyes, failures, jumps, noise = self._eyes(), [], jumps or {}, process.diffusion
        parts = self._H[:, :n], self._H.mT, self._gain, self._gain[:, : n + 1], self._gain[:, 1:]
        blocks = self._blocks(*parts, self._gain[:, 1 : n + 1].mT, transposed=(1, 5))
        for step, (H, Ht, gain, own, spread, Wt) in enumerate(blocks):
            for values, rates in moves:
                values.add_(rates, alpha=dt[step])
            variance.add_(noise, alpha=dt[step])
            if step in jumps:
                variance.add_(jumps[step])
            own.addmm_(H, belief)
            factor, failure = torch.linalg.cholesky_ex(torch.addmm(eyes[self._counts[step]], spread, Ht))
            torch.linalg.solve_triangular(factor, gain, upper=False, out=gain)
            belief.addmm_(Wt, own, alpha=-1)
            self._factors.append(factor)
            failures.append(failure)
            self.mean[step], self.variance[step] = mean, variance
            if self._covs is not None:
                self._covs[step] = cov
        self.final = Gaussian.of(mean, Dense((cov + cov.mT) / 2))
        self.misfit = self._gain[:, 0].square().sum()
        if torch.stack(failures).any() or not self.misfit.isfinite():
            raise NumericalError("the filter broke down: its covariance is not positive, or a datum is not finite")

    @torch.inference_mode()
    def whiten(self, columns: Tensor) -> Tensor:
        """The unit innovations E of other data X (M, p) of zero mean, in the place of X: E' E = X' Cov(y)^-1 X."""
        return self.filter_columns(columns)[0]

    @torch.inference_mode()
    def filter_columns(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """`whiten`, and the last filtered mean (n, p) of each column."""
        n = self._n
        left = columns.contiguous().mul_(self._scale)
        means = left.new_zeros(n, left.shape[1])
        values, rates = self._halves(means)
        blocks = self._blocks(self._H[:, :n], self._gain[:, 1 : n + 1].mT, left, transposed=(1,))
        for dt, inverse, (H, Wt, block) in zip(self._dt, self._inverses[0], blocks, strict=True):
            values.add_(rates, alpha=dt)
            torch.mm(inverse, torch.addmm(block, H, means, alpha=-1), out=block)
            means.addmm_(Wt, block)
        return left, means

    @property
    def innovations(self) -> Tensor:
        """`whiten` (M,) of the data less what the prior expects."""
        return -self._gain[:, 0]

    @torch.inference_mode()
    def residuals(self, later: Adjoint | None = None) -> Residuals:
        """The disturbance smoother, at O(n^2) an observation. ``later`` stands for data after the last step."""
        return self._backward(later, None)

    @torch.inference_mode()
    def smooth(self, later: Adjoint | None = None) -> tuple[Gaussian, Residuals]:
        """The smoothed beliefs (T, n) by Bryson and Frazier, and `residuals`. It uses up the stored covariances."""
        if self._covs is None:
            raise InputError("smooth needs a pass with keep_cov=True, and can be called once")
        smoothed, self._covs = (self.mean.clone(), self._covs), None
        residuals = self._backward(later, smoothed)
        return Gaussian.of(smoothed[0], Dense(smoothed[1])), residuals

    def _backward(self, later: Adjoint | None, beliefs: tuple[Tensor, Tensor] | None) -> Residuals:
        """The recursion for r and N (Durbin and Koopman 2012, 4.5), which turns filtered ``beliefs`` into smoothed."""
        n, H, (_, precisions, solved) = self._n, self._H, self._inverses
        adjoint = H.new_zeros(n, n + 1) if later is None else torch.cat([later.score[:, None], later.information], 1)
        r, N = adjoint[:, 0], adjoint[:, 1:]
        curvature, moves = N.diagonal(), (self._halves(adjoint), self._halves(N.mT))
        # With the gain K: `pulled` becomes [-u | K' N | 0], and `half` is such that N grows by H' half + half' H.
        K, pulled, half = solved[:, 1 : n + 1], torch.zeros_like(solved), torch.empty_like(H)
        pulled[:, 0] = solved[:, 0]
        score, information = H.new_empty(2, len(self._dt), n)
        parts = K, K.mT, H, H[:, :n].mT, pulled[:, : n + 1], pulled[:, 0], pulled[:, 1 : n + 1], pulled[:, 1:]
        blocks = list(self._blocks(*parts, half, half[:, :n], transposed=(1, 3)))
        for step in reversed(range(len(blocks))):
            gain, gain_t, rows, Ht, both, error, KN, padded, whole, own = blocks[step]
            if beliefs is not None:
                mean, cov = beliefs[0][step], beliefs[1][step]
                mean.addmv_(cov, r)
                cov.sub_(cov @ N @ cov)
            both.addmm_(gain, adjoint)
            torch.addmm(padded, torch.addmm(precisions[step], KN, gain_t), rows, beta=-1, alpha=0.5, out=whole)
            r.addmv_(Ht, error, alpha=-1)
            change = Ht @ own
            N.add_(change + change.mT)
            score[step], information[step] = r, curvature
            for values, rates in moves:
                rates.add_(values, alpha=self._dt[step])
        fit = (solved[:, 1:] * (H - pulled[:, 1:])).sum(1)
        shared = -pulled[:, :1] * H[:, n:], 2 * half[:, n:] * H[:, n:]
        score, information = (
            torch.cat([part, part.new_zeros(len(part), rows.shape[1]).index_add_(0, self._steps, rows)], 1)
            for part, rows in zip((score, information), shared, strict=True)
        )
        scale = self._scale[:, 0]
        return Residuals(-pulled[:, 0] / scale, fit / scale**2, score, information, Adjoint(r, N))

    @cached_property
    def _steps(self) -> Tensor:
        """The step of each row (M,)."""
        return torch.repeat_interleave(torch.tensor(self._counts)).to(self._H.device)

    @cached_property
    def _inverses(self) -> tuple[list[Tensor], list[Tensor], Tensor]:
        """L^-1 and (L L')^-1 of each step, and L'^-1 times the gains. Steps of one height are taken together."""
        counts = torch.tensor(self._counts)
        starts, solved = counts.cumsum(0) - counts, torch.empty_like(self._gain)
        inverses, precisions = list(self._factors), list(self._factors)
        for count, eye in self._eyes().items():
            steps = (counts == count).nonzero()[:, 0]
            rows = (starts[steps, None] + torch.arange(count)).to(eye.device)
            factors = torch.stack([self._factors[step] for step in steps.tolist()])
            inverse = torch.linalg.solve_triangular(factors, eye, upper=False)
            solved[rows] = inverse.mT @ self._gain[rows]
            for step, one, precision in zip(steps.tolist(), inverse, inverse.mT @ inverse, strict=True):
                inverses[step], precisions[step] = one, precision
        return inverses, precisions, solved

    def _eyes(self) -> dict[int, Tensor]:
        return {count: torch.eye(count, dtype=self._H.dtype, device=self._H.device) for count in set(self._counts)}

    def _halves(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """Views of the rows of the integrals and of their rates."""
        return matrix[: self._k], matrix[self._k : 2 * self._k]

    def _blocks(self, *parts: Tensor, transposed: tuple[int, ...]) -> Iterator[tuple[Tensor, ...]]:
        """Each step's views, made in bulk: slicing inside the loop would cost as much as the arithmetic."""
        views = (part.split_with_sizes(self._counts, int(index in transposed)) for index, part in enumerate(parts))
        return zip(*views, strict=True)
