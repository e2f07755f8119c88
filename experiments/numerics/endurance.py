"""A million single-precision steps of an ill-conditioned model: does the covariance stay positive, and honest?

Two precise sensors see nearly the same mix of four slowly turning states, so the covariance's
eigenvalues span more than single precision can hold.
"""

import time
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

import torchkf
from experiments.common import markdown_table, settings
from torchkf import diagnostics


@dataclass
class Settings:
    steps: int = 1_000_000
    forms: list[str] = field(default_factory=lambda: ["sqrt", "ud"])
    noise: float = 1e-5  # standard deviation of the sensors; the states' is about 1
    seed: int = 0


def simulate(config: Settings) -> tuple[torchkf.StateSpaceModel, Tensor, Tensor]:
    """The model and its data in float32, and the truth in float64."""
    random = np.random.default_rng(config.seed)
    turn = np.linalg.qr(random.normal(size=(4, 4))).Q
    F = turn @ np.diag([0.999, 0.99, 0.9, 0.5]) @ np.linalg.qr(np.eye(4) + 0.1 * random.normal(size=(4, 4))).Q @ turn.T
    H = np.array([[1, 1, 1, 1], [1, 1, 1, 1.001]])
    F, H = F.astype(np.float32), H.astype(np.float32)
    rates, modes = np.linalg.eig(F.astype(np.float64))
    kicks = np.linalg.solve(modes, random.normal(scale=0.25, size=(4, config.steps)))
    truth = (modes @ [lfilter([1], [1, -rate], kick) for rate, kick in zip(rates, kicks, strict=True)]).real.T
    y = truth @ H.T + random.normal(scale=config.noise, size=(config.steps, 2))
    model = torchkf.StateSpaceModel(torch.tensor(F), torch.tensor(H), 0.25**2, config.noise**2)
    return model, torch.tensor(y, dtype=torch.float32), torch.tensor(truth)


def endure(form: str, config: Settings) -> dict[str, float]:
    """The run's figures. Its factors are judged in double precision."""
    model, y, truth = simulate(config)
    start = time.perf_counter()
    result = torchkf.KalmanFilter(model, form, validate=False)(y, torchkf.Gaussian(torch.zeros(4), 0.25**2))
    seconds = time.perf_counter() - start
    scale = result.scale.double().nan_to_num()
    nees = diagnostics.nees(torchkf.Gaussian.from_scale(result.mean.double().nan_to_num(), scale), truth)
    axes = torch.linalg.svdvals(scale)
    return {
        "smallest eigenvalue": axes.min().item() ** 2,
        "cond(P)": (axes[-1, 0] / axes[-1, -1]).item() ** 2,
        "mean NEES (4 is right)": nees.mean().item(),
        "in the last tenth": nees[-len(nees) // 10 :].mean().item(),
        "seconds": seconds,
    }


def main() -> None:
    config = settings(Settings, __file__)
    runs = {form: endure(form, config) for form in config.forms}
    print(markdown_table(["form", *runs[config.forms[0]]], [[form, *run.values()] for form, run in runs.items()]))


if __name__ == "__main__":
    main()
