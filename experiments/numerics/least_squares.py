"""Correct digits of recursive least squares on NIST's reference sets, beside a batch QR."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchkf
from experiments.common import data_folder, markdown_table, settings

SETS = ("Longley", *[f"Wampler{i}" for i in range(1, 6)])


@dataclass
class Settings:
    data: str | None = None


def read_set(path: Path) -> tuple[Tensor, Tensor, Tensor]:
    """The design matrix, the data, and the certified (coefficient, standard deviation) pairs."""
    text = path.read_text()
    certified = torch.tensor(np.array(re.findall(r"^\s+B\d\s+(\S+)\s+(\S+)\s*$", text, re.MULTILINE), dtype=float))
    data = torch.tensor(np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]))
    b, x = data[:, 0], data[:, 1:]
    return torch.cat([x[:, :1] ** 0, x], 1) if x.shape[1] > 1 else x ** torch.arange(len(certified)), b, certified


def row_by_row(A: Tensor, b: Tensor) -> torchkf.LeastSquaresFit:
    rls = torchkf.RecursiveLeastSquares(A.shape[1])
    fit = rls(A[:0], b[:0])
    for row, value in zip(A, b, strict=True):
        fit = rls.update(fit, row, value)
    return fit


def batch_qr(A: Tensor, b: Tensor) -> Tensor:
    Q, R = torch.linalg.qr(A)
    return torch.linalg.solve_triangular(R, Q.T @ b[:, None], upper=True)[:, 0]


def digits(estimate: Tensor, truth: Tensor) -> float:
    """Of the worst coefficient, up to the 15 that are certified."""
    return min(-((estimate - truth) / truth).abs().max().log10().item(), 15.0)


def main() -> None:
    folder = data_folder(settings(Settings, __file__).data) / "nist_strd"
    sets = [read_set(folder / f"{name}.dat") for name in SETS]
    solvers = {"torchkf": lambda A, b: row_by_row(A, b).mean, "batch QR": batch_qr}
    rows = [
        [name, *[f"{digits(solve(A, b), true[:, 0]):.1f}" for A, b, true in sets]] for name, solve in solvers.items()
    ]
    print(markdown_table(["", *SETS], rows))


if __name__ == "__main__":
    main()
