"""Times what is not one linear pass beside its peers: single steps, the ensemble filter, and a hybrid's gradient.

Needs the ``peers`` extra. Times are processor time, on one thread.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from experiments.benchmarks.filters import limit_threads
from experiments.common import markdown_table, settings

STEPS = 100
Contest = tuple[str, dict[str, Any], float]
"""A label, the entries with ours first, and the tolerance within which they must agree."""


@dataclass
class Settings:
    """
    Args:
        tasks: any of steps, ensemble and hybrid.
        dtypes: of the hybrid.
        budget: seconds of repeats for each entry.
    """

    tasks: list[str] = field(default_factory=lambda: ["steps", "ensemble", "hybrid"])
    dtypes: list[str] = field(default_factory=lambda: ["float64", "float32"])
    budget: float = 0.3


def steps() -> Iterator[Contest]:
    """Each track has a covariance of its own."""
    import cv2
    import filterpy.kalman
    import kalman
    import numpy as np
    import torch

    import torchkf
    from experiments.benchmarks.problems import Entry, Row, linear_problem

    def contest(tracks: int, *, given: bool) -> Contest:
        F, H, Q, R, y = linear_problem(Row(tracks, STEPS, 4, 2), "float64")
        parts = [torch.from_numpy(x) for x in (F, H, Q, R)]
        kf, batch = torchkf.KalmanFilter(torchkf.StateSpaceModel(*parts)), (tracks,) * (tracks > 1)
        prior = torchkf.Gaussian(torch.zeros(*batch, 4).double(), torch.eye(4).double().repeat(*batch, 1, 1))
        data = [step.reshape(*batch, 2).clone() for step in torch.from_numpy(y).unbind(1)]
        moving = {"transition": parts[0], "process_noise": parts[2]} if given else {}
        seeing = {"observation": parts[1], "observation_noise": parts[3]} if given else {}

        def ours() -> list[Any]:
            belief = prior
            for step in data:
                belief = kf.update(kf.predict(belief, **moving), step, **seeing)
            return [belief.mean.reshape(-1, 4)]

        def with_filterpy(track: list[Any]) -> Any:
            peer = filterpy.kalman.KalmanFilter(4, 2)
            peer.F, peer.H, peer.Q, peer.R = F, H, Q, R
            for step in track:
                peer.predict()
                peer.update(step)
            return peer.x.ravel()

        def with_opencv(track: list[Any]) -> Any:
            peer = cv2.KalmanFilter(4, 2, 0, cv2.CV_64F)
            peer.transitionMatrix, peer.measurementMatrix, peer.processNoiseCov, peer.measurementNoiseCov = F, H, Q, R
            peer.errorCovPost = np.eye(4)
            for step in track:
                peer.predict()
                peer.correct(step)
            return peer.statePost.ravel()

        def with_fast_kalman(track: list[Any]) -> Any:
            peer = kalman.LinearKalmanFilter(4, 2)
            peer.x = [0.0] * 4
            peer.P, peer.F, peer.H, peer.Q, peer.R = (x.ravel().tolist() for x in (np.eye(4), F, H, Q, R))
            for step in track:
                peer.update(step)  # which predicts too
            return peer.x

        def looped(run: Callable[[list[Any]], Any], tracks: list[Any]) -> Entry:
            return Entry(lambda: [list(map(run, tracks))])

        columns = [list(track) for track in y[..., None]]
        entries = {"torchkf": Entry(ours, compiles=True), "filterpy": looped(with_filterpy, columns)}
        entries |= {"OpenCV": looped(with_opencv, columns), "fast-kalman": looped(with_fast_kalman, y.tolist())}
        return f"{tracks} track{'s' * (tracks > 1)}{', matrices given to each call' * given}", entries, 1e-9

    yield from (contest(tracks, given=given) for tracks in (1, 50) for given in (False, True))


def ensemble() -> Iterator[Contest]:
    """filterpy perturbs the observations, so its means agree only to within its sampling error."""
    import filterpy.kalman
    import numpy as np
    import torch

    import torchkf
    from experiments.benchmarks.problems import Entry, Row, linear_problem

    def contest(n: int, m: int) -> Contest:
        F, H, Q, R, y = linear_problem(Row(1, STEPS, n, m), "float64")
        A, B = torch.from_numpy(F), torch.from_numpy(H)
        model = torchkf.StateSpaceModel(lambda x: x @ A.T, lambda x: x @ B.T, torch.from_numpy(Q), torch.from_numpy(R))
        kf, prior = torchkf.EnsembleKalmanFilter(model, 64), torchkf.Gaussian(A.new_zeros(n), 1.0)

        def theirs() -> list[Any]:
            peer = filterpy.kalman.EnsembleKalmanFilter(np.zeros(n), np.eye(n), m, 1, 64, H.dot, lambda x, _: F.dot(x))
            peer.Q, peer.R, means = Q, R, []
            for step in y[0]:
                peer.update(step)
                means.append(peer.x.copy())
                peer.predict()
            return [means]

        ours = Entry(lambda: [kf(torch.from_numpy(y[0]), prior).mean], compiles=True)
        entries = {"torchkf": ours, "filterpy": Entry(theirs)}
        return f"64 members, {n} states, {m} observations", entries, 1.0

    yield from (contest(n, m) for n, m in ((4, 2), (20, 10), (40, 40)))


def hybrid(dtypes: list[str]) -> Iterator[Contest]:
    """The gradient of the likelihood for the weights of a network with two hidden layers, added to a transition."""
    import jax
    import jax.numpy as jnp
    import torch
    from dynamax import nonlinear_gaussian_ssm as peer

    import torchkf
    from experiments.benchmarks.problems import Entry, Row, linear_problem

    def contest(batch: int, dtype: str) -> Contest:
        jax.config.update("jax_enable_x64", dtype == "float64")
        problem = linear_problem(Row(batch, STEPS, 4, 2), dtype)
        F, H, Q, R, y = map(torch.from_numpy, problem)
        torch.manual_seed(0)
        linear, tanh = torch.nn.Linear, torch.nn.Tanh()
        network = torch.nn.Sequential(linear(4, 64), tanh, linear(64, 64), tanh, linear(64, 4)).to(F.dtype)
        kf = torchkf.ExtendedKalmanFilter(torchkf.StateSpaceModel(lambda x: x @ F.T + network(x), H, Q, R))
        prior, trained = torchkf.Gaussian(F.new_zeros(4), 1.0), list(network.parameters())

        def ours() -> Any:
            for parameter in trained:  # as after a step of training, nothing of the last call can be used again
                parameter.data = parameter.data.clone()
            return torch.autograd.grad(kf.log_likelihood(y, prior).sum(), trained)

        def likelihood(weights: Any, y: Any) -> Any:
            def move(x: Any) -> Any:
                hidden = jnp.tanh(weights[2] @ jnp.tanh(weights[0] @ x + weights[1]) + weights[3])
                return problem.F @ x + weights[4] @ hidden + weights[5]

            start = jnp.zeros(4, dtype), jnp.eye(4, dtype=dtype)
            model = peer.ParamsNLGSSM(*start, move, problem.Q, lambda x: problem.H @ x, problem.R)
            return jax.vmap(lambda y: peer.extended_kalman_filter(model, y, output_fields=[]).marginal_loglik)(y).sum()

        weights = [jnp.asarray(x.detach().numpy()) for x in trained]
        theirs = partial(jax.jit(jax.grad(likelihood)), weights, jnp.asarray(problem.y))
        entries = {"torchkf": Entry(ours), "dynamax": Entry(lambda: jax.block_until_ready(theirs()))}
        entries = {name: entry._replace(compiles=True) for name, entry in entries.items()}
        return f"batch of {batch}, {dtype}", entries, 1e-6 if dtype == "float64" else 1e-2

    yield from (contest(batch, dtype) for dtype in dtypes for batch in (1, 64))


def main() -> None:
    chosen = settings(Settings, __file__)
    limit_threads(1)
    from experiments.benchmarks.problems import race

    for task in chosen.tasks:
        rows, names = [], []
        for label, entries, tolerance in {
            "steps": steps,
            "ensemble": ensemble,
            "hybrid": partial(hybrid, chosen.dtypes),
        }[task]():
            timings, names = race(entries, tolerance, chosen.budget, time.process_time), list(entries)
            first = " / ".join(f"{timing.first:.1f}" for timing in timings.values())
            rows.append([label, *(1e6 * timing.seconds / STEPS for timing in timings.values()), first])
        print(f"{task}, microseconds a step\n\n{markdown_table(['', *names, 'first call, s'], rows)}\n", flush=True)


if __name__ == "__main__":
    main()
