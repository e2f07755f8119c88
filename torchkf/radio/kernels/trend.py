"""The second pass's filter and smoother, for k values of which r have rates. The twin is the extended filter.

The transition only adds rates to values, and the evidence bears on the values alone. A general filter multiplies by
all those zeros, in five times the operations.
"""

from __future__ import annotations

import operator
from typing import NamedTuple

from torch import Tensor

from torchkf.kernels.codegen.buffers import Buffer, launch
from torchkf.kernels.codegen.space import Array, Matrix, Space
from torchkf.kernels.codegen.values import INDEX, Type, Value
from torchkf.kernels.kalman.blocked import Triangle
from torchkf.kernels.kalman.large import absorb_leading, smooth_back

LARGEST_FOR_KERNEL = 600
"""States; beyond this a kernel's products no longer stay in the cache, and the library's are quicker."""


class TrendSteps(NamedTuple):
    """The predictions that lead to some steps, ``dt`` (step,) after the ones before.

    The values at the indices ``drifting`` (r,) have rates. The process noise is the sum of ``powers`` (3, n, n) times
    dt, dt^2 and dt^3, and the values also gain the variances ``extra`` (step, k).
    """

    powers: Tensor
    drifting: Tensor
    dt: Tensor
    extra: Tensor

    def during(self, start: int, stop: int) -> TrendSteps:
        return self._replace(dt=self.dt[start:stop], extra=self.extra[start:stop])

    def sizes(self) -> dict[str, int]:
        return {"steps": len(self.dt), "values": self.extra.shape[-1], "states": self.powers.shape[-1]}


