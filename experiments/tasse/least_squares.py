"""Filter and smoother against per-interval least squares on the same model, from SNR 0.1 to 10.

Least squares gets every advantage: it starts at the truth, so it never has to lock on, and its interval is
chosen with hindsight in each run, separately for the clocks and for the TEC.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import median

import torch
from matplotlib.figure import Figure
from torch import Tensor

from experiments.common import markdown_table, results_folder, settings
from experiments.tasse.intervals import IntervalFit
from torchkf._support.outputs import write_json
from torchkf.radio import Observation, Scenario, Visibilities, calibrate, simulate

METHODS = ("least squares", "filter", "smoother")


@dataclass
class Settings:
    """``runs`` gives the number of seeds at each of ``snrs``."""

    models: list[str]
    snrs: list[float]
    runs: list[int]
    first_seed: int
    stations: int
    steps: int
    intervals: list[int]
    iterations: int


@dataclass
class Stored:
    """A simulation's steps, computed once."""

    observation: Observation
    visibilities: list[Visibilities]

    def steps(self, start: int = 0, stop: int | None = None) -> Iterator[Visibilities]:
        return iter(self.visibilities[start:stop])


def least_squares(fit: IntervalFit, options: Settings) -> tuple[Tensor, list[int]]:
    """Mean square errors (2,) at the best intervals, which one Gauss-Newton step from the truth picks out."""
    at_truth = fit.normal_equations(fit.truth)
    trials = torch.stack([fit.errors(fit.solve(*at_truth, interval)) for interval in options.intervals])
    best = [options.intervals[index] for index in trials.argmin(0).tolist()]
    errors = {}
    for interval in set(best):
        parameters = fit.solve(*at_truth, interval)
        for _ in range(options.iterations - 1):
            parameters = fit.solve(*fit.normal_equations(parameters), interval)
        errors[interval] = fit.errors(parameters)
    return torch.stack([errors[interval][place] for place, interval in enumerate(best)]), best


def run(model: str, snr: float, seed: int, options: Settings) -> dict:
    scenario = Scenario(
        stations=options.stations, steps=options.steps, effects=model, snr=snr, seed=seed, correlations=2
    )
    simulation = simulate(scenario)
    source = Stored(simulation.observation, list(simulation))
    fit = IntervalFit(simulation, source.visibilities)
    baseline, intervals = least_squares(fit, options)
    with warnings.catch_warnings(action="ignore"):
        result = calibrate(source, simulation.sky, model, quiet=True)
    tables = [{name: found[name].values for name in model.split(",")} for found in (result.filtered, result.solutions)]
    errors = torch.stack([baseline, *(fit.errors(fit.pack(values)) for values in tables)])
    return {
        "model": model,
        "snr": snr,
        "seed": seed,
        "locked": result.locked,
        "intervals": intervals,
        "errors": errors.tolist(),
    }


def rms(runs: list[dict]) -> Tensor:
    """(method, clock or TEC). The filter and smoother count only where they said that they had locked."""
    errors = torch.tensor([each["errors"] for each in runs])
    locked = errors[[each["locked"] for each in runs]]
    return torch.cat([errors[:, :1].mean(0), locked[:, 1:].mean(0)]).sqrt()


def table(groups: dict[tuple[str, float], list[dict]]) -> str:
    rows = []
    for (model, snr), runs in groups.items():
        row: list[object] = [model, snr, f"{sum(each['locked'] for each in runs)}/{len(runs)}"]
        for place, scale in enumerate((1, 1e3)):
            baseline, filtered, smoothed = (scale * rms(runs)[:, place]).tolist()
            interval = median(each["intervals"][place] for each in runs)
            row += [f"{baseline:.3g} ({interval:g})", filtered, smoothed, f"{smoothed / baseline:.2f}"]
        rows.append(row)
    columns = [
        name
        for label in ("clock, ns", "TEC, mTECU")
        for name in (f"{label}: least squares (steps)", *METHODS[1:], "ratio")
    ]
    return markdown_table(["model", "SNR", "locked", *columns], rows)


def draw(groups: dict[tuple[str, float], list[dict]], options: Settings) -> Figure:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for place, (axes, label) in enumerate(zip(figure.subplots(1, 2), ("clock (ns)", "TEC (TECU)"), strict=True)):
        for model, style in zip(options.models, ("o-", "s--"), strict=False):
            errors = torch.stack([rms(groups[model, snr])[:, place] for snr in options.snrs])
            for number, method in enumerate(METHODS):
                axes.loglog(
                    options.snrs, errors[:, number], style, color=f"C{number}", markersize=4, label=f"{method}, {model}"
                )
        axes.set(xlabel="SNR of a visibility", ylabel=f"rms error in {label}")
    figure.axes[0].legend(fontsize=7, frameon=False)
    return figure


def main() -> None:
    options, folder = settings(Settings, __file__), results_folder(__file__)
    groups = {}
    for model in options.models:
        for snr, count in zip(options.snrs, options.runs, strict=True):
            groups[model, snr] = [run(model, snr, options.first_seed + number, options) for number in range(count)]
            print(table({(model, snr): groups[model, snr]}).splitlines()[-1], flush=True)
    write_json(folder / "runs.json", [each for runs in groups.values() for each in runs], overwrite=True)
    (folder / "table.md").write_text(table(groups) + "\n")
    draw(groups, options).savefig(folder / "least_squares.png", dpi=90)
    print(table(groups))


if __name__ == "__main__":
    main()
