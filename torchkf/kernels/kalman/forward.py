"""The linear filter in covariance form, alone or followed by its smoother."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from torchkf.kernels.codegen.space import Space
from torchkf.kernels.codegen.values import Value
from torchkf.kernels.kalman.likelihood import LogLikelihood
from torchkf.kernels.kalman.smoother import Notes, smooth
from torchkf.kernels.kalman.steady import Settling
from torchkf.kernels.kalman.steps import Innovation, Moments, predict_cov, refuse_repeats, settle_variances
from torchkf.kernels.kalman.system import ObservationStep, Transition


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
    predicted = Moments.empty(space).read("prior")
    filtered = notes.filtered if notes is not None else _always(Moments.empty(space))
    likelihood = LogLikelihood(space, space.size("observations"))
    steady = Settling(space)
    for t in space.time_loop(0, space.argument("steps")):
        with space.when(t > 0):
            transition = Transition(space, t - 1, t.equals(1))
            predicted.mean.set(transition.offset + filtered(t - 1).mean @ transition.Ft)
        observation = ObservationStep(space, t, t.equals(0))
        with steady.while_moving():
            with space.when(t > 0):
                predict_cov(predicted.cov, filtered(t - 1).cov, transition)
            innovation = Innovation.of(predicted.cov, observation)
            if notes is not None:
                notes.keep_matrices(t, innovation, observation.seen)
            cov = filtered(t).cov
            innovation.update_cov(cov, predicted.cov, observation if joseph else None)
            likelihood.watch(settle_variances(cov, predicted.cov, observation.R))
            refuse_repeats(innovation.factors.pivots, predicted.cov, observation)
            likelihood.set_variances(innovation.factors.pivots, observation.seen)
            steady.watch(cov, t)
        independent = innovation.independent(observation.residual(predicted.mean))
        innovation.update_mean(filtered(t).mean, predicted.mean, independent)
        likelihood.add(independent, innovation.factors.reciprocals)
        filtered(t).write("filtered", t)
        if notes is not None:
            notes.keep_residuals(t, innovation, independent)
    likelihood.write()


def _always(moments: Moments) -> Callable[[Value], Moments]:
    return lambda step: moments