def filter_steps(
    mean: Tensor, cov: Tensor, transitions: TrendSteps, matrix: Tensor, vector: Tensor, at: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The filtered means (step, n) and covariances, from those of the step before and each step's information.

    Then, for the likelihood, the predicted values (step, k) and log det(I + P J) (step,).
    """
    predicted, pivots = at.new_empty(2, *at.shape)
    means, covs = mean.new_empty(len(at), *mean.shape), cov.new_empty(len(at), *cov.shape)
    inputs = {"mean": mean, "cov": cov, "matrix": matrix, "vector": vector, "at": at, **transitions._asdict()}
    inputs |= {"predicted": predicted, "pivots": pivots}
    launch(
        _forward, transitions.sizes(), means=means, covs=covs, **{name: x.contiguous() for name, x in inputs.items()}
    )
    return means, covs, predicted, 2 * pivots.log().sum(-1)


def smooth_steps(means: Tensor, covs: Tensor, transitions: TrendSteps, mean: Tensor, cov: Tensor) -> None:
    """Smooth filtered ``means`` and ``covs`` in place, given the smoothed ``mean`` and ``cov`` of the step after them.

    Here ``transitions`` lead from these steps to the next ones.
    """
    inputs = {"mean": mean, "cov": cov, **transitions._asdict()}
    launch(
        _backward, transitions.sizes(), means=means, covs=covs, **{name: x.contiguous() for name, x in inputs.items()}
    )


def inverses(matrices: Tensor) -> Tensor:
    """Those of positive definite ``matrices`` (step, k, k)."""
    result = matrices.new_empty(matrices.shape)
    launch(_invert, {"steps": len(result), "values": result.shape[-1]}, matrix=matrices.contiguous(), inverse=result)
    return result


def _invert(space: Space) -> None:
    k = space.size("values")
    for t in space.time_loop(0, space.argument("steps")):
        matrix = read_step(space.matrix(k, k), "matrix", t)
        root = Triangle(matrix, k).solve_transposed(space.matrix(k, k).set_identity(), zeros="right")
        matrix.set_symmetric(root.T @ root).write(of_step(matrix, "inverse", t))


def _forward(space: Space) -> None:
    k, n = space.size("values"), space.size("states")
    mean, cov = _moments(space, "mean", "cov", 0)
    noise = _Noise(space)
    for t in space.time_loop(0, space.argument("steps")):
        _predict(mean, cov, space.matrix(n, n), noise, t)
        for i in space.range(k):
            Buffer(space, "predicted")[t * k + i] = mean[0, i]
        shapes = {"matrix": k, "vector": 1, "at": 1}
        factor = absorb_leading(
            mean, cov, *(read_step(space.matrix(rows, k), name, t) for name, rows in shapes.items())
        )
        for i in space.range(k):
            Buffer(space, "pivots")[t * k + i] = factor.upper[i, i].at_least(1.0)
        _write(mean, cov, t)


def _backward(space: Space) -> None:
    n = space.size("states")
    later, noise = _moments(space, "mean", "cov", 0), _Noise(space)
    for t in space.time_loop(space.argument("steps") - 1, -1, -1):
        filtered, cross = _moments(space, "means", "covs", t), space.matrix(n, n)
        predicted = space.matrix(1, n).set(filtered[0]), space.matrix(n, n).set(filtered[1])
        _predict(*predicted, cross, noise, t)
        smooth_back(later, filtered, predicted, cross)
        _write(*later, t)


def of_step(matrix: Matrix, name: str, t: Value | int, stride: Value | int | None = None) -> Array:
    """Step ``t`` of a stack of matrices like this one, or with rows ``stride`` long, to be read or written at step 0.

    A stack would have its next step fetched ahead, which for matrices this large only empties the cache.
    """
    buffer, code = Buffer(matrix.space, name), matrix.space.code
    row = code.broadcast(matrix.columns if stride is None else stride, INDEX)
    return Array(code.address(buffer.start, row * matrix.rows * t), code.broadcast(0, INDEX), row, buffer.present)


def read_step(matrix: Matrix, name: str, t: Value | int, stride: Value | int | None = None) -> Matrix:
    """Fill ``matrix`` from `of_step`."""
    return matrix.read(of_step(matrix, name, t, stride))


def _moments(space: Space, mean: str, cov: str, t: Value | int) -> tuple[Matrix, Matrix]:
    n = space.size("states")
    return read_step(space.matrix(1, n), mean, t), read_step(space.matrix(n, n), cov, t)


class _Noise:
    """The process noise of a step, which is worked out again only when the step's length changes."""

    def __init__(self, space: Space) -> None:
        self.space, self.dt = space, space.code.variable(Type("double"), -1.0)
        self.total, self.power = (space.matrix(space.size("states"), space.size("states")) for _ in range(2))

    def of(self, dt: Value) -> Matrix:
        with self.space.when(dt.differs(self.dt.get())):
            self.dt.set(dt)
            self.total.set(0.0)
            for power in (2, 1, 0):
                self.total.apply(
                    lambda own, term: (own + term) * dt, self.total, read_step(self.power, "powers", power)
                )
        return self.total


def _write(mean: Matrix, cov: Matrix, t: Value) -> None:
    Buffer(mean.space, "means").write(mean, t)
    cov.write(of_step(cov, "covs", t))


def _predict(mean: Matrix, cov: Matrix, cross: Matrix, noise: _Noise, t: Value) -> None:
    """In place; ``cross`` becomes the transition times the covariance."""
    space, k, n = cov.space, cov.space.size("values"), cov.rows
    dt, drifting = Buffer(space, "dt")[t], Buffer(space, "drifting", "i64")

    def carry(rows: Matrix) -> Matrix:
        for j in space.code.loop(k, n):
            value = rows.row(drifting[j - k])
            value.apply(lambda own, drift: own + drift * dt, value, rows.row(j))
        return rows

    carry(cov.set_transposed(carry(cross.set(cov))))
    cov.apply(operator.add, cov, noise.of(dt))
    for i in space.range(k):
        cov[i, i] = cov[i, i] + Buffer(space, "extra")[t * k + i]
    for j in space.code.loop(k, n):
        i = drifting[j - k]
        mean[0, i] = mean[0, i] + mean[0, j] * dt
