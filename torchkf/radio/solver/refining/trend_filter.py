"""The core filter's steps for `LocalTrend` and `Recorded`, in a fifth of the operations.

The transition only adds rates to values, and the evidence bears on the values alone. The general filter, which is
this one's twin and serves learned dynamics, multiplies by all those zeros.
"""

import torch
from torch import Tensor

from torchkf.filters import absorb
from torchkf.linalg.cholesky import solve_semidefinite
from torchkf.linalg.covariance import Dense
from torchkf.models import Gaussian, StateSpaceModel
from torchkf.radio.solver.refining.dynamics import LocalTrend
from torchkf.radio.solver.refining.record import Evidence


class TrendFilter:
    """`predict`, `update` and `smooth_step` as in `torchkf.filters.Filter`, for one sequence."""

    def __init__(self, model: StateSpaceModel) -> None:
        self.process: LocalTrend = model.transition
        self.observation, self.size = model.observation, self.process.level.shape[-1]
        self._noise = (-1.0, torch.zeros(()))

    def _carry(self, rows: Tensor, dt: float) -> Tensor:
        """The transition times ``rows`` (n, ...)."""
        return rows.index_add(0, self.process.drifting, rows[self.size :], alpha=dt)

    def _predict(self, belief: Gaussian, dt: float, extra_noise: Tensor | None) -> tuple[Gaussian, Tensor]:
        if self._noise[0] != dt:
            self._noise = dt, self.process.discretise(belief.mean.new_tensor(dt))[1]
        cross = self._carry(belief.cov, dt)
        cov = self._carry(cross.mT.contiguous(), dt).add_(self._noise[1])
        return Gaussian.of(
            self._carry(belief.mean, dt), Dense(cov if extra_noise is None else cov + extra_noise)
        ), cross

    def predict(self, belief: Gaussian, *, dt: float, extra_noise: Tensor | None) -> Gaussian:
        """The belief ``dt`` later."""
        return self._predict(belief, dt, extra_noise)[0]

    def update(self, belief: Gaussian, y: Evidence) -> Gaussian:
        """Condition the values; the rates follow by their regression on the values."""
        k, mean, cov = self.size, belief.mean, belief.cov
        values = Gaussian.of(mean[:k], Dense(cov[:k, :k]))
        found = absorb(values, self.observation.information(values.mean, y)).belief
        if k == len(mean):
            return Gaussian.of(found.mean, Dense(found.cov))
        regression = solve_semidefinite(values.cov, cov[:k, k:]).mT
        scale = torch.cat([found.scale, regression @ found.scale])
        joint = scale @ scale.mT
        remainder = cov[k:, k:] - regression @ cov[:k, k:]
        joint[k:, k:] += (remainder + remainder.mT) / 2
        return Gaussian.of(torch.cat([found.mean, mean[k:] + regression @ (found.mean - values.mean)]), Dense(joint))

    def smooth_step(self, filtered: Gaussian, later: Gaussian, *, dt: float, extra_noise: Tensor | None) -> Gaussian:
        """One step back (Rauch, Tung and Striebel)."""
        predicted, cross = self._predict(filtered, dt, extra_noise)
        gain = solve_semidefinite(predicted.cov, cross).mT
        cov = torch.addmm(filtered.cov, gain @ (later.cov - predicted.cov), gain.mT)
        return Gaussian.of(filtered.mean + gain @ (later.mean - predicted.mean), Dense(cov))
