"""One step of a filter whose model has formulas, of its derivative, and of its smoother, as programs."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torchkf.kernels.codegen.space import Matrix
from torchkf.kernels.kalman.likelihood import log_normaliser
from torchkf.kernels.kalman.steps import Innovation, Moments, is_covariance, settle_variances, spread
from torchkf.kernels.kalman.system import mask_noise, where_seen
from torchkf.kernels.kalman.transforms import ExpressionSpace, Image, Map, entries, safe_root, wrap_angles
from torchkf.kernels.kalman.triangular import Factors
from torchkf.kernels.tracing.derivatives import gradient
from torchkf.kernels.tracing.expressions import Expression, Program, expression, leaves

Inputs = Mapping[str, list[Any]]


class Model(NamedTuple):
    """All that a kernel is specialised for.

    ``inputs`` gives the name, rows and columns of each array that it reads, and ``layers`` those of the matrices that
    stay in memory. ``formulas`` may stand for:

    - "transition", "observation", "process_noise" and "observation_noise", as functions of "x" and "memory", and for
      the last of "innovation" too;
    - "rule", from the "squared" innovations and the fits "refit_0", "refit_1", ... to the weights of each fit in turn,
      then the final weights, and what they add to the log-likelihood;
    - "remember", from the fields of an update to the next ``memory`` numbers.

    One whose name starts with "opening_" takes the place of the other at the first step.
    """

    formulas: tuple[tuple[str, Program], ...]
    unscented: bool
    iterations: int
    states: int
    observations: int
    inputs: tuple[tuple[str, int, int], ...]
    layers: tuple[tuple[str, int, int], ...] = ()
    memory: int = 0
    state_angles: tuple[int, ...] = ()
    observation_angles: tuple[int, ...] = ()


class _Weighed(NamedTuple):
    """An observation with its gaps cut out, and its rows multiplied by the roots of their weights."""

    seen: Matrix
    innovation: Innovation
    independent: Matrix
    noise: Matrix


class StepPrograms:
    """Besides the model's inputs, the programs read the "moments" of the step before: mean, memory and covariance.

    At the first step, where "moved" is 0, these are the prior, and the prediction is passed over.
    """

    def __init__(self, model: Model, real: str) -> None:
        self._model, self._space, n = model, ExpressionSpace(real, 1, {}), model.states
        self._formulas, self._size = dict(model.formulas), n + model.memory + n * n
        self._inputs = {name: leaves(name, rows * columns) for name, rows, columns in model.inputs}
        self._inputs["moments"] = moments = leaves("moments", self._size)
        self._inputs["memory"] = moments[n : n + model.memory]
        self._earlier, self._moved = self._moments(moments), leaves("moved", 1)[0] > 0.0
        self._eps = float(self._space.limits.eps)
        self._conditions: list[Any] = []  # of a sound step
        self._fields: dict[str, list[Any]] = {}  # of the update

    def forward(self) -> Program:
        """The filtered moments, the step's log-likelihood, and a number that is negative if a variance is."""
        *moments, term, least = self._filtered()
        for condition in self._conditions:
            term = condition.select(term, math.nan)
        return Program.of([*moments, term, least])

    def prediction(self) -> Program:
        """The predicted moments alone."""
        return Program.of(entries(*self._predicted()[:2]))

    def correction(self) -> tuple[Program, dict[str, int]]:
        """The update of the "moments" alone: the new ones, then the named numbers that tell how it went."""
        moments, m = self._updated(self._earlier)[:-2], self._model.observations
        names = "log_likelihood", "nis", "count", "innovation", "expected", "jacobian", "weights", "reach", "pivots"
        fields = {name: self._fields[name] or [expression(1.0)] * m for name in names}
        return Program.of([*moments, *(x for each in fields.values() for x in each)]), {
            k: len(x) for k, x in fields.items()
        }

    def backward(self, wanted: tuple[str, ...]) -> Program:
        """From "weights" for the moments and the log-likelihood, the gradients for "moments" and the wanted inputs."""
        return self._pulled_back(self._filtered()[:-1], ("moments", *wanted))

    def smoothing(self) -> Program:
        """The smoothed moments from the filtered ones and the "later" smoothed ones (Rauch, Tung and Striebel).

        The gain can magnify rounding from step to step. So the "doubt" (n, n), a covariance of the size of the errors
        so far, is carried back too. It comes after the moments, and is followed by 1 if it is small, and otherwise 0.
        """
        space, n = self._space, self._model.states
        moments, predicted, factors, gain_t = self._smoothed()
        doubt, cov = space.filled(n, leaves("doubt", n * n)), self._moments(moments).cov
        sound: Any = expression(0.0) < 1.0
        total = sum((predicted[i, i] for i in range(n)), expression(0.0))
        for i in range(n):
            doubt[i, i] = doubt[i, i] + predicted[i, i] * self._eps
            # A function's own round-off gives a known state a variance, and the mean would follow the huge gain.
            floor = (total + moments[i] * moments[i]) * self._eps**1.6
            sound &= (factors.pivots[0, i] > floor) | predicted[i, i].equals(0.0)
        spread(doubt, gain_t.T, doubt)
        for i in range(n):
            sound &= doubt[i, i] <= cov[i, i] * (1e-8 if self._eps < 1e-10 else 1e-2)
        return Program.of([*moments, *entries(doubt), sound.select(1.0, 0.0)])

    def smoothing_backward(self, wanted: tuple[str, ...]) -> Program:
        """From "weights" for the smoothed moments, the gradients for "later", "moments" and the wanted inputs.

        Before them come the prediction's variances and its pivots.
        """
        moments, predicted, factors, _ = self._smoothed()
        sizes = [*(predicted[i, i] for i in range(self._model.states)), *entries(factors.pivots)]
        return self._pulled_back(moments, ("later", "moments", *wanted), sizes)

    def _pulled_back(self, results: list[Expression], names: tuple[str, ...], also: Sequence[Any] = ()) -> Program:
        inputs = self._inputs | {"later": leaves("later", self._size), "moved": leaves("moved", 1)}
        merged = Program.of([*also, *results]).run(inputs)  # which merges what was worked out twice
        also, results = merged[: len(also)], merged[len(also) :]
        sources = [leaf for name in names for leaf in inputs.get(name, [])]
        return Program.of([*also, *gradient(results, leaves("weights", len(results)), sources, names)])

    def _smoothed(self) -> tuple[list[Any], Matrix, Factors, Matrix]:
        space, n, filtered = self._space, self._model.states, self._earlier
        predicted, change = self._predicted(), self._moments(leaves("later", self._size))
        factors = Factors(predicted.cov, singular=True)
        gain_t = factors.solve(predicted.cross)
        wrap_angles(change.mean.apply(operator.sub, change.mean, predicted.mean), self._model.state_angles)
        change.cov.apply(operator.sub, change.cov, predicted.cov)
        mean = wrap_angles(space.matrix(1, n).set(filtered.mean + change.mean @ gain_t), self._model.state_angles)
        cov = space.matrix(n, n).set_symmetric(filtered.cov + gain_t.T @ space.matrix(n, n).set(change.cov @ gain_t))
        return [*entries(mean), *self._inputs["memory"], *entries(cov)], predicted.cov, factors, gain_t

    def _moments(self, values: list[Expression]) -> Moments:
        n = self._model.states
        return Moments(self._space.filled(1, values[:n]), self._space.filled(n, values[-n * n :]))

    def _run(self, name: str, given: Inputs) -> list[Any]:
        results = self._formulas[name].run({**self._inputs, **given})
        if f"opening_{name}" not in self._formulas:
            return results
        return list(map(self._moved.select, results, self._run(f"opening_{name}", given)))

    def _map(self, name: str, size: int, angles: tuple[int, ...]) -> Map:
        formula = (lambda x: self._run(name, {"x": x})) if name in self._formulas else None
        return Map(name, formula, size, self._inputs, (self._model.state_angles, angles))

    def _noise(self, name: str, size: int, given: Inputs, unused: Any) -> Matrix:
        if name not in self._formulas:
            return self._space.filled(size, self._inputs[name])
        noise = self._space.filled(size, self._run(name, given))
        self._conditions.append(is_covariance(noise) | unused)
        return noise

    def _predicted(self) -> Image:
        space, belief, n = self._space, self._earlier, self._model.states
        transition = self._map("transition", n, self._model.state_angles)
        if self._model.unscented:
            image = transition.unscented(space, belief)
        else:
            image = transition.linearised(space, belief, belief.mean)
        noise = self._noise("process_noise", n, {"x": entries(belief.mean)}, ~self._moved)
        image.cov.apply(operator.add, image.cov, noise)
        wrap_angles(image.mean, self._model.state_angles)
        return image

    def _filtered(self) -> list[Any]:
        ahead = entries(*self._predicted()[:2])
        return self._updated(self._moments(list(map(self._moved.select, ahead, entries(*self._earlier)))))

    def _updated(self, predicted: Moments) -> list[Any]:
        space, model, n, m = self._space, self._model, self._model.states, self._model.observations
        observation, point = self._map("observation", m, model.observation_angles), predicted.mean
        y, fields = space.filled(1, self._inputs["y"]), {"x": entries(point)}
        present = space.matrix(1, m).apply(lambda entry: entry.equals(entry).select(1.0, 0.0), y)
        for done in range(model.iterations):
            if model.unscented:
                image = observation.unscented(space, predicted)
            else:
                image = observation.linearised(space, predicted, point)
            residual = wrap_angles(space.matrix(1, m).apply(operator.sub, y, image.value), model.observation_angles)
            if done:
                residual.apply(lambda miss, value, mean: miss + (value - mean), residual, image.value, image.mean)
            residual.apply(where_seen, present, residual)
            if not done:
                fields |= {"innovation": entries(residual), "expected": entries(image.value)}
                fields["jacobian"] = entries(image.jacobian or space.matrix(m, n))
                R = self._noise("observation_noise", m, fields, expression(1.0) < 0.0)
            weights, bonus = self._weights(y, R, image.cov, residual)
            fit, point = self._weighed(y, R, image.cov, image.cross, residual, weights), space.matrix(1, n)
            fit.innovation.update_mean(point, predicted.mean, fit.independent)
        filtered = Moments(wrap_angles(point, model.state_angles), space.matrix(n, n))
        fit.innovation.update_cov(filtered.cov, predicted.cov)
        least = settle_variances(filtered.cov, predicted.cov, fit.noise)
        factors = fit.innovation.factors
        nis = sum(entries(space.matrix(1, m).apply(lambda e, p: e * p * e, fit.independent, factors.reciprocals)))
        term = -0.5 * (nis + sum(map(log_normaliser, entries(factors.pivots), entries(fit.seen))))
        for i, weight in enumerate(weights):
            scaled = 0.5 * (fit.seen[0, i] > 0.0).select(weight, 1.0).through("log")
            term = term + scaled + where_seen(present[0, i], bonus[i])
        fields |= {"prior_cov": entries(predicted.cov), "mean": entries(point), "cov": entries(filtered.cov)}
        fields |= {"log_likelihood": [term], "nis": [nis], "count": [sum(entries(fit.seen))], "weights": weights}
        fields |= {"reach": _reach(image, predicted.cov), "pivots": entries(factors.pivots)}
        self._fields, own = fields, Factors(fit.noise, singular=True).pivots
        # An exact observation that only repeats what is known has a variance of pure round-off.
        # Sigma points do not show the terms that cancel in it, so the whole state stands in for them.
        terms = [predicted.cov[i, i] + predicted.mean[0, i] * predicted.mean[0, i] * self._eps for i in range(n)]
        unseen = sum(terms) if model.unscented else 0.0
        for i, reach in enumerate(fields["reach"]):
            size = (reach + unseen + fit.noise[i, i]) * self._eps**0.75
            self._conditions.append((own[0, i] > fit.noise[i, i] * self._eps**0.75) | (factors.pivots[0, i] > size))
        memory = self._run("remember", fields) if model.memory else []
        return [*entries(filtered.mean), *memory, *entries(filtered.cov), term, least]

    def _weighed(
        self, y: Matrix, R: Matrix, cov: Matrix, cross: Matrix, residual: Matrix, weights: list[Any]
    ) -> _Weighed:
        """The update of what has the covariance ``cross`` with a signal of covariance ``cov``."""
        space, m = self._space, R.rows
        seen, S, noise, roots = space.matrix(1, m), space.matrix(m, m), space.matrix(m, m), space.matrix(1, m).set(1.0)
        if weights:
            y = space.filled(
                1, [(w > 0.0).select(entry, math.nan) for w, entry in zip(weights, entries(y), strict=True)]
            )
            roots = space.filled(1, list(map(safe_root, weights)))
        mask_noise(S, S.apply(lambda a, b, cov, R: a * b * cov + R, roots.T, roots, cov, R), seen, y)
        mask_noise(noise, R, seen, y)

        def scaled(seen: Any, root: Any, entry: Any) -> Any:
            return where_seen(seen, root * entry)

        innovation = Innovation(S, space.matrix(m, cross.columns).apply(scaled, seen.T, roots.T, cross))
        residual = space.matrix(1, m).apply(scaled, seen, roots, residual)
        return _Weighed(seen, innovation, innovation.independent(residual), noise)

    def _weights(self, y: Matrix, R: Matrix, cov: Matrix, residual: Matrix) -> tuple[list[Any], list[Any]]:
        """The twin of `torchkf.filters.robust.weigh`, with the fits made among the observations."""
        if "rule" not in self._formulas:
            return [], []
        space, m, e = self._space, self._model.observations, entries(residual)
        refits = len(self._formulas["rule"].results) // m - 2
        known = {f"refit_{k}": leaves("unknown", 2 * m) for k in range(refits)}
        known["squared"] = [e[i] * e[i] * _safe_reciprocal(cov[i, i] + R[i, i]) for i in range(m)]
        precisions = [_safe_reciprocal(R[i, i]) for i in range(m)]
        for k in range(refits):
            fit = self._weighed(y, R, cov, cov, residual, self._run("rule", known)[k * m : (k + 1) * m])
            left, narrowed = space.matrix(1, m), space.matrix(m, m)
            fit.innovation.update_mean(left, space.matrix(1, m).apply(operator.neg, residual), fit.independent)
            fit.innovation.update_cov(narrowed, cov)
            sizes = [x * x for x in entries(left)] + [narrowed[i, i] for i in range(m)]
            known[f"refit_{k}"] = list(map(operator.mul, sizes, precisions * 2))
        results = self._run("rule", known)
        return results[-2 * m : -m], results[-m:]


def _reach(image: Image, cov: Matrix) -> list[Any]:
    """The variances of the image, had none of their terms cancelled."""
    J, rows = image.jacobian, cov.space.range(image.cov.rows)
    if J is None:
        return [image.cov[i, i] for i in rows]
    return [sum(J[i, k] * J[i, k] * cov[k, k] for k in cov.space.range(cov.rows)) for i in rows]


def _safe_reciprocal(x: Any) -> Any:
    return (x > 0.0).select(1.0 / (x > 0.0).select(x, 1.0), 0.0)
