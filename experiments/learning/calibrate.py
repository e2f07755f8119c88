"""The learned ionosphere inside ``calibrate``, on simulated visibilities, beside calibrate's own fitted dynamics."""

import math
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from experiments.common import markdown_table, results_folder, settings
from experiments.learning.ionosphere import ground_plane, trained_filters
from experiments.trained import over_seeds
from torchkf.radio import Calibrator, Scenario, Solutions, simulate
from torchkf.radio.learned.ionosphere import simulate_tec
from torchkf.radio.solver.terms import build_terms


@dataclass
class Case:
    name: str
    snr: float
    nights: int
    solve: str = "tec"
    gaps: int = 0
    gap_steps: int = 30


@dataclass
class Settings:
    seeds: list[int]
    cases: list[Case]
    steps: int
    burn_in: int
    first_night: int


def errors(solutions: Solutions, truth: Tensor, burn_in: int) -> Tensor:
    """Of the solved TEC relative to the reference station: the sum of squares, how many are covered, and the count."""
    table = solutions["tec"]
    assert table.sigmas is not None
    values, sigmas, valid = (each.reshape(truth.shape)[burn_in:] for each in (table.values, table.sigmas, table.valid))
    reference = int(values.abs().nan_to_num(math.inf).sum(0).argmin())
    valid = valid & (torch.arange(truth.shape[1]) != reference)
    error = (values - (truth - truth[:, reference, None])[burn_in:])[valid]
    return torch.stack([error.square().sum(), (error.abs() < 1.96 * sigmas[valid]).sum(), valid.sum()])


def one_night(case: Case, seed: int, checkpoints: list[Path], options: Settings) -> Tensor:
    """`errors` (method, filtered or smoothed, 3). All methods share one pass over the visibilities."""
    faults = {"gaps": case.gaps, "gap_steps": case.gap_steps}
    scenario = Scenario(effects=case.solve, snr=case.snr, steps=options.steps, correlations=1, seed=seed, **faults)
    night = simulate(scenario)
    observation = night.observation
    tec = simulate_tec(
        ground_plane(observation.positions), observation.times, generator=torch.Generator().manual_seed(seed)
    )
    night.values["tec"] = tec - tec[:, :1]
    with Calibrator(observation, night.sky, build_terms(case.solve)) as calibrator:
        for step in night.steps():
            calibrator.feed(step)
        results = [calibrator.finish(dynamics=dynamics, quiet=True) for dynamics in ("random-walk", "trend")]
        results += [calibrator.finish(checkpoint=path, quiet=True) for path in checkpoints]
    return torch.stack(
        [torch.stack([errors(each, tec, options.burn_in) for each in (r.filtered, r.solutions)]) for r in results]
    )


def main() -> None:
    options = settings(Settings, __file__)
    checkpoints, rows = list(trained_filters(options.seeds)), []
    for case in options.cases:
        nights = range(options.first_night, options.first_night + case.nights)
        squares, covered, count = sum(one_night(case, seed, checkpoints, options) for seed in nights).unbind(-1)
        decibels, coverage = 10 * (1e6 * squares / count).log10(), 100 * covered / count
        for name, part in (("random walk", slice(0, 1)), ("trend", slice(1, 2)), ("learned", slice(2, None))):
            cells = [over_seeds(each[part, kind].tolist(), 1) for kind in (0, 1) for each in (decibels, coverage)]
            rows.append([case.name, name, *cells])
            print(*rows[-1], sep=" | ", flush=True)
    header = ["case", "dynamics", "filtered MSE, dB mTECU^2", "covered, %", "smoothed MSE", "covered, %"]
    (results_folder(__file__) / "table.md").write_text(markdown_table(header, rows) + "\n")


if __name__ == "__main__":
    main()
