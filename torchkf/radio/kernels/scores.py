"""The likelihood of short series under many trial process noises. The twin is the core filter on a `LocalTrend`.

Each lane takes one trial, so all lanes share a step's data, and the transition's zeros are never multiplied.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement
from operator import add, mul

from torch import Tensor

from torchkf.kernels.codegen.buffers import Buffer, launch
from torchkf.kernels.codegen.elementary import log
from torchkf.kernels.codegen.space import Space
from torchkf.kernels.codegen.values import Value
from torchkf.radio.kernels.spectra import vectors

MOST_VALUES = 4
"""In a series. The code is unrolled, and grows as the cube of this."""

Upper = dict[tuple[int, int], Value]  # a symmetric matrix, by its entries with row <= column


def trend_scores(
    values: Tensor, noise: Tensor, extra: Tensor, ticks: Tensor, first: Tensor, variances: Tensor
) -> Tensor:
    """The log-likelihood (trial, row) of ``values`` (row, step, k), which are NaN where unmeasured.

    They have the covariances ``noise`` (row, step, k, k), are ``ticks`` (step - 1,) apart, and gain the variances
    ``extra`` (row, step, k) on the way to a step. The state is the values and the rates of the first few. It starts at
    zero with the variances ``first`` (row, n), and gains ``variances`` (trial, row, n) in a tick.
    """
    (rows, steps, k), trials = values.shape, len(variances)
    inputs = {"values": values, "noise": noise, "extra": extra, "ticks": ticks, "first": first}
    inputs = {name: x.contiguous() for name, x in (inputs | {"variances": variances.permute(1, 2, 0)}).items()}
    scores, sizes = values.new_empty(rows, trials), {"rows": rows, "steps": steps, "trials": trials}
    launch(_TrialScores(k, first.shape[-1]), sizes, scores=scores, **inputs)
    return scores.mT


@dataclass(frozen=True)
class _TrialScores:
    values: int
    states: int

    def __call__(self, space: Space) -> None:
        code, k, n, steps, trials = space.code, self.values, self.states, *map(space.argument, ("steps", "trials"))
        for row in code.loop(0, space.argument("rows")):
            for start, left in vectors(space, trials):
                gains = [Buffer(space, "variances").load((row * n + i) * trials + start, left)[0] for i in range(n)]
                means, cost = [code.variable(space.vector, 0.0) for _ in range(n)], code.variable(space.vector, 0.0)
                covs = {
                    (i, j): code.variable(space.vector, Buffer(space, "first")[row * n + i] if i == j else 0.0)
                    for i, j in combinations_with_replacement(range(n), 2)
                }
                for t in code.loop(0, steps):
                    x, P = [mean.get() for mean in means], {place: cov.get() for place, cov in covs.items()}
                    cost.set(cost.get() + self._update(space, x, P, row * steps + t))
                    # Nothing comes after the last step, so any length will do for its prediction.
                    dt = Buffer(space, "ticks")[t.at_most(steps - 2)]
                    extra = [
                        Buffer(space, "extra")[(row * steps + (t + 1).at_most(steps - 1)) * k + i] for i in range(k)
                    ]
                    self._predict(x, P, gains, dt, extra)
                    for variable, value in zip([*means, *covs.values()], [*x, *map(P.get, covs)], strict=True):
                        variable.set(value)  # type: ignore[arg-type]
                Buffer(space, "scores").store(row * trials + start, left, cost.get() * -0.5)

    def _update(self, space: Space, x: list[Value], P: Upper, step: Value) -> Value:
        """In place, by eliminating each value from [S, P's first rows, R, innovation]. Gives -2 log-likelihood."""
        k, n, wide = self.values, self.states, lambda value: space.code.broadcast(value, space.vector)
        y = [wide(Buffer(space, "values")[step * k + i]) for i in range(k)]
        seen, rows = [value.equals(value) for value in y], []
        for i in range(k):
            given = (wide(Buffer(space, "noise")[(step * k + i) * k + j]) for j in range(k))
            R, own = [seen[j].select(entry, 0.0) for j, entry in enumerate(given)], [_at(P, i, j) for j in range(n)]
            S = [seen[j].select(own[j] + R[j], 0.0) for j in range(k)]
            rows.append([seen[i].select(entry, 0.0) for entry in (*S, *own, *R, y[i] - x[i])])
        pivots, scaled = [], []
        for i in range(k):
            pivots.append(seen[i].select(rows[i][i], 1.0))
            reciprocal = (pivots[i] > 0.0).select(1.0 / pivots[i], math.nan)
            scaled.append([entry * reciprocal for entry in rows[i]])
            for later in range(i + 1, k):
                rows[later] = [a - b * rows[i][later] for a, b in zip(rows[later], scaled[i], strict=True)]

        def product(one: int, other: int) -> Value:
            return reduce(add, (rows[i][one] * scaled[i][other] for i in range(k)))

        x[:] = [own + product(k + i, -1) for i, own in enumerate(x)]
        for i, j in P:
            P[i, j] -= product(k + i, k + j)
            # A measured value's row is also R S^-1 P, in which nothing cancels.
            P[i, j] = seen[i].select(product(k + n + i, k + j), P[i, j]) if i < k else P[i, j]
        constants = reduce(add, (flag.select(math.log(math.tau), 0.0) for flag in seen))
        return product(-1, -1) + log(reduce(mul, pivots)) + constants

    def _predict(self, x: list[Value], P: Upper, gains: list[Value], dt: Value, extra: list[Value]) -> None:
        k, rates = self.values, self.states - self.values
        moved = {(i, j): _at(P, i, j) + _at(P, k + i, j) * dt for i in range(rates) for j in range(self.states)}
        for i, j in P:
            P[i, j] = moved.get((i, j), P[i, j]) + moved[i, k + j] * dt if j < rates else moved.get((i, j), P[i, j])
        for i, gain in enumerate(gains):
            P[i, i] += gain * dt + extra[i] if i < k else gain * dt
        for i in range(rates):
            x[i] += x[k + i] * dt
            P[i, i] += gains[k + i] * (dt * dt * dt / 3)
            P[i, k + i] += gains[k + i] * (dt * dt / 2)


def _at(matrix: Upper, i: int, j: int) -> Value:
    return matrix[min(i, j), max(i, j)]
