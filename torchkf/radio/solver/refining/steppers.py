"""Two ways to filter and smooth a run of steps: the core filter, and a kernel that knows the trend's structure.

StepEvidence, means (step, n) and covariances are all in the units of the second pass's state.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from torchkf.filters import ExtendedKalmanFilter
from torchkf.kernels.kalman.large import JITTER
from torchkf.linalg.covariance import Dense, Diagonal
from torchkf.models import Gaussian, Information, StateSpaceModel, StructuredObservation
from torchkf.models.processes import LocalTrend
from torchkf.radio.kernels.multipliers import Multipliers
from torchkf.radio.kernels.trend import TrendSteps
from torchkf.radio.solver.refining.adjoint import TrendFilter, TrendSmoother
from torchkf.radio.solver.refining.record import StepEvidence

_MOST_KEPT = 2_000_000  # elements of the covariances; autograd keeps about 50 times as many


class Recorded(StructuredObservation):
    """One step's information on the first elements of the state, and those elements where it was linearised."""

    def information(self, state: Tensor, y: tuple[Information, Tensor]) -> Information:
        terms, at = y
        terms, rest = terms.shifted(state[..., : at.shape[-1]] - at), state.shape[-1] - at.shape[-1]
        matrix = terms.matrix + torch.diag_embed(JITTER * terms.matrix.diagonal(dim1=-2, dim2=-1))
        return terms._replace(matrix=pad(matrix, (0, rest, 0, rest)), vector=pad(terms.vector, (0, rest)))


class CoreStepper:
    """For any model. ``dt`` (..., step) and the variances ``extra`` (..., step, k) belong to that step's prediction.

    All runs go to `filter` in order, and then to `smooth` from the last to the first. Where autograd would keep too
    much, it keeps only each run's results, and the run is repeated for the gradient.
    """

    def __init__(self, model: StateSpaceModel, prior: Gaussian, dt: Tensor, extra: Tensor) -> None:
        self.kf, size = ExtendedKalmanFilter(model, form="standard", validate=False), prior.mean.shape[-1]
        self.belief, self.dt = prior, dt.unbind(-1)
        self.extra = pad(extra, (0, size - extra.shape[-1])).unbind(-2)
        self.memories: list[Mapping[str, Tensor]] = []
        self.frugal = torch.is_grad_enabled() and dt.numel() * size**2 > _MOST_KEPT

    def filter(self, run: slice, evidence: StepEvidence) -> tuple[Tensor, Tensor, Tensor]:
        """The filtered means and covariances, and each step's log-likelihood."""
        self.belief, memories, *results = self._call(self._filter, self.belief, run, evidence)
        self.memories += memories
        return results[0], results[1], results[2]

    def smooth(self, run: slice, means: Tensor, covs: Tensor, _: Callable[[], StepEvidence]) -> tuple[Tensor, Tensor]:
        """The smoothed means and covariances, at least of the values, from the filtered ones and the run's evidence."""
        self.belief, means, covs = self._call(self._smooth, self.belief, run, means, covs)
        return means, covs

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return checkpoint(function, *arguments, use_reentrant=False) if self.frugal else function(*arguments)

    def _filter(self, belief: Gaussian, run: slice, evidence: StepEvidence) -> tuple[Any, ...]:
        matrix, vector, misfit, _, log_det = evidence.information
        parts, axis = (evidence.state, matrix, vector, torch.as_tensor(misfit + log_det)), evidence.state.ndim - 2
        y = [(Information(*own), at) for at, *own in zip(*(x.unbind(axis) for x in parts), strict=True)]
        prior = self.kf.predict(belief, **self._transition(run.start)) if run.start else belief
        times, jumps = torch.stack(self.dt[run], -1).cumsum(-1), self.extra[run.start + 1 :]
        updates = list(self.kf.steps(y, prior, times=times, extra_noise=lambda step: Diagonal(jumps[step])))
        beliefs, terms = [update.belief for update in updates], [update.log_likelihood for update in updates]
        return beliefs[-1], [belief.memory for belief in beliefs], *_stacked(beliefs), torch.stack(terms, -1)

    def _smooth(self, belief: Gaussian, run: slice, means: Tensor, covs: Tensor) -> tuple[Any, ...]:
        each = zip(means.unbind(-2), covs.unbind(-3), self.memories[run], strict=True)
        filtered, more = (
            [Gaussian.of(mean, Dense(cov), None, memory) for mean, cov, memory in each],
            run.stop < len(self.dt),
        )
        # The later run's first smoothed belief stands at the end, where the pass starts from.
        beliefs = [*filtered, belief] if more else filtered
        times, jumps = torch.stack(self.dt[run.start : run.stop + 1], -1).cumsum(-1), self.extra[run.start + 1 :]
        smoothed = list(self.kf.smooth_steps(beliefs, times=times, extra_noise=lambda step: Diagonal(jumps[step])))[
            ::-1
        ]
        return smoothed[0], *_stacked(smoothed[: len(filtered)])

    def _transition(self, step: int) -> dict[str, Any]:
        return {"dt": self.dt[step], "extra_noise": Diagonal(self.extra[step])}


