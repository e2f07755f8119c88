"""The ensemble filter's algebra, in a few calls a step. `torchkf.filters.ensemble` has the twins.

Each runs over a "batch" of contiguous float64 matrices, whose columns are the "members".
"""

from __future__ import annotations

import operator

from torchkf.kernels.codegen.buffers import Buffer
from torchkf.kernels.codegen.space import Matrix, Space
from torchkf.kernels.codegen.values import Index, Type, Value
from torchkf.kernels.kalman.triangular import Factors

_MOST_ITERATIONS = 100


def members_of(space: Space) -> None:
    """From the "mean" and the "deviations" to the members as "points", which come before the batch."""
    mean, deviations, points = (Buffer(space, name) for name in ("mean", "deviations", "points"))
    entries, count, root = _entries(space)
    for i in space.range(entries):
        for j in space.range(count):
            points[j * entries + i] = mean[i] + deviations[i * count + j] * root


def moments_of(space: Space) -> None:
    """The reverse of `members_of`."""
    mean, deviations, points = (Buffer(space, name) for name in ("mean", "deviations", "points"))
    (entries, count, root), total = _entries(space), space.matrix(1, 1)
    for i in space.range(entries):
        total[0, 0] = 0.0
        for j in space.range(count):
            total[0, 0] = total[0, 0] + (points[j * entries + i] - points[i])
        mean[i] = centre = points[i] + total[0, 0] / _real(space, count)
        for j in space.range(count):
            deviations[i * count + j] = (points[j * entries + i] - centre) / root


def _entries(space: Space) -> tuple[Index, Index, Value]:
    """The entries of the whole batch's means, the members, and the root that scales their deviations."""
    count = space.size("members_each")
    return space.argument("batch") * space.size("states"), count, (_real(space, count) - 1.0).through("sqrt")


def _real(space: Space, count: Index) -> Value:
    return space.code.emit(Type("double"), f"sitofp {count} to double")


def kick(space: Space) -> None:
    """Adds to the "deviations" the "scale" times the "normal" draws, made white and uncorrelated with them."""
    n, rank, members = (space.size(name) for name in ("states", "rank", "members_each"))
    for k in space.range(space.argument("batch")):
        X = Buffer(space, "deviations").read(space.matrix(n, members), k)
        Z = Buffer(space, "normal").read(space.matrix(rank, members), k)
        for avoided in space.matrix(1, members).set(1.0), X:
            overlap = space.matrix(avoided.rows, rank).set(avoided @ _transposed(Z))
            Z.set(Z - Factors(_gram(avoided), singular=True).solve(overlap).T @ avoided)
        white = space.matrix(rank, members).set(_whitener(Factors(_gram(Z), singular=False)) @ Z)
        Buffer(space, "result").write(X.set(X + Buffer(space, "scale").read(space.matrix(n, rank), k) @ white), k)


def transform(space: Space) -> None:
    """From the "deviations", their "images", the "noise" and the "residual": the "result", "shift" and two scores."""
    n, m, members = (space.size(name) for name in ("states", "observations", "members_each"))
    for k in space.range(space.argument("batch")):
        shapes = {"deviations": (n, members), "images": (m, members), "noise": (m, m), "residual": (m, 1)}
        X, images, R, residual = (Buffer(space, name).read(space.matrix(*x), k) for name, x in shapes.items())
        noise = Factors(R, singular=False)
        whitener = _whitener(noise)
        Y = space.matrix(m, members).set(whitener @ images)
        S = _plus_identity(_gram(Y))
        W = _inverse_root(S)
        scaled = space.matrix(m, members).set(W @ Y)
        whitened = space.matrix(m, 1).set(W @ space.matrix(m, 1).set(whitener @ residual))
        half_gain, scores = space.matrix(n, m).set(X @ _transposed(scaled)), space.matrix(1, 2).set(0.0)
        pivots = Factors(S, singular=False).pivots
        for i in space.range(m):
            scores[0, 0] = scores[0, 0] + whitened[i, 0] * whitened[i, 0]
            scores[0, 1] = scores[0, 1] + (pivots[0, i] * noise.pivots[0, i]).through("log")
        Buffer(space, "nis")[k], Buffer(space, "log_det")[k] = scores[0, 0], scores[0, 1]
        Buffer(space, "shift").write(space.matrix(n, 1).set(half_gain @ whitened), k)
        X.set(X - half_gain @ Factors(_plus_identity(W), singular=False).solve(scaled))
        Buffer(space, "result").write(X, k)


def _transposed(matrix: Matrix) -> Matrix:
    return matrix.space.matrix(matrix.columns, matrix.rows).set_transposed(matrix)


def _gram(matrix: Matrix) -> Matrix:
    return matrix.space.matrix(matrix.rows, matrix.rows).set_symmetric(matrix @ _transposed(matrix))


def _plus_identity(matrix: Matrix) -> Matrix:
    for i in matrix.space.range(matrix.rows):
        matrix[i, i] = matrix[i, i] + 1.0
    return matrix


def _whitener(factors: Factors) -> Matrix:
    """The inverse of the Cholesky factor."""
    space, size = factors.unit.space, factors.unit.rows
    inverse = _transposed(factors.solve_unit(space.matrix(size, size).set_identity()))
    return inverse.apply(lambda entry, precision: entry * precision.through("sqrt"), inverse, factors.reciprocals.T)


def _inverse_root(S: Matrix) -> Matrix:
    """Of a matrix that is at least the identity, by the coupled Newton-Schulz iteration."""
    space, m, trace = S.space, S.rows, S.space.matrix(1, 1).set(0.0)
    for i in space.range(m):
        trace[0, 0] = trace[0, 0] + S[i, i]
    root, inverse = space.matrix(m, m).apply(operator.truediv, S, trace[0, 0]), space.matrix(m, m).set_identity()
    # The iteration takes each eigenvalue of inverse @ root to 1, and the least that there can be is the slowest.
    least, step, product = space.matrix(1, 1).set(1.0 / trace[0, 0]), space.matrix(m, m), space.matrix(m, m)
    for _ in space.code.loop(0, _MOST_ITERATIONS):
        with space.when(least[0, 0] < 1 - 1e-15):
            _plus_identity(step.set_identity().set(step - inverse @ root).apply(operator.mul, step, 0.5))
            root.set(product.set(root @ step))
            inverse.set(product.set(step @ inverse))
            least[0, 0] = least[0, 0] * (1.5 - 0.5 * least[0, 0]) * (1.5 - 0.5 * least[0, 0])
    return inverse.apply(operator.mul, inverse, 1.0 / trace[0, 0].through("sqrt"))
