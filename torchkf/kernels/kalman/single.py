"""One prediction or one update.

These kernels take only the usual case. They abandon the call for anything that needs the plain path's care or its
error: a value that is not finite, a noise that is no covariance, an exact or redundant sensor, a very wide belief.
"""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass

from torchkf._support.limits import widest_signal
from torchkf.kernels.codegen.space import Matrix, Space
from torchkf.kernels.codegen.values import FLAG, INDEX, Value
from torchkf.kernels.kalman.likelihood import log_normaliser
from torchkf.kernels.kalman.nonlinear import Runner, assign
from torchkf.kernels.kalman.nonlinear_steps import Model, StepPrograms
from torchkf.kernels.kalman.steps import Innovation, Moments, is_covariance, predict, spread
from torchkf.kernels.kalman.system import ObservationStep, Part, Transition
from torchkf.kernels.kalman.transforms import entries

_ASYMMETRY = 1e-4


def prediction(space: Space) -> None:
    """Reads the "prior" moments, the transition and any "extra_noise"; writes the "next" moments."""
    step, first = _only_step(space)
    result = Moments.empty(space)
    predict(result, _prior(space), Transition(space, step, first))
    _finish_prediction(result)


def expectation(space: Space) -> None:
    """Reads the "prior" moments and the observation; writes those of what is expected as the "next"."""
    (step, first), c, n, m = _only_step(space), space.sequences, space.size("states"), space.size("observations")
    prior, H = _prior(space), Part(space, "observation", m, n).at(step, first)
    offset, Ht = (
        Part(space, "observation_offset", c, m, "sequence").at(step, first),
        space.matrix(n, m).set_transposed(H),
    )
    result = Moments(space.matrix(c, m).set(offset + prior.mean @ Ht), space.matrix(m, m))
    spread(result.cov, H, prior.cov, Part(space, "observation_noise", m, m).symmetric_at(step, first), Ht)
    _check_noise(space, "observation_noise", m)
    _finish(result)


def _finish_prediction(result: Moments) -> None:
    space, n = result.cov.space, result.cov.rows
    _check_noise(space, "process_noise", n)
    extra = Part(space, "extra_noise", n, n)
    with space.when(extra.array.present):
        result.cov.apply(operator.add, result.cov, extra.symmetric_at(*_only_step(space)))
        _check_noise(space, "extra_noise", n)
    _finish(result)


@dataclass(frozen=True)
class LinearUpdate:
    """Reads the "prior" moments, the observation and "y"; writes the "next" moments, and any scores that are wanted."""

    joseph: bool

    def __call__(self, space: Space) -> None:
        (step, first), c, m = _only_step(space), space.sequences, space.size("observations")
        prior, result, observation = _prior(space), Moments.empty(space), ObservationStep(space, step, first)
        innovation, residual = Innovation.of(prior.cov, observation), observation.residual(prior.mean)
        independent, factors = innovation.independent(residual), innovation.factors
        innovation.update_mean(result.mean, prior.mean, independent)
        innovation.update_cov(result.cov, prior.cov, observation if self.joseph else None)

        squares = space.matrix(c, m).apply(lambda e, precision: e * precision * e, independent, factors.reciprocals)
        nis = space.matrix(c, 1).set(squares @ space.matrix(m, 1).set(1.0))
        _check_noise(space, "observation_noise", m)
        gains = space.matrix(prior.cov.rows, m).apply(operator.mul, observation.Ht, observation.Ht)
        _check_digits(space.matrix(1, m).set(_diagonal(prior.cov) @ gains), observation.R, factors.pivots)
        for i in space.range(m):  # a task's sequences must have the same gaps
            space.abandon_unless((observation.seen[0, i] > 0.0) | space.argument("members").equals(1))
        _check_finite(nis)
        _finish(result)
        with space.when(space.array("log_likelihood", "sequence").present):
            sums = space.matrix(1, 2).set(0.0)
            for i in space.range(m):
                sums[0, 0] = sums[0, 0] + log_normaliser(factors.pivots[0, i], observation.seen[0, i])
                sums[0, 1] = sums[0, 1] + observation.seen[0, i]
            Ht = space.matrix(prior.cov.rows, m).set_transposed(
                Part(space, "observation", m, prior.cov.rows).at(step, first)
            )
            scores = {
                "log_likelihood": space.matrix(c, 1).apply(lambda a, b: -0.5 * (a + b), nis, sums[0, 0]),
                "nis": nis,
                "count": space.matrix(c, 1).set(sums[0, 1]),
                "innovation": residual,
                "expected": space.matrix(c, m).set(observation.offset + prior.mean @ Ht),
            }
            for name, score in scores.items():
                score.write(space.array(name, "sequence"))