def _stacked(beliefs: list[Gaussian]) -> tuple[Tensor, Tensor]:
    return torch.stack([belief.mean for belief in beliefs], -2), torch.stack([belief.cov for belief in beliefs], -3)


def _powers(process: LocalTrend) -> Tensor:
    """The matrices (3, n, n) that dt, dt^2 and dt^3 multiply in the process noise."""
    terms = [process.diffusion]
    for power in (2, 3):
        pushed = torch.zeros_like(terms[-1]).index_add(0, process.values, terms[-1][process.rates])
        terms.append((pushed + pushed.mT) / power)
    return torch.stack(terms)


class CompiledStepper:
    """`CoreStepper` for a `LocalTrend`. Without gradient it smooths by `Multipliers`, as far back as they are sound."""

    def __init__(self, process: LocalTrend, prior: Gaussian, dt: Tensor, extra: Tensor) -> None:
        self.mean, self.cov = prior.mean, prior.cov
        # A last transition of no length, to a copy of the last step, lets that step be smoothed like the others.
        self.transitions = TrendSteps(_powers(process), process.values, pad(dt, (0, 1)), pad(extra, (0, 0, 0, 1)))
        self.multipliers: Multipliers | None = Multipliers(self.transitions)

    def filter(self, run: slice, evidence: StepEvidence) -> tuple[Tensor, Tensor, Tensor]:
        terms, transitions = evidence.information, self.transitions.during(run.start, run.stop)
        inputs = self.mean, self.cov, transitions.powers, terms.matrix, terms.vector, evidence.state
        means, covs, score = TrendFilter.apply(*inputs, transitions._replace(powers=transitions.powers.detach()))
        self.mean, self.cov = means[-1], covs[-1]
        return means, covs, score - (terms.misfit + terms.log_det) / 2

    def smooth(
        self, run: slice, means: Tensor, covs: Tensor, evidence: Callable[[], StepEvidence]
    ) -> tuple[Tensor, Tensor]:
        transitions = self.transitions.during(run.start + 1, run.stop + 1)
        if self.multipliers is not None and not (means.requires_grad or covs.requires_grad):
            state, terms, _ = evidence()
            if (found := self.multipliers.smooth(run, means, covs, terms.matrix, terms.vector, state)) is not None:
                return found
            # The run's last step is known from the multipliers, and stands in for the one after it.
            self.mean, self.cov = self.multipliers.moments(means[-1], covs[-1])
            transitions = transitions._replace(
                dt=pad(transitions.dt[:-1], (0, 1)), extra=pad(transitions.extra[:-1], (0, 0, 0, 1))
            )
        self.multipliers = None
        inputs = means, covs, transitions.powers, self.mean, self.cov
        means, covs = TrendSmoother.apply(*inputs, transitions._replace(powers=transitions.powers.detach()))
        self.mean, self.cov = means[0], covs[0]
        return means, covs
