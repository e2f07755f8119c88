"""The twin of `torchkf.linalg.cholesky.semidefinite_cholesky`, which would cost a GPU a dozen launches a column."""

from __future__ import annotations

from torchkf.kernels.codegen.space import Space
from torchkf.kernels.codegen.values import FLAG, INDEX
from torchkf.kernels.kalman.system import Part


def semidefinite_factor(space: Space) -> None:
    """Reads a "matrix", of a size that is known now, and writes its lower "factor"."""
    n, eps = space.size("states"), float(space.limits.eps)
    assert isinstance(n, int)
    left = Part(space, "matrix", n, n).symmetric_at(space.code.broadcast(0, INDEX), space.code.broadcast(1, FLAG))
    lower, tolerance, variances = space.matrix(n, n).set(0.0), 2 * n * eps, [abs(left[i, i]) for i in range(n)]
    reach = [variance.through("sqrt") for variance in variances]
    for j in range(n):
        lost = left[j, j] <= (reach[j] * reach[j] * tolerance).at_most(variances[j] * max(tolerance, eps**0.8))
        root = lost.select(1.0, left[j, j]).through("sqrt")
        lower[j, j] = lost.select(0.0, root)
        for i in range(j + 1, n):
            lower[i, j] = lost.select(0.0, left[i, j] / root)
            reach[i] = reach[i] + abs(lower[i, j]) * reach[j] / root
            for k in range(j + 1, i + 1):
                left[i, k] = left[i, k] - lower[i, j] * lower[k, j]
    lower.write(space.array("factor", "group"))
