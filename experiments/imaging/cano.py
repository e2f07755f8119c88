"""Figures 1 and 2 of Cano et al. (2024): the filter's errors beside the ideal bound, and its images."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from experiments.common import markdown_table, results_folder, settings
from experiments.imaging.scenes import decibels, quarter_turn, run_from_first_matrix, spiral, turning, vla_steering
from torchkf import StateSpaceModel
from torchkf.imaging import CovarianceObservation, beamformer_image, ideal_variances, simulate_covariances

_LAPLACE = 1.5
_FILTERS: dict[str, dict[str, Any]] = {
    "paper": {"kurtosis": _LAPLACE},
    "kurtosis ignored": {},
    "covariance projection": {"kurtosis": _LAPLACE, "projection": "covariance"},
}
_SHOWN_STEPS = (0, 1, 5, 30)


@dataclass
class Settings:
    """``cases`` gives, for each number of samples, the steps that each filter runs. ``pitch`` is in beams."""

    cases: dict[int, dict[str, int]]
    runs: int = 100
    side: int = 22
    pitch: float = 4.0
    sources: int = 12
    brightest: float = 1.5
    seed: int = 0
    data: str | None = None


def study(config: Settings, samples: int, steps: dict[str, int]) -> dict[str, Any]:
    """The bound, each filter's achieved and predicted errors, and the first run's images."""
    steering, turn = vla_steering(config.data, config.side, config.pitch), quarter_turn(config.side)
    truth = turning(spiral(config.side, config.sources, config.brightest), max(steps.values()))
    generator = torch.Generator().manual_seed(config.seed + samples)
    y = simulate_covariances(
        steering, truth.expand(config.runs, -1, -1), samples, signals="laplace", generator=generator
    )
    ideal = StateSpaceModel(turn, CovarianceObservation(steering, 1.0, samples, kurtosis=_LAPLACE), 0.0)
    result: dict[str, Any] = {"bound": ideal_variances(ideal, truth).sum(-1), "errors": {}}
    for name, count in steps.items():
        # Single precision changes these errors by less than 0.001 dB, and nearly halves the time.
        observation = CovarianceObservation(steering.cfloat(), 1.0, samples, **_FILTERS[name])
        run = run_from_first_matrix(StateSpaceModel(turn.float(), observation, 0.0), y[:, :count].cfloat(), batch=2)
        result["errors"][name] = (run.achieved(truth[:count]), run.predicted)
        if name == "paper":
            beamformed = beamformer_image(y[0, 0] - torch.eye(len(steering)), steering)
            result["images"] = [beamformed, *(run.mean[0, k] for k in _SHOWN_STEPS if k < count)]
            result["truths"] = [truth[0], *(truth[k] for k in _SHOWN_STEPS if k < count)]
    return result


def draw_errors(path: Path, results: dict[int, dict[str, Any]]) -> None:
    """Figure 1, and under it the same curves over the bound."""
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    columns = figure.subplots(2, len(results), sharex="col", squeeze=False).T
    for (top, bottom), (samples, result) in zip(columns, results.items(), strict=True):
        bound, (achieved, predicted) = result["bound"], result["errors"]["paper"]
        top.plot(decibels(bound), "ko", ms=4, mfc="none", label="bound")
        top.plot(decibels(predicted), "s", color="hotpink", ms=3, label="predicted")
        top.plot(decibels(achieved), "bx", ms=4, label="achieved")
        top.set(title=f"N = {samples:,}", ylabel="mean squared error (dB)")
        bottom.axhspan(-0.5, 0.5, color="0.9")
        for name, errors in result["errors"].items():
            colour = f"C{list(_FILTERS).index(name)}"
            for error, style, kind in zip(errors, ("-", "--"), ("achieved", "predicted"), strict=True):
                bottom.plot(decibels(error / bound[: len(error)]), style, color=colour, label=f"{name}, {kind}")
        bottom.set(xlabel="step", ylabel="over the bound (dB)", ylim=(-4, 4))
        top.legend(fontsize=8)
        bottom.legend(fontsize=7)
    figure.savefig(path, dpi=80)


def draw_images(path: Path, results: dict[int, dict[str, Any]], side: int) -> None:
    """Figure 2, on a square-root scale."""
    truths: list[Tensor] = next(iter(results.values()))["truths"]
    rows = {"actual": truths} | {f"N = {samples:,}": result["images"] for samples, result in results.items()}
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    titles = ["beamformer", *(f"k = {k}" for k in _SHOWN_STEPS)]
    for line, (name, images) in zip(figure.subplots(len(rows), len(titles)), rows.items(), strict=True):
        line[0].set_ylabel(name)
        for axes, title, image in zip(line, titles, images, strict=False):
            axes.imshow(
                image.clamp(min=0).sqrt().reshape(side, side), cmap="magma", vmin=0, vmax=truths[0].max().sqrt()
            )
            axes.set(xticks=[], yticks=[], title=title if name == "actual" else "")
    figure.savefig(path, dpi=70)


def main() -> None:
    config, folder = settings(Settings, __file__), results_folder(__file__)
    results = {samples: study(config, samples, steps) for samples, steps in config.cases.items()}
    torch.save(results, folder / "curves.pt")
    rows = []
    for samples, result in results.items():
        for name, errors in result["errors"].items():
            last = len(errors[0]) - 1
            excess = torch.stack([decibels(error / result["bound"][: last + 1]) for error in errors])
            settled = int((excess.abs() > 0.5).any(0).nonzero().max()) + 1
            bound = float(decibels(result["bound"][last]))
            rows.append([samples, name, last, bound, *excess[:, -1].tolist(), settled if settled <= last else "never"])
    header = ["N", "filter", "step", "bound (dB)", "achieved over it", "predicted over it", "both within 0.5 dB from"]
    print(markdown_table(header, rows))
    draw_errors(folder / "errors.png", results)
    draw_images(folder / "images.png", results, config.side)


if __name__ == "__main__":
    main()
