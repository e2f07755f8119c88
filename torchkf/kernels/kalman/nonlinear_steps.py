"""One step of the extended and unscented filters, of its derivative, and of their smoother, as programs."""

from __future__ import annotations

import operator
from typing import Any, NamedTuple

from torchkf.kernels.kalman.likelihood import log_normaliser
from torchkf.kernels.kalman.steps import Innovation, Moments, settle_variances
from torchkf.kernels.kalman.system import mask_noise, where_seen
from torchkf.kernels.kalman.transforms import ExpressionSpace, Image, Map, entries
from torchkf.kernels.kalman.triangular import Factors
from torchkf.kernels.tracing.derivatives import gradient
from torchkf.kernels.tracing.expressions import Expression, Program, leaves


class Model(NamedTuple):
    """All that a kernel is specialised for. ``inputs`` gives the name, rows and columns of each array it reads."""

    transition: Program | None
    observation: Program | None
    unscented: bool
    iterations: int
    states: int
    observations: int
    inputs: tuple[tuple[str, int, int], ...]


class Step:
    """Besides the model's inputs, the programs read the "moments" of the step before, means first.

    At the first step, where "moved" is 0, these are the prior, and the prediction is passed over.
    """

    def __init__(self, model: Model, real: str) -> None:
        self._model, self._space, n = model, ExpressionSpace(real, 1, {}), model.states
        self._inputs = {name: leaves(name, rows * columns) for name, rows, columns in model.inputs}
        self._inputs["moments"] = leaves("moments", n + n * n)
        self._transition = Map("transition", model.transition, n, self._inputs)
        self._observation = Map("observation", model.observation, model.observations, self._inputs)
        self._earlier = self._moments(self._inputs["moments"])

    def forward(self) -> Program:
        """The filtered moments, the step's log-likelihood, and a number that is negative if a variance is."""
        return Program.of(self._filtered())

    def backward(self, wanted: tuple[str, ...]) -> Program:
        """From "weights" for the moments and the log-likelihood, the gradients for "moments" and the wanted inputs."""
        results = self._filtered()[:-1]
        inputs = [leaf for name in ("moments", *wanted) for leaf in self._inputs[name]]
        return Program.of(gradient(results, leaves("weights", len(results)), inputs))

    def smoothing(self) -> Program:
        """The smoothed moments from the filtered ones and the "later" smoothed ones (Rauch, Tung and Striebel)."""
        space, n, filtered = self._space, self._model.states, self._earlier
        predicted, change = self._predicted(), self._moments(leaves("later", n + n * n))
        gain_t = Factors(predicted.cov, singular=True).solve(predicted.cross)
        change.mean.apply(operator.sub, change.mean, predicted.mean)
        change.cov.apply(operator.sub, change.cov, predicted.cov)
        mean = space.matrix(1, n).set(filtered.mean + change.mean @ gain_t)
        cov = space.matrix(n, n).set_symmetric(filtered.cov + gain_t.T @ space.matrix(n, n).set(change.cov @ gain_t))
        return Program.of(entries(mean, cov))

    def _moments(self, values: list[Expression]) -> Moments:
        n = self._model.states
        return Moments(self._space.filled(1, values[:n]), self._space.filled(n, values[n:]))

    def _predicted(self) -> Image:
        space, belief = self._space, self._earlier
        if self._model.unscented:
            image = self._transition.unscented(space, belief)
        else:
            image = self._transition.linearised(space, belief, belief.mean)
        image.cov.apply(operator.add, image.cov, space.filled(self._model.states, self._inputs["process_noise"]))
        return image

    def _filtered(self) -> list[Any]:
        space, n, m = self._space, self._model.states, self._model.observations
        moved = leaves("moved", 1)[0] > 0.0
        predicted = self._moments(list(map(moved.select, entries(*self._predicted()[:2]), entries(*self._earlier))))
        y, R = space.filled(1, self._inputs["y"]), space.filled(m, self._inputs["observation_noise"])
        seen, S, point = space.matrix(1, m), space.matrix(m, m), predicted.mean
        for _ in range(self._model.iterations):
            if self._model.unscented:
                image = self._observation.unscented(space, predicted)
            else:
                image = self._observation.linearised(space, predicted, point)
            mask_noise(S, image.cov.apply(operator.add, image.cov, R), seen, y)
            residual = image.mean.apply(lambda seen, y, guess: where_seen(seen, y - guess), seen, y, image.mean)
            innovation = Innovation(S, image.cross.apply(where_seen, seen.T, image.cross))
            independent, point = innovation.independent(residual), space.matrix(1, n)
            innovation.update_mean(point, predicted.mean, independent)
        filtered = Moments(point, space.matrix(n, n))
        innovation.update_cov(filtered.cov, predicted.cov)
        mask_noise(R, R, seen, y)
        least = settle_variances(filtered.cov, predicted.cov, R)
        factors = innovation.factors
        terms = space.matrix(1, m).apply(_log_density, independent, factors.pivots, factors.reciprocals, seen)
        return [*entries(*filtered), sum(entries(terms)), least]


def _log_density(residual: Any, variance: Any, precision: Any, seen: Any) -> Any:
    return -0.5 * (residual * precision * residual + log_normaliser(variance, seen))
