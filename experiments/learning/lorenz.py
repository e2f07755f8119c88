"""The Lorenz cases of Revach et al. (2022): hybrids beside their untrained twins and a learned gain."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from experiments.common import data_folder, markdown_table, results_folder, settings
from experiments.trained import over_seeds, train
from torchkf import ExtendedKalmanFilter, Filter, Gaussian, StateSpaceModel
from torchkf.learn import FilterModule, LorenzData, Sequences, lorenz_filter
from torchkf.learn.datasets.lorenz_system import RungeKuttaStep, TaylorStep
from torchkf.learn.training.settings import load_settings


@dataclass
class Settings:
    cases: list[str]
    seeds: list[int]
    methods: dict[str, dict[str, Any]]  # name -> changes to each case's configuration
    only: dict[str, list[str]]  # the cases of the methods that do not run on all
    process_variances: list[float]  # from which the filters without learning choose, on validation data
    data: str | None = None


def preset(case: str) -> str:
    return "lorenz" if case == "second_order" else f"lorenz_{case}"


@torch.no_grad()
def scores(kf: Filter, sequences: Sequences) -> dict[str, float]:
    return FilterModule(kf, loss="state_error", burn_in=1)(sequences).report()


def test_set(case: str, data: LorenzData, folder: str | None) -> Sequences:
    """For the decimated case the published set, which starts at (1, 1, 1); otherwise new sequences."""
    if case != "decimated":
        return data.sequences("test")
    arrays = np.load(data_folder(folder) / "lorenz_decimated" / "lorenz_decimated.npz")
    y, x = (torch.tensor(arrays[name], dtype=torch.float64) for name in ("y", "x"))
    return Sequences(y, Gaussian(y.new_ones(3), 0.0), x.expand_as(y))


def tuned(step: torch.nn.Module, data: LorenzData, variances: list[float]) -> Filter:
    """The extended filter with this step, the true R, and the Q that does best on the validation set."""
    candidates = [ExtendedKalmanFilter(StateSpaceModel(step, 1.0, q, data.r**2)) for q in variances]
    return min(candidates, key=lambda kf: scores(kf, data.sequences("validation"))["mse_db"])


def run_case(case: str, options: Settings, folder: Path) -> list[list[object]]:
    config = load_settings(preset(case), None)
    data = LorenzData(**config["data"]["init_args"])
    test, given = test_set(case, data, options.data), config["model"]["filter"]["init_args"]
    plain = {
        "untrained twin": lorenz_filter(**given),
        "extended filter, Q tuned": tuned(TaylorStep(given.get("order", 5)), data, options.process_variances),
    }
    if case == "decimated":
        plain["extended filter with an RK4 step, Q tuned"] = tuned(RungeKuttaStep(), data, options.process_variances)
    rows = [row(case, name, [scores(kf, test)], []) for name, kf in plain.items()]
    for method, changes in options.methods.items():
        if case in options.only.get(method, [case]):
            runs = [train(preset(case), folder / f"{case}_{method}_{seed}", seed, changes) for seed in options.seeds]
            rows.append(row(case, method, [scores(kf, test) for kf, _ in runs], [seconds for _, seconds in runs]))
    return rows


def row(case: str, method: str, reports: list[dict[str, float]], seconds: list[float]) -> list[object]:
    coverage = [100 * report["coverage"] for report in reports if "coverage" in report]
    cells: list[object] = [case, method, over_seeds([report["mse_db"] for report in reports])]
    cells += [over_seeds(coverage, 0) if coverage else "", f"{max(seconds):.0f}" if seconds else ""]
    print(*cells, sep=" | ", flush=True)
    return cells


def main() -> None:
    options, folder = settings(Settings, __file__), results_folder(__file__)
    rows = [each for case in options.cases for each in run_case(case, options, folder)]
    header = ["case", "filter", "MSE, dB", "95 % intervals cover, %", "longest training, CPU s"]
    (folder / "table.md").write_text(markdown_table(header, rows) + "\n")


if __name__ == "__main__":
    main()
