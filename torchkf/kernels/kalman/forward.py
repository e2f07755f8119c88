"""The linear filter in covariance form, alone or followed by its smoother."""

from __future__ import annotations

from dataclasses import dataclass

from torchkf.kernels.codegen.space import Space
from torchkf.kernels.kalman.likelihood import LogLikelihood
from torchkf.kernels.kalman.smoother import Notes, smooth
from torchkf.kernels.kalman.steady import SteadyState
from torchkf.kernels.kalman.steps import Innovation, Moments, settle_variances, spread
from torchkf.kernels.kalman.system import Observation, Transition


@dataclass(frozen=True)
class LinearFilter:
    """Reads the system, "y" and the "prior" moments; writes "log_likelihood", and the "filtered" moments if wanted."""

    joseph: bool
    smoothing: bool

    def __call__(self, space: Space) -> None:
        notes = Notes(space) if self.smoothing else None
        _filter(space, notes, joseph=self.joseph)
        if notes is not None:
            smooth(space, notes)


def _filter(space: Space, notes: Notes | None, *, joseph: bool) -> None:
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
            likelihood.set_variances(innovation.factors.pivots, observation.seen)
            if notes is not None:
                notes.keep_matrices(t, filtered.cov, innovation, observation.H)
            steady.watch(filtered.cov, t)
        independent = innovation.independent(observation.residual(predicted.mean))
        innovation.update_mean(filtered.mean, predicted.mean, independent)
        likelihood.add(independent, innovation.factors.reciprocals)
        filtered.write("filtered", t)
        if notes is not None:
            notes.keep_vectors(t, filtered.mean, innovation, independent)
    likelihood.write()
