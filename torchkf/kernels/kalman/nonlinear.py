"""The time loops of filters whose models have formulas. They read and write the same arrays as the linear ones.

A model's memory is held after the mean, in the same arrays.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from torchkf.kernels.codegen.layers import Layers
from torchkf.kernels.codegen.space import Matrix, Owner, Space
from torchkf.kernels.codegen.values import Index, Value
from torchkf.kernels.kalman.gradients import Gradient, Widths, add_incoming
from torchkf.kernels.kalman.likelihood import LogLikelihood
from torchkf.kernels.kalman.nonlinear_steps import Model, StepPrograms
from torchkf.kernels.kalman.steps import Moments
from torchkf.kernels.kalman.system import Part, is_between_steps, is_vector
from torchkf.kernels.kalman.transforms import entries
from torchkf.kernels.tracing.expressions import Program


@dataclass(frozen=True)
class NonlinearFilter:
    model: Model

    def __call__(self, space: Space) -> None:
        program, runner = StepPrograms(self.model, space.code.real).forward(), Runner(space, self.model)
        belief, likelihood = runner.moments().read("prior"), LogLikelihood(space, 1)
        for t in space.time_loop(0, space.argument("steps")):
            *moments, term, least = runner.run(program, t, t.equals(0), {"moments": entries(*belief)})
            assign(belief, moments)
            likelihood.add_term(term)
            likelihood.watch(least)
            belief.write("filtered", t)
        likelihood.write()


@dataclass(frozen=True)
class NonlinearSmoother:
    """Puts NaN in the "log_likelihood" of a sequence whose smoothed variances may have lost too many digits."""

    model: Model

    def __call__(self, space: Space) -> None:
        program, runner = StepPrograms(self.model, space.code.real).smoothing(), Runner(space, self.model)
        last, n = space.argument("steps") - 1, self.model.states
        smoothed, verdict = runner.moments().read("filtered", last), space.array("log_likelihood", "sequence")
        smoothed.write("smoothed", last)
        total, doubt = space.matrix(1, 1).read(verdict), space.matrix(n, n).set(0.0)
        for t in space.time_loop(last, 0, -1):
            known = {"moments": entries(*runner.moments().read("filtered", t - 1)), "later": entries(*smoothed)}
            results = runner.run(program, t, t.equals(last), known | {"doubt": entries(doubt)})
            (sound,) = assign([*smoothed, doubt], results)
            total[0, 0] = (sound > 0.0).select(total[0, 0], math.nan)
            smoothed.write("smoothed", t - 1)
        total.write(verdict)


@dataclass(frozen=True)
class NonlinearAdjoint:
    model: Model
    wanted: tuple[str, ...]

    def __call__(self, space: Space) -> None:
        runner, last = Runner(space, self.model, self.wanted), space.argument("steps") - 1
        program = StepPrograms(self.model, space.code.real).backward(runner.wanted)
        d, weight = runner.moments(), Part(space, "d_log_likelihood", 1, 1, "sequence")
        for t in space.time_loop(last, -1, -1):
            earlier = runner.moments().read("filtered", (t - 1).at_least(0))
            with space.when(t.equals(0)):
                earlier.read("prior")
            add_incoming(d, "filtered", t)
            known = {"moments": entries(*earlier), "weights": entries(*d, weight.at(t, t.equals(last)))}
            runner.add_gradients(assign(d, runner.run(program, t, t.equals(last), known)), t)
        d.mean.write(space.array("d_prior_mean", "sequence"))
        d.cov.write(space.array("d_prior_cov", "task"))
        runner.layers.write_gradients()


@dataclass(frozen=True)
class NonlinearSmootherAdjoint:
    """From the gradients of the "smoothed" moments to those of the "filtered" ones and of the transition's inputs.

    Where a prediction's inverse would magnify round-off too much this writes NaN.
    """

    model: Model
    wanted: tuple[str, ...]

    def __call__(self, space: Space) -> None:
        last = space.argument("steps") - 1
        runner = Runner(space, self.model, self.wanted, final=last - 1)
        program = StepPrograms(self.model, space.code.real).smoothing_backward(runner.wanted)
        d, d_filtered, smoothed = runner.moments(), runner.moments(), runner.moments()
        n, widths = self.model.states, Widths(space)
        variances, pivots = space.matrix(1, n), space.matrix(1, n)
        for t in space.time_loop(1, last + 1):
            add_incoming(d, "smoothed", t - 1)
            known = {
                "moments": entries(*runner.moments().read("filtered", t - 1)),
                "later": entries(*runner.moments().read("smoothed", t)),
                "weights": entries(*d),
            }
            results = runner.run(program, t, t.equals(1), known)
            runner.add_gradients(assign([variances, pivots, *d, *d_filtered], results), t)
            smoothed.read("smoothed", t - 1)
            for i in space.range(n):
                sound = widths.allow(i, smoothed.cov[i, i], variances[0, i], pivots[0, i])
                d.mean[0, i] = sound.select(d.mean[0, i], math.nan)
            d_filtered.write("d_filtered", t - 1)
        add_incoming(d, "smoothed", last)
        d.write("d_filtered", last)
        runner.layers.write_gradients()


class Runner:
    """Feeds the model's inputs to a step's program, and sums the gradients of the ``wanted`` ones."""

    def __init__(self, space: Space, model: Model, wanted: tuple[str, ...] = (), final: Index = 0) -> None:
        self._space, self._model, self.layers = space, model, Layers(space)
        self._shapes = {name: (rows, columns) for name, rows, columns in model.inputs if name in wanted}
        self._gradients = {
            name: Gradient(space, name, *shape, _owner(name, "task"), final) for name, shape in self._shapes.items()
        }
        matrices = {name: rows * columns for name, rows, columns in model.layers if name in wanted}
        for name, count in matrices.items():
            self.layers.begin_gradient(name, count)
        self.wanted = (*self._shapes, *matrices)

    def moments(self) -> Moments:
        space, n = self._space, self._model.states
        return Moments(space.matrix(1, n + self._model.memory).set(0.0), space.matrix(n, n).set(0.0))

    def run(self, program: Program, t: Value, first: Value, known: Mapping[str, list[Value]]) -> list[Value]:
        """For the move to step ``t`` and its observation."""
        space, inputs = self._space, {"moved": [(t > 0).select(1.0, 0.0)], **known}
        for name, rows, columns in self._model.inputs:
            step = (t - 1).at_least(0) if is_between_steps(name) else t
            if name not in known:
                part = Part(space, name, rows, columns, _owner(name, "group"))
                inputs[name] = entries((part.symmetric_at if name.endswith("noise") else part.at)(step, first))
        return program.run(inputs, lambda number: space.code.broadcast(number, space.vector), layers=self._through)

    def _through(self, operation: str, detail: Any, operands: list[Value]) -> list[Value] | None:
        if operation == "layer":
            return self.layers.product(detail.name, operands, detail.size, transposed=detail.transposed)
        layer = detail[0]
        self.layers.add_outer(layer.name, operands[: layer.rows], operands[layer.rows :])
        return None

    def add_gradients(self, results: list[Value], t: Value) -> None:
        for name, (rows, columns) in self._shapes.items():
            terms, results = results[: rows * columns], results[rows * columns :]
            if name.endswith("noise"):  # which counts by its symmetric part
                terms = [(terms[i * rows + j] + terms[j * rows + i]) * 0.5 for i in range(rows) for j in range(rows)]
            step = t - 1 if is_between_steps(name) else t
            with self._space.when(step >= 0), self._gradients[name].adding(step) as total:
                assign([total], [a + b for a, b in zip(entries(total), terms, strict=True)])


def _owner(name: str, otherwise: Owner) -> Owner:
    return "sequence" if is_vector(name) else otherwise


def assign(matrices: Iterable[Matrix], values: list[Value]) -> list[Value]:
    """Fill the matrices row by row, and return the values left over."""
    rest = iter(values)
    for matrix in matrices:
        for i in matrix.space.range(matrix.rows):
            for j in matrix.space.range(matrix.columns):
                matrix[i, j] = next(rest)
    return list(rest)
