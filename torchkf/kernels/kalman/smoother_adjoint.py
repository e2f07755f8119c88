"""The smoother's backward pass, which runs forwards in time and ends where the filter's begins."""

from __future__ import annotations

import math
import operator

from torchkf.kernels.codegen.space import Space
from torchkf.kernels.kalman.gradients import TransitionGradients, Widths, add_incoming, add_symmetric_part
from torchkf.kernels.kalman.steps import Moments, predict
from torchkf.kernels.kalman.system import Transition
from torchkf.kernels.kalman.triangular import Factors


def smoother_adjoint(space: Space) -> None:
    """From the gradients of the "smoothed" moments to those of the "filtered" ones and of the transition.

    Differentiates x + J (x' - F x - c) and P + J (P' - F P F^T - Q) J^T, with the gain J = P F^T (F P F^T + Q)^-1.
    Where that inverse would magnify round-off too much this writes NaN.
    """
    last, c, n = space.argument("steps") - 1, space.sequences, space.size("states")
    of_transition, d = TransitionGradients(space, final=last - 1), Moments.zeros(space)
    d_means, d_covs = space.array("d_filtered_mean", "sequence"), space.array("d_filtered_cov", "task")
    widths, smoothed = Widths(space), Moments.empty(space).read("smoothed", 0)
    for t in space.time_loop(0, last + 1):
        add_incoming(d, "smoothed", t)
        d_filtered = Moments(space.matrix(c, n).set(d.mean), space.matrix(n, n).set(d.cov))
        with space.when(t < last):
            filtered, predicted = Moments.empty(space).read("filtered", t), Moments.empty(space)
            transition = Transition(space, t, t.equals(0))
            cross = predict(predicted, filtered, transition)
            factors = Factors(predicted.cov, singular=True)
            for i in space.range(n):
                sound = widths.allow(i, smoothed.cov[i, i], predicted.cov[i, i], factors.pivots[0, i])
                factors.reciprocals[0, i] = sound.select(factors.reciprocals[0, i], math.nan)
            Jt = factors.solve(space.matrix(n, n).set(cross))
            J = space.matrix(n, n).set_transposed(Jt)

            change = Moments.empty(space)
            for part, later, guess in zip(change, smoothed.read("smoothed", t + 1), predicted, strict=True):
                part.apply(operator.sub, later, guess)
            JtB = space.matrix(n, n).set(Jt @ d.cov)
            dJt = space.matrix(n, n).set(change.cov.apply(operator.add, change.cov, change.cov) @ JtB)
            d_cross = factors.solve(dJt.set(dJt + change.mean.T @ d.mean))
            d.mean.set(d_filtered.mean @ J)
            d.cov.set_symmetric(JtB @ J)

            # The predicted moments enter every term with a minus sign.
            minus = Moments(space.matrix(c, n).set(d.mean), space.matrix(n, n).set(d.cov))
            add_symmetric_part(minus.cov, space.matrix(n, n).set(d_cross @ J))
            d_predicted = Moments(*(part.apply(operator.neg, part) for part in minus))
            of_transition.undo_predict(d_predicted, filtered, cross, transition, t, d_cross)
            for total, term in zip(d_filtered, d_predicted, strict=True):
                total.apply(operator.add, total, term)
        d_filtered.mean.write(d_means, t)
        d_filtered.cov.write(d_covs, t)
