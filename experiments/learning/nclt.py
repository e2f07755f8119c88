"""The preset nclt on the three observed test runs, beside its untrained twin and the last satellite fix."""

from dataclasses import dataclass
from statistics import mean

import torch
from torch import Tensor

from experiments.common import data_folder, markdown_table, results_folder, settings
from experiments.trained import train
from torchkf import Filter
from torchkf.learn import FilterModule, NcltData, Sequences, odometry_filter


@dataclass
class Settings:
    seeds: list[int]
    data: str | None = None


@torch.no_grad()
def judged(kf: Filter, test: Sequences) -> list[str]:
    module = FilterModule(kf, loss="state_likelihood")
    runs = [module(test.select(torch.tensor([index]))) for index in range(len(test.y))]
    errors = [float(run.run_error) for run in runs]
    coverage = sum(run.covered for run in runs) / sum(run.known for run in runs)
    each = ", ".join(f"{100 * run.covered / run.known:.1f}" for run in runs)
    return [*(f"{error:.2f}" for error in [*errors, mean(errors)]), f"{100 * coverage:.1f} ({each})"]


def last_fix(test: Sequences) -> list[str]:
    assert test.x is not None
    known: Tensor = torch.cat([test.prior.mean[:, None, :2], test.y], 1)
    latest = (torch.arange(known.shape[1])[:, None] * known.isfinite()).cummax(1).values
    errors = (known.gather(1, latest)[:, 1:] - test.x[..., :2]).square().nanmean((1, 2)).sqrt().tolist()
    return [*(f"{error:.2f}" for error in [*errors, mean(errors)]), ""]


def main() -> None:
    options, folder = settings(Settings, __file__), results_folder(__file__)
    path = data_folder(options.data) / "nclt_fusion"
    test = NcltData(str(path)).sequences("test")
    rows = [["the last fix", *last_fix(test)], ["untrained", *judged(odometry_filter(), test)]]
    for seed in options.seeds:
        kf, seconds = train("nclt", folder / f"seed_{seed}", seed, {"data.path": path})
        rows.append([f"trained, seed {seed}, {seconds:.0f} CPU s", *judged(kf, test)])
    names = [file.stem.removeprefix("test_") for file in sorted(path.glob("test_*.npz"))]
    table = markdown_table(["filter", *names, "mean rms, m", "95 % intervals cover, %"], rows)
    (folder / "table.md").write_text(table + "\n")
    print(table)


if __name__ == "__main__":
    main()
