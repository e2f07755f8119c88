"""The second pass's filter and smoother, for k values of which r have rates. The twin is the extended filter.

The transition only adds rates to values, and the evidence bears on the values alone. A general filter multiplies by
all those zeros, in five times the operations.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from torchkf.kernels.codegen.buffers import Buffer, launch
from torchkf.kernels.codegen.space import Matrix, Space
from torchkf.kernels.codegen.values import Value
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
        matrix = Buffer(space, "matrix").read(space.matrix(k, k), t)
        root = Triangle(matrix, k).solve_transposed(space.matrix(k, k).set_identity())
        Buffer(space, "inverse").write(matrix.set_symmetric(root.T @ root), t)


def _forward(space: Space) -> None:
    k, n = space.size("values"), space.size("states")
    mean, cov = _moments(space, "mean", "cov", 0)
    powers = _powers(space)
    for t in space.time_loop(0, space.argument("steps")):
        _predict(mean, cov, space.matrix(n, n), powers, t)
        for i in space.range(k):
            Buffer(space, "predicted")[t * k + i] = mean[0, i]
        shapes = {"matrix": k, "vector": 1, "at": 1}
        factor = absorb_leading(
            mean, cov, *(Buffer(space, name).read(space.matrix(rows, k), t) for name, rows in shapes.items())
        )
        for i in space.range(k):
            Buffer(space, "pivots")[t * k + i] = factor.upper[i, i].at_least(1.0)
        _write(mean, cov, t)


def _backward(space: Space) -> None:
    n = space.size("states")
    later, powers = _moments(space, "mean", "cov", 0), _powers(space)
    for t in space.time_loop(space.argument("steps") - 1, -1, -1):
        filtered, cross = _moments(space, "means", "covs", t), space.matrix(n, n)
        predicted = space.matrix(1, n).set(filtered[0]), space.matrix(n, n).set(filtered[1])
        _predict(*predicted, cross, powers, t)
        smooth_back(later, filtered, predicted, cross)
        _write(*later, t)


def _moments(space: Space, mean: str, cov: str, t: Value | int) -> tuple[Matrix, Matrix]:
    n = space.size("states")
    return Buffer(space, mean).read(space.matrix(1, n), t), Buffer(space, cov).read(space.matrix(n, n), t)


def _powers(space: Space) -> list[Matrix]:
    n = space.size("states")
    return [Buffer(space, "powers").read(space.matrix(n, n), power) for power in range(3)]


def _write(mean: Matrix, cov: Matrix, t: Value) -> None:
    Buffer(mean.space, "means").write(mean, t)
    Buffer(mean.space, "covs").write(cov, t)


def _predict(mean: Matrix, cov: Matrix, cross: Matrix, powers: list[Matrix], t: Value) -> None:
    """In place; ``cross`` becomes the transition times the covariance."""
    space, k, n = cov.space, cov.space.size("values"), cov.rows
    dt, drifting = Buffer(space, "dt")[t], Buffer(space, "drifting", "i64")

    def carry(rows: Matrix) -> Matrix:
        for j in space.code.loop(k, n):
            value = rows.row(drifting[j - k])
            value.apply(lambda own, drift: own + drift * dt, value, rows.row(j))
        return rows

    carry(cov.set_transposed(carry(cross.set(cov))))
    cov.apply(lambda own, first, second, third: own + (first + (second + third * dt) * dt) * dt, cov, *powers)
    for i in space.range(k):
        cov[i, i] = cov[i, i] + Buffer(space, "extra")[t * k + i]
    for j in space.code.loop(k, n):
        i = drifting[j - k]
        mean[0, i] = mean[0, i] + mean[0, j] * dt
