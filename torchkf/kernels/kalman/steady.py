"""Notices when the covariance of a constant model has stopped changing, so that its recursion can stop too."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext

from torchkf.kernels.codegen.lanes import UnrolledSpace
from torchkf.kernels.codegen.space import Matrix, Space
from torchkf.kernels.codegen.values import FLAG, Value

INTERVAL = 8
ROUNDINGS = 4
"""Over a whole interval: half a rounding a step, which is where the recursion would stall of itself."""


class Settling:
    """Unrolled kernels do without: a step of theirs costs less than keeping its results for the next."""

    def __init__(self, space: Space) -> None:
        self._space, self._in_use = space, not isinstance(space, UnrolledSpace)
        self._moving = space.code.variable(FLAG, 1)

    def while_moving(self) -> AbstractContextManager[None]:
        return self._space.when(self._moving.get()) if self._in_use else nullcontext()

    def watch(self, cov: Matrix, t: Value) -> None:
        """Compare with the step before as well as the last interval, or a seasonal cycle could pass for rest."""
        if not self._in_use:
            return
        space, phase = self._space, t & (INTERVAL - 1)
        previous, earlier = space.matrix(cov.rows, cov.rows), space.matrix(cov.rows, cov.rows)
        with space.when(phase.equals(INTERVAL - 1)):
            previous.set(cov)
        with space.when(phase.equals(0) & ~_changes_with_time(space)):
            with space.when(t > 0):
                self._moving.set(_differ(cov, previous, earlier))
            earlier.set(cov)


def _changes_with_time(space: Space) -> Value:
    changes = space.argument("gaps").differs(0)
    for name in "transition", "process_noise", "observation", "observation_noise":
        changes |= space.array(name, "group").varying
    return changes


def _differ(cov: Matrix, first: Matrix, second: Matrix) -> Value:
    """Whether any entry differs from either by more than rounding, on the scale of its two standard deviations."""
    space, n = cov.space, cov.rows
    roots = space.matrix(1, n)
    for i in space.range(n):
        roots[0, i] = (cov[i, i] * (ROUNDINGS * float(space.limits.eps))).through("sqrt")

    def moved(row: Value, column: Value, now: Value, a: Value, b: Value) -> Value:
        return ((abs(now - a) <= row * column) & (abs(now - b) <= row * column)).select(0.0, 1.0)

    flags = space.matrix(n, n).apply(moved, roots.T, roots, cov, first, second)
    counts = space.matrix(1, n).set(roots.set(1.0) @ flags)
    return space.matrix(1, 1).set(counts @ space.matrix(n, 1).set(1.0))[0, 0] > 0.0