@dataclass(frozen=True)
class FormulaStep:
    """The prediction (if ``moving``) or the update of a model with formulas, on the same arrays."""

    model: Model
    moving: bool

    def __call__(self, space: Space) -> None:
        (step, first), m, result = _only_step(space), self.model.observations, Moments.empty(space)
        name = "process_noise" if self.moving else "observation_noise"
        noise, programs = Part(space, name, m, m).symmetric_at(step, first), StepPrograms(self.model, space.code.real)
        program, sizes = (programs.prediction(), {}) if self.moving else programs.correction()
        known = {"moments": entries(*_prior(space)), name: entries(noise)}
        rest = assign(result, Runner(space, self.model).run(program, step, first, known))
        if self.moving:
            return _finish_prediction(result)
        fields = {key: space.matrix(1, size) for key, size in sizes.items()}
        assign(fields.values(), rest)
        _check_noise(space, name, m)
        _check_digits(fields.pop("reach"), noise, fields.pop("pivots"))
        _check_finite(fields["log_likelihood"])
        _finish(result)
        for key, field in fields.items():
            field.write(space.array(key, "sequence"))


def _only_step(space: Space) -> tuple[Value, Value]:
    return space.code.broadcast(0, INDEX), space.code.broadcast(1, FLAG)


def _prior(space: Space) -> Moments:
    n = space.size("states")
    mean = space.matrix(space.sequences, n).read(space.array("prior_mean", "sequence"))
    return Moments(mean, Part(space, "prior_cov", n, n).symmetric_at(*_only_step(space)))


def _check_noise(space: Space, name: str, size: Value | int) -> None:
    """If the caller asks to "check" it."""
    with space.when(space.argument("check").differs(0)):
        noise = space.matrix(size, size).read(space.array(name, "group"))
        flipped, variances = space.matrix(size, size).set_transposed(noise), _diagonal(noise)

        def skew(a: Value, b: Value, row: Value, column: Value) -> Value:
            return ((a - b) * (a - b) <= row * column * _ASYMMETRY**2).select(0.0, math.nan)

        _check_finite(space.matrix(size, size).apply(skew, noise, flipped, variances.T, variances))
        space.abandon_unless(is_covariance(noise))


def _check_digits(reach: Matrix, R: Matrix, pivots: Matrix) -> None:
    """That the noise is not lost beside the belief, and that no entry follows from the others to within rounding."""
    space, least = R.space, 1 / widest_signal(float(R.space.limits.eps))
    for i in space.range(R.rows):
        space.abandon_unless((R[i, i] > reach[0, i] * least) & (pivots[0, i] > (reach[0, i] + R[i, i]) * least))


def _diagonal(matrix: Matrix) -> Matrix:
    diagonal = matrix.space.matrix(1, matrix.rows)
    for i in matrix.space.range(matrix.rows):
        diagonal[0, i] = matrix[i, i]
    return diagonal


def _check_finite(matrix: Matrix) -> None:
    space = matrix.space
    sums = space.matrix(1, matrix.columns).set(space.matrix(matrix.rows, 1).set(1.0).T @ matrix)
    for i in space.range(matrix.columns):
        space.abandon_unless(abs(sums[0, i]) < math.inf)


def _finish(result: Moments) -> None:
    space = result.cov.space
    _check_finite(result.mean)
    for i in space.range(result.cov.rows):
        space.abandon_unless((result.cov[i, i] >= 0.0) & (result.cov[i, i] < math.inf))
    result.write("next", 0)
