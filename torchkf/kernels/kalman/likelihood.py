"""Adds up the log-likelihood."""

from __future__ import annotations

import math

from torchkf.kernels.codegen.matrix import Matrix
from torchkf.kernels.codegen.space import Space
from torchkf.kernels.codegen.values import Value


class LogLikelihood:
    """A compensated (Kahan) sum, since a million float32 terms would otherwise keep two or three digits."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._total, self._lost = (space.matrix(space.sequences, space.size("observations")).set(0.0) for _ in range(2))

    def add(self, residuals: Matrix, variances: Matrix, precisions: Matrix, seen: Matrix) -> None:
        """Count independent residuals (sequences, m). The other arguments are (1, m)."""
        space = self._space
        constants = space.matrix(1, variances.columns)
        for i in space.range(variances.columns):
            constants[0, i] = variances[0, i].through("log") + seen[0, i] * math.log(2 * math.pi)
        sums = [self._total, self._lost]
        space.apply(sums, _add_term, [*sums, residuals, precisions, constants])

    def write(self) -> None:
        space = self._space
        result = space.matrix(space.sequences, 1).set(0.0)
        for i in space.range(self._total.columns):
            result.apply(lambda total, term: total - 0.5 * term, result, self._total.column(i))
        result.write(space.array("log_likelihood", "sequence"))


def _add_term(total: Value, lost: Value, residual: Value, precision: Value, constant: Value) -> tuple[Value, Value]:
    term = residual * precision * residual + constant + lost
    new_total = total + term
    return new_total, term - (new_total - total)
