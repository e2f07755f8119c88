"""Two ways to filter and smooth a run of steps: the core filter, and a kernel that knows the trend's structure.

Evidence, means (step, n) and covariances are all in the units of the second pass's state.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchkf.filters import ExtendedKalmanFilter
from torchkf.kernels.kalman.large import JITTER
from torchkf.linalg.covariance import Dense
from torchkf.models import Gaussian, Information, StateSpaceModel, StructuredObservation
from torchkf.radio.kernels.trend import Leaps, filter_steps, smooth_steps
from torchkf.radio.solver.refining.dynamics import LocalTrend
from torchkf.radio.solver.refining.record import Evidence


class Recorded(StructuredObservation):
    """One step's information on the first elements of the state, and those elements where it was linearised."""

    def information(self, state: Tensor, y: tuple[Information, Tensor]) -> Information:
        terms, at = y
        terms, rest = terms.shifted(state[: len(at)] - at), len(state) - len(at)
        matrix = terms.matrix + torch.diag(JITTER * terms.matrix.diagonal())
        return terms._replace(matrix=pad(matrix, (0, rest, 0, rest)), vector=pad(terms.vector, (0, rest)))


class CoreStepper:
    """For any model. ``dt`` (step,) and the variances ``extra`` (step, k) belong to the prediction of that step.

    All runs go to `filter` in order, and then to `smooth` from the last to the first.
    """

    def __init__(self, model: StateSpaceModel, prior: Gaussian, dt: Tensor, extra: Tensor) -> None:
        self.kf = ExtendedKalmanFilter(model, form="standard", validate=False)
        self.belief, self.dt, self.extra = prior, dt.tolist(), pad(extra, (0, len(prior.mean) - extra.shape[1]))
        self.memories: list[Mapping[str, Tensor]] = []

    def filter(self, run: slice, evidence: Evidence) -> tuple[Tensor, Tensor]:
        """The filtered means and covariances."""
        beliefs = []
        for step, (at, matrix, vector) in enumerate(
            zip(evidence.state, *evidence.information[:2], strict=True), run.start
        ):
            predicted = self.kf.predict(self.belief, **self._leap(step)) if step else self.belief
            self.belief = self.kf.update(predicted, (Information(matrix, vector), at))
            beliefs.append(self.belief)
        self.memories += [belief.memory for belief in beliefs]
        return torch.stack([belief.mean for belief in beliefs]), torch.stack([belief.cov for belief in beliefs])

    def smooth(self, run: slice, means: Tensor, covs: Tensor) -> None:
        """Replace the filtered means and covariances by the smoothed ones."""
        for step in reversed(range(run.start, min(run.stop, len(self.dt) - 1))):
            mean, cov = means[step - run.start], covs[step - run.start]
            filtered = Gaussian.of(mean, Dense(cov), None, self.memories[step])
            self.belief = self.kf.smooth_step(filtered, self.belief, **self._leap(step + 1))
            mean[:], cov[:] = self.belief.mean, self.belief.cov

    def _leap(self, step: int) -> dict[str, Any]:
        return {"dt": self.dt[step], "extra_noise": torch.diag(self.extra[step])}


class CompiledStepper:
    """`CoreStepper` for a `LocalTrend`."""

    def __init__(self, process: LocalTrend, prior: Gaussian, dt: Tensor, extra: Tensor) -> None:
        self.mean, self.cov = prior.mean, prior.cov
        # A last leap of no length, to a copy of the last step, lets that step be smoothed like the others.
        self.leaps = Leaps(process.level, process.rate, process.drifting, pad(dt, (0, 1)), pad(extra, (0, 0, 0, 1)))

    def filter(self, run: slice, evidence: Evidence) -> tuple[Tensor, Tensor]:
        terms, leaps = evidence.information, self.leaps.during(run.start, run.stop)
        means, covs = filter_steps(self.mean, self.cov, leaps, terms.matrix, terms.vector, evidence.state)
        self.mean, self.cov = means[-1], covs[-1]
        return means, covs

    def smooth(self, run: slice, means: Tensor, covs: Tensor) -> None:
        smooth_steps(means, covs, self.leaps.during(run.start + 1, run.stop + 1), self.mean, self.cov)
        self.mean, self.cov = means[0], covs[0]
