"""The extended and unscented filters on the Lorenz system. Of the peers, only dynamax has them.

The three states move by a Runge-Kutta step, and are seen through a range and a bearing.
"""

from typing import Any

import numpy as np
import torch

import torchkf
from experiments.benchmarks.linear_entries import filter_entry, jax_entry
from experiments.benchmarks.problems import Entry, Problem, Row

STEP = 0.01
START = np.array([1.0, 5.0, 20.0])
CONSTANTS = np.array([10.0, 28.0, 8 / 3])
SIGMA_POINTS = {"alpha": 1.0, "beta": 2.0, "kappa": 0.0}


def move(x: Any, constants: Any, xp: Any) -> Any:
    """Written once, for ``xp`` = numpy, torch or jax.numpy."""

    def rate(x: Any) -> Any:
        a, b, c = x[..., 0], x[..., 1], x[..., 2]
        return xp.stack([constants[0] * (b - a), a * (constants[1] - c) - b, a * b - constants[2] * c], -1)

    k1 = rate(x)
    k2 = rate(x + STEP / 2 * k1)
    k3 = rate(x + STEP / 2 * k2)
    return x + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + STEP * k3))


def observe(x: Any, gains: Any, xp: Any) -> Any:
    across, up = x[..., 0] + 40, x[..., 2]
    return gains * xp.stack([xp.sqrt(across**2 + up**2), xp.arctan2(up, across)], -1)


def lorenz_problem(row: Row, dtype: str) -> Problem:
    """In place of F and H it has the parameters of the two functions."""
    random, gains = np.random.default_rng(0), np.array([1.0, 40.0])
    x, y = START + random.normal(size=(row.batch, 3)), np.empty((row.batch, row.steps, 2))
    for t in range(row.steps):
        y[:, t] = observe(x, gains, np) + random.normal(size=(row.batch, 2))
        x = move(x, CONSTANTS, np) + 0.1 * random.normal(size=x.shape)
    return Problem(*(array.astype(dtype) for array in (CONSTANTS, gains, 0.01 * np.eye(3), np.eye(2), y)))


def torchkf_entry(problem: Problem, kind: str, task: str, device: str, **options: bool) -> Entry:
    def build(constants: Any, gains: Any, Q: Any, R: Any) -> Any:
        model = torchkf.StateSpaceModel(lambda x: move(x, constants, torch), lambda x: observe(x, gains, torch), Q, R)
        if kind == "extended":
            return torchkf.ExtendedKalmanFilter(model, **options)
        return torchkf.UnscentedKalmanFilter(model, **SIGMA_POINTS, **options)

    return filter_entry(build, START, problem, task, device)


def dynamax_entry(problem: Problem, kind: str, task: str, device: str) -> Entry:
    import jax
    import jax.numpy as jnp
    from dynamax import nonlinear_gaussian_ssm as peer

    dtype, smooth = problem.y.dtype, task == "smoother"
    kept = "smoothed" if smooth else "filtered"
    fields = [f"{kept}_means", f"{kept}_covariances", "marginal_loglik"]

    def one(parts: Any, y: Any) -> Any:
        constants, gains, Q, R = parts
        functions = (lambda x: move(x, constants, jnp)), (lambda x: observe(x, gains, jnp))
        model = peer.ParamsNLGSSM(jnp.asarray(START, dtype), jnp.eye(3, dtype=dtype), functions[0], Q, functions[1], R)
        extra = [peer.UKFHyperParams(**SIGMA_POINTS)] if kind == "unscented" else []
        out = getattr(peer, f"{kind}_kalman_{'smoother' if smooth else 'filter'}")(model, y, *extra)
        return out.marginal_loglik if task == "gradient" else tuple(getattr(out, field) for field in fields)

    return jax_entry(jax.vmap(one, (None, 0)), (problem[:4], problem.y), task, device)
