"""The shipped ionosphere inside ``calibrate``, beside its classical dynamics, with observed TEC as the truth.

The visibilities are simulated: 30 sub-bands from 100 to 150 MHz and one correlation, on the stations of the TEC.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from experiments.common import data_folder, markdown_table, results_folder, settings
from torchkf.radio import Calibrator, Layout, Scenario, Simulation, Solutions, simulate
from torchkf.radio.solver.terms import build_terms


@dataclass
class Case:
    name: str
    snr: float
    steps: int
    observed: int | None = None  # the first step of the observed TEC; without it, the simulator's own tracks
    times: float = 1.0
    solve: str = "tec"
    gaps: int = 0


@dataclass
class Settings:
    dynamics: list[str]
    cases: list[Case]
    burn_in: int
    checkpoint: str | None = None  # to judge in place of the shipped one
    data: str | None = None


def night(case: Case, folder: str | None) -> Simulation:
    arrays = np.load(data_folder(folder) / "radio_raw" / "lofar_dtec" / "L80898.npz")
    layout = Layout(tuple(map(str, arrays["stations"])), torch.tensor(arrays["positions"]))
    options = {"steps": case.steps, "interval": 10.014, "gaps": case.gaps, "gap_steps": 18, "seed": 1}
    run = simulate(Scenario(layout=layout, effects=case.solve, snr=case.snr, correlations=1, **options))
    if case.observed is not None:
        order = [layout.names.index(name) for name in run.observation.stations]
        tec = case.times * torch.tensor(arrays["dtec"][case.observed :][: case.steps, order]).double()
        run.values["tec"] = tec - tec[:, :1]
    return run


def judged(solutions: Solutions, truth: Tensor, burn_in: int) -> list[str]:
    """Of the TEC relative to the reference station: the mean square error in dB of mTECU^2, and the coverage."""
    table = solutions["tec"]
    assert table.sigmas is not None
    values, sigmas, valid = (each.reshape(truth.shape)[burn_in:] for each in (table.values, table.sigmas, table.valid))
    reference = int(values.abs().nan_to_num(math.inf).sum(0).argmin())
    valid = valid & (torch.arange(truth.shape[1]) != reference)
    error = (values - (truth - truth[:, reference, None])[burn_in:])[valid]
    covered = (error.abs() < 1.96 * sigmas[valid]).double().mean()
    return [f"{10 * math.log10(1e6 * error.square().mean()):.2f}", f"{100 * covered:.1f}"]


def main() -> None:
    options, rows = settings(Settings, __file__), []
    for case in options.cases:
        run = night(case, options.data)
        with Calibrator(run.observation, run.sky, build_terms(case.solve)) as calibrator:
            for step in run.steps():
                calibrator.feed(step)
            for dynamics in options.dynamics:
                own = dynamics == "learned" and options.checkpoint
                result = calibrator.finish(quiet=True, **{"checkpoint": own} if own else {"dynamics": dynamics})
                kinds = (
                    judged(each, run.values["tec"], options.burn_in) for each in (result.filtered, result.solutions)
                )
                share = result.summary.get("learned_share")
                rows.append([case.name, dynamics, *(cell for kind in kinds for cell in kind), share or ""])
                print(*rows[-1], sep=" | ", flush=True)
    header = [
        "case",
        "dynamics",
        "filtered MSE, dB mTECU^2",
        "covered, %",
        "smoothed MSE",
        "covered, %",
        "learned share",
    ]
    (results_folder(__file__) / "table.md").write_text(markdown_table(header, rows) + "\n")


if __name__ == "__main__":
    main()
