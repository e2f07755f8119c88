"""Adds up the log-likelihood."""

from __future__ import annotations

import math

from torchkf.kernels.codegen.space import Matrix, Space
from torchkf.kernels.codegen.values import Index, Value


class LogLikelihood:
    """Compensated (Kahan) sums, since a million float32 terms would otherwise keep two or three digits."""

    def __init__(self, space: Space, terms: Index) -> None:
        self._space, self._least = space, space.matrix(1, 1).set(0.0)
        self._sums = [space.matrix(space.sequences, terms).set(0.0) for _ in range(2)]
        self._constants = space.matrix(1, terms)

    def set_variances(self, variances: Matrix, seen: Matrix) -> None:
        """Those of the residuals to come, and which of them exist: both (1, m)."""
        for i in self._space.range(variances.columns):
            self._constants[0, i] = log_normaliser(variances[0, i], seen[0, i])

    def add(self, residuals: Matrix, precisions: Matrix) -> None:
        """Count independent residuals (sequences, m), given the reciprocals (1, m) of their variances."""

        def count(total: Value, lost: Value, residual: Value, precision: Value, constant: Value) -> list[Value]:
            return _compensated(total, lost, residual * precision * residual + constant)

        self._space.apply(self._sums, count, [*self._sums, residuals, precisions, self._constants])

    def add_term(self, log_likelihood: Value) -> None:
        self._space.apply(self._sums, _compensated, [*self._sums, -2.0 * log_likelihood])

    def watch(self, variance: Value) -> None:
        """Minus infinity makes the result NaN, and so does any negative variance if the caller asked to "watch"."""
        self._least[0, 0] = self._least[0, 0].at_most(variance)

    def write(self) -> None:
        space, terms = self._space, self._sums[0]
        negative = (self._least[0, 0] < 0.0) & space.argument("watch").differs(0)
        start = (negative | self._least[0, 0].equals(-math.inf)).select(math.nan, 0.0)
        result = space.matrix(space.sequences, 1).set(start)
        for i in space.range(terms.columns):
            result.apply(lambda total, term: total - 0.5 * term, result, terms.column(i))
        result.write(space.array("log_likelihood", "sequence"))


def log_normaliser(variance: Value, seen: Value) -> Value:
    """log(2 pi variance), and 0 for a missing entry, whose variance is 1."""
    return variance.through("log") + seen * math.log(2 * math.pi)


def _compensated(total: Value, lost: Value, term: Value) -> list[Value]:
    term = term + lost
    new_total = total + term
    return [new_total, term - (new_total - total)]
