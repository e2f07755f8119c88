"""The time loops of the extended and unscented filters. They read and write the same arrays as the linear ones."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from torchkf.kernels.codegen.space import Matrix, Owner, Space
from torchkf.kernels.codegen.values import Value
from torchkf.kernels.kalman.gradients import Gradient, add_incoming
from torchkf.kernels.kalman.likelihood import LogLikelihood
from torchkf.kernels.kalman.nonlinear_steps import Model, Step
from torchkf.kernels.kalman.steps import Moments
from torchkf.kernels.kalman.system import Part, is_between_steps, is_vector
from torchkf.kernels.kalman.transforms import entries
from torchkf.kernels.tracing.expressions import Program


@dataclass(frozen=True)
class NonlinearFilter:
    model: Model

    def __call__(self, space: Space) -> None:
        program = Step(self.model, space.code.real).forward()
        belief, likelihood = Moments.empty(space).read("prior"), LogLikelihood(space, 1)
        for t in space.time_loop(0, space.argument("steps")):
            inputs = _inputs(space, self.model, t, t.equals(0)) | {"moments": entries(*belief)}
            *moments, term, least = _run(space, program, inputs)
            _assign(belief, moments)
            likelihood.add_term(term)
            likelihood.watch(least)
            belief.write("filtered", t)
        likelihood.write()


@dataclass(frozen=True)
class NonlinearSmoother:
    """Puts NaN in the "log_likelihood" of a sequence that gets a negative variance."""

    model: Model

    def __call__(self, space: Space) -> None:
        program, last = Step(self.model, space.code.real).smoothing(), space.argument("steps") - 1
        smoothed, verdict = Moments.empty(space).read("filtered", last), space.array("log_likelihood", "sequence")
        smoothed.write("smoothed", last)
        total = space.matrix(1, 1).read(verdict)
        for t in space.time_loop(last, 0, -1):
            moments = {"moments": entries(*Moments.empty(space).read("filtered", t - 1)), "later": entries(*smoothed)}
            _assign(smoothed, _run(space, program, _inputs(space, self.model, t, t.equals(last)) | moments))
            for i in range(self.model.states):
                total[0, 0] = (smoothed.cov[i, i] >= 0.0).select(total[0, 0], math.nan)
            smoothed.write("smoothed", t - 1)
        total.write(verdict)


@dataclass(frozen=True)
class NonlinearAdjoint:
    model: Model
    wanted: tuple[str, ...]

    def __call__(self, space: Space) -> None:
        shapes = {name: (rows, columns) for name, rows, columns in self.model.inputs if name in self.wanted}
        program, last = Step(self.model, space.code.real).backward(tuple(shapes)), space.argument("steps") - 1
        gradients = {name: Gradient(space, name, *shape, _owner(name, "task")) for name, shape in shapes.items()}
        d, weight = Moments.zeros(space), Part(space, "d_log_likelihood", 1, 1, "sequence")
        for t in space.time_loop(last, -1, -1):
            earlier = Moments.empty(space).read("filtered", (t - 1).at_least(0))
            with space.when(t.equals(0)):
                earlier.read("prior")
            add_incoming(d, "filtered", t)
            known = {"moments": entries(*earlier), "weights": entries(*d, weight.at(t, t.equals(last)))}
            results = _assign(d, _run(space, program, _inputs(space, self.model, t, t.equals(last)) | known))
            for name, (rows, columns) in shapes.items():
                terms, results = results[: rows * columns], results[rows * columns :]
                step = t - 1 if is_between_steps(name) else t
                with space.when(step >= 0), gradients[name].adding(step) as total:
                    _assign([total], [a + b for a, b in zip(entries(total), terms, strict=True)])
        d.mean.write(space.array("d_prior_mean", "sequence"))
        d.cov.write(space.array("d_prior_cov", "task"))


def _owner(name: str, otherwise: Owner) -> Owner:
    return "sequence" if is_vector(name) else otherwise


def _inputs(space: Space, model: Model, t: Value, first: Value) -> dict[str, list[Value]]:
    """For the move to step ``t`` and its observation."""
    inputs = {"moved": [(t > 0).select(1.0, 0.0)]}
    for name, rows, columns in model.inputs:
        step = (t - 1).at_least(0) if is_between_steps(name) else t
        inputs[name] = entries(Part(space, name, rows, columns, _owner(name, "group")).at(step, first))
    return inputs


def _run(space: Space, program: Program, inputs: Mapping[str, list[Value]]) -> list[Value]:
    return program.run(inputs, lambda number: space.code.broadcast(number, space.vector))


def _assign(matrices: Iterable[Matrix], values: list[Value]) -> list[Value]:
    """Fill the matrices row by row, and return the values left over."""
    rest = iter(values)
    for matrix in matrices:
        for i in matrix.space.range(matrix.rows):
            for j in matrix.space.range(matrix.columns):
                matrix[i, j] = next(rest)
    return list(rest)
