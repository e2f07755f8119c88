"""Locking, errors, coverage and robustness of the default calibration over many simulated observations."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from experiments.common import markdown_table, results_folder, settings
from torchkf._support.progress import track
from torchkf.radio import Calibration, Calibrator, Scenario, Simulation, SolutionTable
from torchkf.radio.command.dirty_image import DirtyImage

LOCKED_CLOCK = 1e-9  # a quarter of the way to the next turn's solution


@dataclass
class Settings:
    """The array, band and sky are those of Tasse 2014, section 5."""

    first_seed: int
    seeds: int
    steps: int
    image_every: int
    cases: list[str]


CASES = {
    "SNR 10": Scenario(),
    "SNR 1": Scenario(snr=1),
    "interference": Scenario(interference=0.01),
    "jump": Scenario(jumps=1, snr=1),
    "pointing": Scenario(layout="wsrt"),
    "wrong sky": Scenario(sources=10),
}


@dataclass
class Trial:
    """One run. ``errors`` are by table, and ``standardised`` by estimate and table."""

    locked: bool
    warned: bool
    steps_to_lock: float
    image_ratio: float
    errors: dict[str, Tensor]
    standardised: dict[tuple[str, str], Tensor]


def main() -> None:
    options = settings(Settings, __file__)
    seeds, rows = range(options.first_seed, options.first_seed + options.seeds), []
    for name in options.cases:
        steps = 4 if name == "wrong sky" else options.steps
        scenarios = [replace(CASES[name], seed=seed, steps=steps, correlations=2) for seed in seeds]
        rows.append(summarise(name, [run(each, name, options) for each in track(scenarios, name, total=len(seeds))]))
        header = ["case", "locked", "warned", "locked within 3 steps", "most steps", "worst image / noise", "rms error"]
        table = markdown_table([*header, "coverage, smoothed", "coverage, filtered"], rows)
        (results_folder(__file__) / "table.md").write_text(table + "\n")
    print(table)


def run(scenario: Scenario, name: str, options: Settings) -> Trial:
    simulation = Simulation(scenario)
    sky = Simulation(replace(scenario, seed=scenario.seed + 10**6)).sky if name == "wrong sky" else simulation.sky
    held = []
    with Calibrator(simulation.observation, sky, scenario.effect_names) as calibrator:
        for step in simulation:
            calibrator.feed(step)
            held.append(is_held(calibrator, simulation, step.step))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = calibrator.finish()
    warned = any("not locked" in str(warning.message) for warning in caught)
    if name == "wrong sky":
        return Trial(result.locked, warned, torch.nan, torch.nan, {}, {})
    start = simulation.jumps[0].step if simulation.jumps else 0
    steps_to_lock = max((number + 2 for number, good in enumerate(held[start:]) if not good), default=1)
    truth, errors, standardised = simulation.truth, {}, {}
    for kind in [kind for kind in ("clock", "tec", "pointing") if kind in truth]:
        for label, solutions in (("filtered", result.filtered), ("smoothed", result.solutions)):
            errors[kind], standardised[label, kind] = compare(solutions[kind], truth[kind])
    ratio = torch.nan if scenario.interference else image_ratio(result, simulation, options.image_every)
    return Trial(result.locked, warned, steps_to_lock, ratio, errors, standardised)


def is_held(calibrator: Calibrator, simulation: Simulation, step: int) -> bool:
    """From the data so far alone: the tracker says that all stations are locked, and the truth agrees."""
    now = calibrator.estimate()
    if now is None or not now.locked.all():
        return False
    if "clock" in now.values:
        return bool((now.values["clock"] - simulation.values["clock"][step]).abs().max() < LOCKED_CLOCK)
    return bool(
        ((now.values["pointing"] - simulation.values["pointing"][step]) / now.sigmas["pointing"]).abs().max() < 5
    )


def compare(table: SolutionTable, truth: SolutionTable) -> tuple[Tensor, Tensor]:
    """Clocks, and the TEC toward each source, can be known only relative to a station."""
    assert table.sigmas is not None
    true = truth.values if table.kind == "pointing" else truth.values - truth.values[:, :1]
    used = table.sigmas > 0
    return (table.values - true)[used], ((table.values - true) / table.sigmas)[used]


def image_ratio(result: Calibration, simulation: Simulation, every: int) -> float:
    """The rms of the residual image over that of the image of the noise alone, for the sum of some steps."""
    reach = float(simulation.sky.lmn(simulation.observation.phase_centre)[:, :2].abs().max())
    image = DirtyImage(width=2.4 * reach, pixels=32)
    for number in range(2, len(simulation), every):
        step = next(simulation.steps(number))
        both = torch.stack([result.residuals(step), (step.data - simulation.signal(number)).to(step.data.dtype)])
        image.add(result.equation.frame(step.uvw, step.time), both, step.weight)
    residual, noise = image.image.flatten(1).square().mean(1).sqrt().tolist()
    return residual / noise


def summarise(name: str, trials: list[Trial]) -> list[object]:
    def share(test: Callable[[Trial], bool]) -> str:
        return f"{sum(map(test, trials))}/{len(trials)}"

    def coverage(label: str) -> str:
        pooled = {kind: torch.cat([trial.standardised[label, kind] for trial in trials]) for kind in trials[0].errors}
        return ", ".join(f"{kind} {values.abs().lt(1.96).double().mean():.1%}" for kind, values in pooled.items())

    units = {"clock": (1e12, "ps"), "tec": (1e6, "µTECU"), "pointing": (206265, "arcsec")}
    pooled = {kind: torch.cat([trial.errors[kind] for trial in trials]) * units[kind][0] for kind in trials[0].errors}
    errors = ", ".join(f"{values.square().mean().sqrt():.3g} {units[kind][1]}" for kind, values in pooled.items())
    worst = max((trial.image_ratio for trial in trials), key=lambda ratio: abs(ratio - 1))
    return [
        name,
        share(lambda trial: trial.locked),
        share(lambda trial: trial.warned),
        share(lambda trial: trial.steps_to_lock <= 3),
        max(trial.steps_to_lock for trial in trials),
        f"{worst:.3f}",
        errors,
        coverage("smoothed"),
        coverage("filtered"),
    ]


if __name__ == "__main__":
    main()
