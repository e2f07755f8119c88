"""The shipped ionosphere inside ``calibrate``, beside its classical dynamics, under observed and simulated TEC.

The visibilities are simulated, in one correlation from 100 to 150 MHz, by default on the stations of the observed TEC.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from experiments.common import data_folder, markdown_table, results_folder, settings
from torchkf.radio import Calibrator, Layout, Scenario, Simulation, Solutions, simulate
from torchkf.radio.learned.ionosphere import Weather, ground_plane, random_layout, simulate_tec
from torchkf.radio.solver.terms import build_terms


@dataclass
class Case:
    name: str
    snr: float
    steps: int
    observed: int | None = None  # the first step of the observed TEC
    every: int = 1  # take one in this many of its steps
    times: float = 1.0
    weather: dict[str, Any] | None = None  # of simulated TEC; with neither, the stations follow independent tracks
    array: str = ""  # how the names of the observed stations begin, or "wsrt", or "wide" for 16 out to 500 km
    solve: str = "tec"
    scenario: dict[str, Any] = field(default_factory=dict)  # further arguments of Scenario


@dataclass
class Settings:
    dynamics: list[str]
    cases: list[Case]
    burn_in: int
    checkpoint: str | None = None  # to judge in place of the shipped one
    data: str | None = None


def night(case: Case, folder: str | None) -> Simulation:
    arrays = np.load(data_folder(folder) / "radio_raw" / "lofar_dtec" / "L80898.npz")
    names, positions = list(map(str, arrays["stations"])), torch.tensor(arrays["positions"])
    options = {"interval": 10.014 * case.every, "gap_steps": 18, "seed": 1, "correlations": 1} | case.scenario
    options |= {"low_frequency": 100e6, "high_frequency": 150e6} if case.array == "wsrt" else {}
    generator = torch.Generator().manual_seed(options["seed"])
    if case.array == "wide":
        ground, plane = random_layout(16, generator), torch.linalg.svd(positions[:1]).Vh[1:]
        places = positions[0] + ground * 500e3 / ground.norm(dim=-1).max() @ plane
        layout: Layout | str = Layout(tuple(f"S{number}" for number in range(16)), places)
    elif case.array == "wsrt":
        layout = case.array
    else:
        kept = [number for number, name in enumerate(names) if name.startswith(case.array)]
        layout = Layout(tuple(names[number] for number in kept), positions[kept])
    run = simulate(Scenario(layout=layout, effects=case.solve, snr=case.snr, steps=case.steps, **options))
    observation, tec = run.observation, run.values["tec"]
    if case.observed is not None:
        order = [names.index(name) for name in observation.stations]
        tec = torch.tensor(arrays["dtec"][case.observed :: case.every][: case.steps, order]).double()
    elif case.weather is not None:
        ground = ground_plane(observation.positions)
        tec = simulate_tec(ground, observation.times, Weather(**case.weather), generator=generator)
    run.values["tec"] = case.times * (tec - tec[:, :1])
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
                share = f"{result.summary.get('learned_share', 0):.2f}"
                rows.append([case.name, dynamics, *(cell for kind in kinds for cell in kind), share])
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
