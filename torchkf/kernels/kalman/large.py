"""Steps for one large state whose observations arrive as information. `linalg.woodbury` is the update's twin."""

from __future__ import annotations

import operator

import torch
from torch import Tensor

from torchkf.kernels.codegen.buffers import Buffer, launch
from torchkf.kernels.codegen.space import Matrix, Space
from torchkf.kernels.kalman.blocked import Triangle

JITTER = 1e-12
"""Of J's diagonal: data may say nothing of some direction, and round-off must not turn that nothing into less."""


def absorb_leading(mean: Matrix, cov: Matrix, J: Matrix, b: Matrix, at: Matrix) -> Triangle:
    """Condition, in place, on information about the first k states, with b (1, k) linearised at ``at``.

    With P's first rows factored as U^T U and I + U J U^T = C^T C, the new covariance is W^T W for W = C^-T U, plus
    what the first states never explained of the others. Nothing is subtracted from a variance that the data shrink.
    U's rows are taken from the last to the first, so that W keeps their zeros. C is returned, for the likelihood.
    """
    space, k, n = cov.space, J.rows, cov.rows
    b.set(b - space.matrix(1, k).apply(operator.sub, mean.column(0, k), at) @ J)
    for i in space.range(k):
        J[i, i] = J[i, i] * (1 + JITTER)
    U = Triangle(cov, k).upper
    W, inner = space.matrix(k, n), space.matrix(k, k)
    for i in space.range(k):
        W.row(i).set(U.row(k - 1 - i))
    space.multiply(inner, W.column(0, k) @ J.set_transposed(inner.set(W.column(0, k) @ J)), upper=True)
    for i in space.range(k):
        inner[i, i] = inner[i, i] + 1.0
    factor = Triangle(inner, k, above_one=True)
    factor.solve_transposed(W, zeros="left")
    mean.set(mean + space.matrix(k, 1).set(W.column(0, k) @ space.matrix(k, 1).set_transposed(b)).T @ W)

    space.multiply(cov.row(0, k), W.column(0, k).T @ W, upper=True)
    aligned = k & -space.vector.width
    rest, columns = (k, n - k), (aligned, n - aligned)
    tail = cov.row(*rest).column(*columns)
    space.multiply(tail, tail - U.column(*rest).T @ U.column(*columns), upper=True)
    space.multiply(tail, tail + W.column(*rest).T @ W.column(*columns), upper=True)
    space.mirror(cov)
    return factor


def smooth_back(
    later: tuple[Matrix, Matrix], filtered: tuple[Matrix, Matrix], predicted: tuple[Matrix, Matrix], cross: Matrix
) -> None:
    """Turn the ``later`` smoothed mean and covariance into this step's (Rauch, Tung and Striebel).

    ``cross`` is the transition times the filtered covariance. It and ``predicted`` are used up.
    """
    n = cross.rows
    gain_t = Triangle(predicted[1], n).solve(cross)
    for theirs, ours in zip(later, predicted, strict=True):
        ours.apply(operator.sub, theirs, ours)
    later[0].set(filtered[0] + predicted[0] @ gain_t)
    later[1].set_symmetric(filtered[1] + gain_t.T @ cross.space.matrix(n, n).set(predicted[1] @ gain_t))


def absorbed(mean: Tensor, cov: Tensor, matrix: Tensor, vector: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    """The float64 mean (n,) and covariance (n, n), given J (k, k) and b (k,) on the first k, linearised ``at``."""
    mean, cov = mean.clone(memory_format=torch.contiguous_format), cov.clone(memory_format=torch.contiguous_format)
    terms = {"matrix": matrix.contiguous(), "vector": vector.contiguous(), "at": at.contiguous()}
    launch(_absorption, {"states": len(mean), "values": len(at)}, mean=mean, cov=cov, **terms)
    return mean, cov


def _absorption(space: Space) -> None:
    n, k = space.size("states"), space.size("values")
    shapes = {"mean": (1, n), "cov": (n, n), "matrix": (k, k), "vector": (1, k), "at": (1, k)}
    mean, cov, *terms = (Buffer(space, name).read(space.matrix(*shape)) for name, shape in shapes.items())
    absorb_leading(mean, cov, *terms)
    Buffer(space, "mean").write(mean)
    Buffer(space, "cov").write(cov)
