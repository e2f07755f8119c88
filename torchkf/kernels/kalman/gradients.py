"""What the backward passes of the filter and of the smoother have in common."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from contextlib import contextmanager

from torchkf._support.limits import largest_fall, largest_inflation
from torchkf.kernels.codegen.space import Matrix, Owner, Space
from torchkf.kernels.codegen.values import Index, Value
from torchkf.kernels.kalman.steps import Moments, spread
from torchkf.kernels.kalman.system import Transition


class Gradient:
    """The gradient for one input: written at each step if the input varies, and otherwise summed up to ``final``."""

    def __init__(
        self, space: Space, name: str, rows: Index, columns: Index, owner: Owner = "task", final: Index = 0
    ) -> None:
        self._array, self._total = space.array(f"d_{name}", owner), space.matrix(rows, columns).set(0.0)
        self._final = final

    @contextmanager
    def adding(self, step: Value) -> Iterator[Matrix]:
        """Run the block, which adds to the matrix it is given, only if the caller wants this gradient."""
        space = self._total.space
        with space.when(self._array.present):
            yield self._total
            with space.when(self._array.varying | step.equals(self._final)):
                space.write(self._total, self._array, step)
                self._total.set(0.0)


class TransitionGradients:
    def __init__(self, space: Space, final: Index = 0) -> None:
        n = space.size("states")
        self._matrix = Gradient(space, "transition", n, n, final=final)
        self._offset = Gradient(space, "transition_offset", space.sequences, n, "sequence", final)
        self._noise = Gradient(space, "process_noise", n, n, final=final)

    def undo_predict(
        self,
        d: Moments,
        earlier: Moments,
        cross: Matrix,
        transition: Transition,
        t: Value,
        d_cross: Matrix | None = None,
    ) -> None:
        """Turn the gradients ``d`` of F x + c and F P F^T + Q, and that of ``cross`` = F P, into those of x and P."""
        space, n, F = cross.space, cross.rows, transition.F
        with self._offset.adding(t) as total:
            total.apply(operator.add, total, d.mean)
        with self._noise.adding(t) as total:
            total.apply(operator.add, total, d.cov)
        with self._matrix.adding(t) as total:
            total.set(total + d.cov @ space.matrix(n, n).apply(operator.add, cross, cross))
            total.set(total + d.mean.T @ earlier.mean)
            if d_cross is not None:
                total.set(total + d_cross @ earlier.cov)
        d.mean.set(space.matrix(space.sequences, n).set(d.mean @ F))
        spread(d.cov, transition.Ft, d.cov, At=F)
        if d_cross is not None:
            add_symmetric_part(d.cov, space.matrix(n, n).set(transition.Ft @ d_cross))


class Widths:
    """The widest smoothed variances so far, which tell whether a regression on a prediction has a sound derivative."""

    def __init__(self, space: Space) -> None:
        self._widest, self._eps = space.matrix(1, space.size("states")).set(0.0), float(space.limits.eps)

    def allow(self, i: Index, smoothed: Value, predicted: Value, pivot: Value) -> Value:
        """For state ``i``: its smoothed variance, the next prediction's, and that prediction's pivot."""
        self._widest[0, i] = self._widest[0, i].at_least(smoothed)
        regular = pivot * largest_inflation(self._eps) > predicted
        return regular & (pivot * largest_fall(self._eps) > self._widest[0, i])


def add_symmetric_part(total: Matrix, term: Matrix) -> None:
    flipped = term.space.matrix(term.rows, term.rows).set_transposed(term)
    total.apply(lambda total, a, b: total + 0.5 * (a + b), total, term, flipped)


def add_incoming(d: Moments, name: str, t: Index) -> None:
    """Add the gradients that the caller gives for the moments ``name`` at step ``t``."""
    space = d.cov.space
    incoming = Moments(*(space.matrix(part.rows, part.columns) for part in d))
    means, covs = space.array(f"d_{name}_mean", "sequence"), space.array(f"d_{name}_cov", "group")
    with space.when(means.present):
        d.mean.apply(operator.add, d.mean, incoming.mean.read(means, t))
    with space.when(covs.present & space.leads_group):
        add_symmetric_part(d.cov, incoming.cov.read(covs, t))
