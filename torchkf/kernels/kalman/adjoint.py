"""The filter's backward pass. A name that starts with d is the gradient of the loss with respect to the rest of it.

Each step is replayed from the filtered moments before it, so the forward pass saves nothing but its outputs. All
forms of the filter compute the same function, and so share this derivative. Gradients of covariances are symmetric.
"""

from __future__ import annotations

import operator

from torchkf.kernels.codegen.space import Matrix, Space
from torchkf.kernels.codegen.values import Value
from torchkf.kernels.kalman.gradients import Gradient, TransitionGradients, add_incoming
from torchkf.kernels.kalman.steps import Innovation, Moments, predict
from torchkf.kernels.kalman.system import ObservationStep, Transition, where_seen


def filter_adjoint(space: Space) -> None:
    """Reads what the filter read and wrote, and the "d_" arrays of its outputs; writes those of its inputs."""
    last, c = space.argument("steps") - 1, space.sequences
    n, m = space.size("states"), space.size("observations")
    of_transition = TransitionGradients(space)
    gradients = {
        "observation": Gradient(space, "observation", m, n),
        "observation_noise": Gradient(space, "observation_noise", m, m),
        "observation_offset": Gradient(space, "observation_offset", c, m, "sequence"),
        "y": Gradient(space, "y", c, m, "sequence"),
    }
    weights, source = space.matrix(c, 1), space.array("d_log_likelihood", "sequence")
    with space.when(source.present):
        weights.read(source)
    total_weight = space.matrix(1, 1).set(weights.T @ space.matrix(c, 1).set(1.0))[0, 0]
    d = Moments.zeros(space)
    for t in space.time_loop(last, -1, -1):
        earlier, predicted = Moments.empty(space), Moments.empty(space)
        with space.when(t > 0):
            transition = Transition(space, t - 1, t.equals(last))
            cross = predict(predicted, earlier.read("filtered", t - 1), transition)
        with space.when(t.equals(0)):
            predicted.read("prior")
        add_incoming(d, "filtered", t)
        _undo_update(d, predicted, ObservationStep(space, t, t.equals(last)), weights, total_weight, gradients, t)
        with space.when(t > 0):
            of_transition.undo_predict(d, earlier, cross, transition, t - 1)
    d.mean.write(space.array("d_prior_mean", "sequence"))
    d.cov.write(space.array("d_prior_cov", "task"))


def _undo_update(
    d: Moments,
    predicted: Moments,
    observation: ObservationStep,
    weights: Matrix,
    total_weight: Value,
    gradients: dict[str, Gradient],
    t: Value,
) -> None:
    """Turn the gradients ``d`` of the filtered moments into those of the predicted ones.

    With G = H P, S = G H^T + R and u = S^-1 e, the step is x + G^T u, P - G^T S^-1 G and -(e^T u + log det S) / 2.
    """
    space, H = d.mean.space, observation.H
    c, m, n = space.sequences, H.rows, H.columns
    innovation = Innovation.of(predicted.cov, observation)
    u = innovation.weighted(innovation.independent(observation.residual(predicted.mean)))
    v = space.matrix(c, m).set(d.mean @ innovation.K)
    de = space.matrix(c, m).apply(lambda v, u, weight: v - weight * u, v, u, weights)
    half = space.matrix(c, m).apply(lambda v, u, weight: 0.25 * weight * u - 0.5 * v, v, u, weights)
    KtB = space.matrix(m, n).set(innovation.Kt @ d.cov)
    dS = space.matrix(m, m).apply(operator.mul, innovation.precision, -0.5 * total_weight)
    dS.set_symmetric(dS + KtB @ innovation.K, dS + half.T @ u, dS + u.T @ half)
    dSH = space.matrix(m, n).set(dS @ H)
    # Half of dG + dS H, where dG = u dx^T - 2 K^T dP.
    Z = space.matrix(m, n).set(u.T @ d.mean)
    Z.apply(lambda outer, KtB, dSH: 0.5 * (outer + dSH) - KtB, Z, KtB, dSH)

    with gradients["y"].adding(t) as total:
        total.apply(operator.add, total, de)
    with gradients["observation_offset"].adding(t) as total:
        total.apply(operator.sub, total, de)
    with gradients["observation_noise"].adding(t) as total:
        total.apply(lambda old, seen, new: old + where_seen(seen, new), total, observation.seen, dS)
    with gradients["observation"].adding(t) as total:
        total.set(total + space.matrix(m, n).apply(lambda Z, dSH: 2.0 * Z + dSH, Z, dSH) @ predicted.cov)
        total.set(total - de.T @ predicted.mean)
    d.mean.set(d.mean - de @ H)
    d.cov.set_symmetric(d.cov + H.T @ Z, d.cov + Z.T @ H)
