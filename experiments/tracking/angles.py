"""Errors and consistency on tracks that cross the cut, beside filterpy with residuals written by hand."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.stats import chi2

import torchkf
from experiments.common import markdown_table, settings
from experiments.tracking.scenes import SCENES, Scene

FILTERS = {
    "unscented": torchkf.UnscentedKalmanFilter,
    "extended": torchkf.ExtendedKalmanFilter,
    "iterated": partial(torchkf.ExtendedKalmanFilter, iterations=3),
}


@dataclass
class Settings:
    runs: int = 200
    sets: int = 10  # of that many runs, for the consistency
    steps: int = 25
    seed: int = 0


def by_hand(manifold: torchkf.Manifold | None) -> tuple[Callable, Callable]:
    """The residual and the mean that filterpy asks for."""
    angles = [] if manifold is None else list(manifold.angles)

    def residual(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        difference = a - b
        difference[angles] = (difference[angles] + np.pi) % (2 * np.pi) - np.pi
        return difference

    def mean(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        centre = weights @ points
        centre[angles] = np.angle(weights @ np.exp(1j * points[:, angles]))
        return centre

    return residual, mean


def with_filterpy(scene: Scene, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Filtered and smoothed means of one run. A quaternion is four numbers, normalised after each update."""
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    n, attitude = len(scene.prior_mean), scene.state is not None and bool(scene.state.quaternions)
    (residual_x, mean_x), (residual_z, mean_z) = by_hand(scene.state), by_hand(scene.sensor)
    points = MerweScaledSigmaPoints(n, alpha=1.0, beta=2.0, kappa=0.0)
    functions = scene.observation, lambda x, dt: scene.transition(x)
    kf = UnscentedKalmanFilter(n, y.shape[-1], 1.0, *functions, points, None, mean_x, mean_z, residual_x, residual_z)
    kf.x, kf.R = np.array(scene.prior_mean, float), np.diag(scene.observation_noise)
    kf.P, kf.Q = (
        np.eye(4) * each[0] / 4 if attitude else np.diag(each) for each in (scene.prior_variance, scene.process_noise)
    )
    means, covs = [], []
    for datum in y:
        kf.sigmas_f = points.sigma_points(kf.x, kf.P)  # drawn again, so that the update sees the process noise
        kf.update(datum)
        kf.x = kf.x / np.linalg.norm(kf.x) if attitude else kf.x
        means.append(kf.x.copy())
        covs.append(kf.P.copy())
        kf.predict()
    return np.array(means), kf.rts_smoother(np.array(means), np.array(covs))[0]


def rms(scene: Scene, mean: torch.Tensor, truth: torch.Tensor) -> float:
    """Of the position, or of the attitude in degrees."""
    if scene.state is not None and scene.state.quaternions:
        return scene.state.minus(mean, truth).rad2deg().square().sum(-1).mean().sqrt().item()
    return (mean - truth)[..., :2].square().sum(-1).mean().sqrt().item()


def errors(scene: Scene, config: Settings) -> list[dict[str, float]]:
    """Those of the filters, and then those of the smoothers."""
    truth, y = scene.simulate(config.runs, config.steps, torch.Generator().manual_seed(config.seed))
    peers = torch.tensor(np.array([with_filterpy(scene, each) for each in y.numpy()])).unbind(1)
    rows = [{"filterpy": rms(scene, mean, truth)} for mean in peers]
    for name, kind in FILTERS.items():
        kf = kind(scene.model(), compiled=False)
        for row, run in zip(rows, (kf, kf.smooth), strict=True):
            row[name] = rms(scene, run(y, scene.prior()).mean, truth)
    return rows


def consistency(scene: Scene, config: Settings) -> list[dict[str, str]]:
    """The same for the mean NEES, with the number of sets that have it within its 95 % bounds."""
    truth, y = scene.simulate(config.sets * config.runs, config.steps, torch.Generator().manual_seed(config.seed))
    low, high = chi2.interval(0.95, config.runs * len(scene.process_noise), scale=1 / config.runs)
    rows = [{"95 % bounds": f"{low:.2f} to {high:.2f}"} for _ in range(2)]
    for name, kind in FILTERS.items():
        kf = kind(scene.model(), compiled=False)
        for row, run in zip(rows, (kf, kf.smooth), strict=True):
            nees = torchkf.diagnostics.nees(run(y, scene.prior()), truth).reshape(config.sets, -1).mean(-1)
            row[name] = f"{nees.mean():.2f} ({((low < nees) & (nees < high)).sum()})"
    return rows


def main() -> None:
    config = settings(Settings, __file__)
    for measure, style in (errors, ".3f"), (consistency, ""):
        table = []
        for name, scene in SCENES.items():
            for kind, row in zip(("filtered", "smoothed"), measure(scene, config), strict=True):
                table.append([f"{name}, {kind}", *(format(value, style) for value in row.values())])
        print(markdown_table(["track", *row], table), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
