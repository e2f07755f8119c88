"""The linear filter in covariance form."""

from __future__ import annotations

from torchkf.kernels.codegen.space import Space
from torchkf.kernels.kalman.likelihood import LogLikelihood
from torchkf.kernels.kalman.smoother import SmootherNotes
from torchkf.kernels.kalman.steady import SteadyState
from torchkf.kernels.kalman.steps import Innovation, Moments, settle_variances, spread
from torchkf.kernels.kalman.system import Observation, Transition


def standard_filter(space: Space) -> None:
    _filter(space, joseph=False)


def joseph_filter(space: Space) -> None:
    _filter(space, joseph=True)


def _filter(space: Space, *, joseph: bool) -> None:
    """Reads the system, "y" and the "prior" moments; writes "log_likelihood" and the "filtered" moments."""
    predicted, filtered = Moments.empty(space).read("prior"), Moments.empty(space)
    likelihood = LogLikelihood(space, space.size("observations"))
    steady = SteadyState(space)
    for t in space.time_loop(0, space.argument("steps")):
        with space.when(t > 0):
            transition = Transition(space, t - 1, t.equals(1))
            predicted.mean.set(transition.offset + filtered.mean @ transition.Ft)
        observation = Observation(space, t, t.equals(0))
        with steady.while_moving():
            with space.when(t > 0):
                spread(predicted.cov, transition.F, filtered.cov, transition.Q)
            innovation = Innovation.of(predicted.cov, observation)
            innovation.update_cov(filtered.cov, predicted.cov, observation if joseph else None)
            likelihood.watch(settle_variances(filtered.cov, predicted.cov, observation.R))
            notes = SmootherNotes(innovation, observation.H)
            steady.watch(filtered.cov, t)
        independent = innovation.independent(observation.residual(predicted.mean))
        innovation.update_mean(filtered.mean, predicted.mean, independent)
        likelihood.add(independent, innovation.factors.pivots, innovation.factors.reciprocals, observation.seen)
        filtered.write("filtered", t)
        notes.write(independent, t)
    likelihood.write()
