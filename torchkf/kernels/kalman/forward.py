"""The linear filter in covariance form."""

from __future__ import annotations

from torchkf.kernels.codegen.space import Space
from torchkf.kernels.kalman.likelihood import LogLikelihood
from torchkf.kernels.kalman.smoother import leave_for_smoother
from torchkf.kernels.kalman.steps import Innovation, Moments, predict, settle_variances
from torchkf.kernels.kalman.system import Observation, Transition


def standard_filter(space: Space) -> None:
    _filter(space, joseph=False)


def joseph_filter(space: Space) -> None:
    _filter(space, joseph=True)


def _filter(space: Space, *, joseph: bool) -> None:
    """Reads the system, "y" and the "prior" moments; writes "log_likelihood" and the "filtered" moments."""
    predicted, filtered = Moments.empty(space).read("prior"), Moments.empty(space)
    likelihood = LogLikelihood(space, space.size("observations"))
    for t in space.time_loop(0, space.argument("steps")):
        with space.when(t > 0):
            predict(predicted, filtered, Transition(space, t - 1, t.equals(1)))
        observation = Observation(space, t, t.equals(0))
        innovation = Innovation.of(predicted, observation)
        innovation.update(filtered, predicted, (observation.H, observation.R) if joseph else None)
        likelihood.add(
            innovation.independent, innovation.factors.pivots, innovation.factors.reciprocals, observation.seen
        )
        likelihood.watch(settle_variances(filtered.cov, predicted.cov, observation.R))
        filtered.write("filtered", t)
        leave_for_smoother(innovation, observation.H, t)
    likelihood.write()
