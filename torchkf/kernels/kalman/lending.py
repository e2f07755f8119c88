"""What the factored filter needs in order to borrow the gradient of the standard one. Both run in double precision."""

from __future__ import annotations

import math
import operator

from torchkf.kernels.codegen.space import Space
from torchkf.kernels.kalman.gradients import add_symmetric_part
from torchkf.kernels.kalman.triangular import Factors


def agreement(space: Space) -> None:
    """Writes a "verdict_log_likelihood" of NaN unless the two filters agree to "digits", and otherwise 0.

    It compares the "own_log_likelihood" with the "other_log_likelihood", and at each step the diagonal of any
    "factor" with that of the Cholesky factor of the "matrix".
    """
    n, tolerance = space.size("states"), space.matrix(1, 1).set(1.0)
    for _ in space.code.loop(0, space.argument("digits")):
        tolerance[0, 0] = tolerance[0, 0] * 0.1
    verdict, factors = space.matrix(1, 1).set(0.0), space.array("factor", "group")
    with space.when(factors.present):
        for t in space.time_loop(0, space.argument("steps")):
            factor = space.matrix(n, n).read(factors, t)
            pivots = Factors(space.matrix(n, n).read(space.array("matrix", "group"), t), singular=False).pivots
            for i in space.range(n):
                close = abs(factor[i, i] - pivots[0, i].through("sqrt")) <= factor[i, i] * tolerance[0, 0]
                verdict[0, 0] = close.select(verdict[0, 0], math.nan)
    own, other = (
        space.matrix(space.sequences, 1).read(space.array(f"{name}_log_likelihood", "sequence"))
        for name in ("own", "other")
    )
    own.apply(
        lambda own, other, tolerance, verdict: (abs(own - other) <= (abs(own) + 1.0) * tolerance).select(
            verdict, math.nan
        ),
        *(own, other, tolerance[0, 0], verdict[0, 0]),
    ).write(space.array("verdict_log_likelihood", "sequence"))


def factor_adjoint(space: Space) -> None:
    """At each step, from the gradient "d_factor" of the Cholesky factor of a "matrix" to its own, "d_matrix".

    With L = N^T D^1/2 that is the symmetric part of N^-1 T N^-T, where T is the lower triangle of
    N dL D^-1/2, with half of its diagonal (Murray 2016).
    """
    n = space.size("states")
    for t in space.time_loop(0, space.argument("steps")):
        factors = Factors(space.matrix(n, n).read(space.array("matrix", "group"), t), singular=False)
        given = space.matrix(n, n).read(space.array("d_factor", "group"), t)
        given.apply(lambda entry, precision: entry * precision.through("sqrt"), given, factors.reciprocals)
        unit, share = space.matrix(n, n).set_identity(), space.matrix(n, n).set(0.0)
        for i in space.range(n):
            share[i, i] = 0.5
            for j in space.code.range(0, i):
                unit[j, i], share[i, j] = factors.unit[j, i], 1.0
        triangle = space.matrix(n, n).set(unit @ given)
        half = factors.solve_unit(triangle.apply(operator.mul, triangle, share))
        total = space.matrix(n, n).set(0.0)
        add_symmetric_part(total, factors.solve_unit(space.matrix(n, n).set_transposed(half)))
        with space.when(space.leads_group):
            total.write(space.array("d_matrix", "group"), t)
