"""Times each feature beside the nearest case without it, and says whether a kernel took it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

import torchkf
from experiments.benchmarks.problems import Entry, Row, linear_problem, times_in_turns
from experiments.common import markdown_table, settings
from torchkf import ExtendedKalmanFilter, Gaussian, KalmanFilter, StateSpaceModel
from torchkf.filters.explain import paths_taken


@dataclass
class Settings:
    """
    Args:
        batch: sequences.
        steps: of each.
        only: the features to time, if not all.
        budget: seconds of repeats for each entry.
    """

    batch: int = 4
    steps: int = 400
    only: list[str] = field(default_factory=list)
    budget: float = 0.1


def cases(batch: int, steps: int) -> dict[str, tuple[str | None, Callable[[], Any]]]:
    """For each, the case that it is compared with, and the call. The model has 4 states and 2 observations."""
    F, H, Q, R, y = map(torch.from_numpy, linear_problem(Row(batch, steps, 4, 2), "float64"))
    model, prior = StateSpaceModel(F, H, Q, R), Gaussian(F.new_zeros(4), 1.0)
    kf, trained = KalmanFilter(model), Q.clone().requires_grad_()
    bent = model.replace(transition=lambda x: x @ F.T + 0.1 * x.sin())
    extended, angles = ExtendedKalmanFilter(bent), torchkf.Manifold(angles=[0])

    def changed(**parts: Any) -> Callable[[], Any]:
        return partial(KalmanFilter(model.replace(**parts)), y, prior)

    def gradient(kf: Any, read: Callable[[Any], torch.Tensor]) -> Callable[[], Any]:
        return lambda: torch.autograd.grad(read(kf).sum(), trained)

    def likelihood(kf: Any) -> torch.Tensor:
        return kf.log_likelihood(y, prior)

    learning, bent_learning = (each.replace(process_noise=trained) for each in (model, bent))
    complex_kf = KalmanFilter(model.replace(transition=F * (0.6 + 0.8j)))
    hidden = StateSpaceModel(torch.block_diag(F[:3, :3], F.new_ones(1, 1)), H * F.new_tensor([1, 1, 1, 0]), Q, R)
    unseen = Gaussian.from_variance(prior.mean, F.new_tensor([1, 1, 1, torch.inf]))
    return {
        "filter": (None, partial(kf, y, prior)),
        "smoother": (None, partial(kf.smooth, y, prior)),
        "gradient": (None, gradient(KalmanFilter(learning), likelihood)),
        "extended filter": (None, partial(extended, y, prior)),
        "extended gradient": (None, gradient(ExtendedKalmanFilter(bent_learning), likelihood)),
        "`Gate`": ("filter", partial(KalmanFilter(model, robust=torchkf.Gate()), y, prior)),
        "`StudentT`": ("filter", partial(KalmanFilter(model, robust=torchkf.StudentT()), y, prior)),
        "`AdaptiveNoise`": ("filter", changed(process_noise=torchkf.AdaptiveNoise(Q))),
        "noise from the state": ("filter", changed(observation_noise=lambda x: R + torch.diag_embed(x[..., :2] ** 2))),
        "angles": ("filter", changed(state_manifold=angles, observation_manifold=angles)),
        "correlated noise": ("filter", changed(noise_cross_cov=0.01 * H.T)),
        "`lengths=`": ("filter", partial(kf, y, prior, lengths=steps - torch.arange(batch) % steps)),
        "complex values": ("filter", partial(complex_kf, y * (1 + 1j), prior.to(torch.complex128))),
        "a diffuse start": ("filter", partial(kf, y, Gaussian.diffuse(4, dtype=F.dtype))),
        "a diffuse state never observed": ("filter", partial(KalmanFilter(hidden), y, unseen)),
        "`cross_cov=True`": ("smoother", partial(kf.smooth, y, prior, cross_cov=True)),
        "`lag=20`": ("smoother", partial(kf.smooth, y, prior, lag=20)),
        "`sample`": ("smoother", partial(kf.sample, y, prior)),
        "gradient of the `sqrt` form": ("gradient", gradient(KalmanFilter(learning, "sqrt"), likelihood)),
        "gradient of the extended smoother": (
            "extended gradient",
            gradient(ExtendedKalmanFilter(bent_learning), lambda kf: kf.smooth(y, prior).mean),
        ),
        "extended, a quarter of the steps": ("extended filter", partial(extended, y[:, : steps // 4], prior)),
        "extended, with no batch axis": ("extended filter", partial(extended, y[0], prior)),
    }


def main() -> None:
    chosen = settings(Settings, __file__)
    torch.set_num_threads(1)
    every, rows = cases(chosen.batch, chosen.steps), []
    for name, (nearest, call) in every.items():
        if nearest is None or (chosen.only and name not in chosen.only):
            continue
        entries = {"feature": Entry(call), "nearest": Entry(every[nearest][1])}
        with paths_taken() as paths:
            for entry in entries.values():
                entry.call()
        times = times_in_turns(entries, chosen.budget, time.process_time)
        path = paths[0].partition(":")[0] if len(paths) > 1 else "plain"
        rows.append([name, path, 1e3 * times["feature"], nearest, times["feature"] / times["nearest"]])
    print(markdown_table(["feature", "path", "ms", "beside", "times as long"], rows))


if __name__ == "__main__":
    main()
