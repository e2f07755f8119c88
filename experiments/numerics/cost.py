"""The cost of one step in each form, in plain torch, beside the operation count of D'Amore et al. 2012."""

import time
from dataclasses import dataclass, field

import torch

import torchkf
from experiments.common import markdown_table, settings
from torchkf.filters.forms import FORMS


@dataclass
class Settings:
    shapes: list[tuple[int, int, int]] = field(default_factory=lambda: [(1, 4, 2), (1, 256, 128)])  # batch, n, m
    steps: int = 10
    repeats: int = 3


def paper_count(n: int, p: int) -> int:
    """The conventional algorithm's total, in which a multiplication with its addition is one operation."""
    return 2 * n**3 + 4 * n**2 * p + 3 * n**2 + n * p**2 + 2 * n * p + n + 2 * p**3 + p**2 + p


def seconds_a_step(form: str, batch: int, n: int, m: int, config: Settings) -> float:
    """The least processor time of one update and prediction of one sequence."""
    torch.manual_seed(0)
    F, H, y = (torch.randn(batch, *shape, dtype=torch.float64) for shape in ((n, n), (m, n), (config.steps, m)))
    noises = (0.5 * torch.eye(size, dtype=torch.float64) + 0.5 for size in (n, m))
    kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(F / (2 * n) ** 0.5, H, *noises), form, compiled=False)
    prior, seconds = torchkf.Gaussian(F.new_zeros(n), 1.0), []
    for _ in range(config.repeats):
        start = time.process_time()
        kf.log_likelihood(y, prior)
        seconds.append(time.process_time() - start)
    return min(seconds) / (batch * config.steps)


def main() -> None:
    config, rows = settings(Settings, __file__), []
    torch.set_num_threads(1)
    for batch, n, m in config.shapes:
        standard, *others = [seconds_a_step(form, batch, n, m, config) for form in FORMS]
        count = paper_count(n, m)
        ratios = [f"{seconds / standard:.1f}" for seconds in others]
        rows.append([f"{batch}, {n}, {m}", f"{count:.1e}", standard * 1e6, standard / count * 1e9, *ratios])
    header = ["batch, n, m", "paper's count", "standard, µs", "ns a counted operation"]
    print(markdown_table([*header, *[f"{form} / standard" for form in list(FORMS)[1:]]], rows))


if __name__ == "__main__":
    main()
