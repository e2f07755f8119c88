"""Round-off of each form against conditioning, beside the bound of D'Amore et al. 2012 (theorem 0.1).

Two sensors see nearly the same combination of three states: their rows differ by delta, and their
noise is delta. The posterior stays of order 1 while the innovation covariance S gets the condition
number 4.5 / delta^2. Errors are measured against exact rational arithmetic on the same rounded inputs.
"""

import warnings
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchkf
from experiments.common import markdown_table, results_folder, settings
from torchkf.filters.forms import FORMS

Errors = dict[str, Tensor]


@dataclass
class Settings:
    trials: int = 32
    steps: int = 3
    seed: int = 0


def sensors(delta: float, config: Settings, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """Randomly oriented H (trials, 2, 3), R (2, 2), and data (trials, steps, 2)."""
    generator = torch.Generator().manual_seed(config.seed)
    turn, state, noise = (
        torch.randn(config.trials, *shape, generator=generator, dtype=torch.float64)
        for shape in ((3, 3), (1, 3), (config.steps, 2))
    )
    H = torch.tensor([[1, 1, 1], [1, 1, 1 + delta]], dtype=torch.float64) @ torch.linalg.qr(turn).Q
    return H.to(dtype), delta**2 * torch.eye(2, dtype=dtype), (state @ H.mT + delta * noise).to(dtype)


def exact_posterior(H: Tensor, R: Tensor, y: Tensor) -> Tensor:
    """[P, mean] (3, 4) of a constant state with the prior N(0, I)."""
    rows, noise, data = (np.vectorize(Fraction)(each.double().numpy()) for each in (H, R[0, 0], y))
    eye = np.vectorize(Fraction)(np.eye(3))
    system = np.column_stack([eye + len(y) * rows.T @ rows / noise, eye, rows.T @ data.sum(0) / noise])
    for i in range(3):
        pivot = system[i] / system[i, i]
        system = system - np.outer(system[:, i], pivot)
        system[i] = pivot
    return torch.tensor(system[:, 3:].astype(float))


def measure(delta: float, config: Settings, dtype: torch.dtype) -> tuple[float, Errors]:
    """The condition number of S, and each form's median relative errors in (covariance, mean); inf if it broke down."""
    H, R, y = sensors(delta, config, dtype)
    exact = torch.stack([exact_posterior(rows, R, data) for rows, data in zip(H, y, strict=True)])
    errors = {}
    for form in FORMS:
        kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(1.0, H, 0.0, R), form, compiled=False, validate=False)
        final = kf(y, torchkf.Gaussian(H.new_zeros(3), 1.0)).final.to(torch.float64)
        pairs = ((final.cov, exact[..., :3]), (final.mean, exact[..., 3]))
        relative = torch.stack(
            [(ours - true).flatten(1).norm(dim=1) / true.flatten(1).norm(dim=1) for ours, true in pairs]
        )
        errors[form] = relative.nan_to_num(torch.inf, torch.inf).median(1).values
    singular = torch.linalg.svdvals(torch.cat([H[0].double(), R.double().sqrt()], 1))
    return float(singular[0] / singular[-1]) ** 2, errors


def main() -> None:
    config, figure = settings(Settings, __file__), Figure(figsize=(9, 6), layout="constrained")
    warnings.simplefilter("ignore", RuntimeWarning)
    panels, table = figure.subplots(2, 2, sharex="col", sharey="col").T, []
    for column, dtype, decades in zip(panels, (torch.float32, torch.float64), (6, 14), strict=True):
        unit = torch.finfo(dtype).eps / 2
        runs = [measure(10.0**-decade, config, dtype) for decade in range(decades + 1)]
        conditions = np.array([condition for condition, _ in runs])
        for which, (panel, name) in enumerate(zip(column, ("covariance", "mean"), strict=True)):
            for form, marker in zip(FORMS, "osx+^v", strict=True):
                panel.loglog(
                    conditions, [errors[form][which] for _, errors in runs], marker=marker, ms=4, lw=1, label=form
                )
            panel.loglog(conditions, unit * conditions, "k--", lw=1, label="u cond(S), the paper's bound")
            panel.loglog(conditions, unit * conditions**0.5, "k:", lw=1, label="u cond(S)$^{1/2}$")
            panel.set(ylim=(unit / 3, 3), ylabel=f"relative error of the {name}")
        column[0].set_title(str(dtype))
        column[1].set_xlabel("cond(S)")
        for condition, errors in runs[1 :: decades // 3 - (decades < 9)][:5]:
            cells = [f"{cov:.0e} / {mean:.0e}" if cov.isfinite() else "fails" for cov, mean in errors.values()]
            table.append([str(dtype).removeprefix("torch."), f"{condition:.0e}", f"{unit * condition:.0e}", *cells])
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(results_folder(__file__) / "roundoff.png", dpi=90)
    print("Relative error of the covariance / of the mean\n")
    print(markdown_table(["dtype", "cond(S)", "bound", *FORMS], table))


if __name__ == "__main__":
    main()
