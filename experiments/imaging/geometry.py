"""Errors of position and of direction (Robert-Dautun 2022, part IV), and their correction (part V)."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from experiments.common import markdown_table, results_folder, settings
from experiments.imaging.grid_array import WAVELENGTH, GridArray, Scene, spread_prior
from torchkf import ExtendedKalmanFilter
from torchkf.imaging import VisibilityObservation, smooth_jointly
from torchkf.imaging.papers.visibility_model import image_distances


@dataclass
class Settings:
    """Standard deviations of each kind of error, in metres or direction cosines, and those that are corrected.

    Correcting directions triples the state, so only the first ``direction_runs`` runs are used for it.
    """

    errors: dict[str, list[float]]
    corrected: dict[str, list[float]]
    scene: Scene = field(default_factory=Scene)
    iterations: int = 3
    direction_runs: int = 10


def wrong_geometry(array: GridArray, kind: str, sigma: float) -> dict[str, Any]:
    """What the filter is told, drawn anew for each run."""
    runs, geometry = array.scene.runs, {"positions": array.positions, "directions": array.directions}
    if kind == "position":
        return geometry | {"positions": array.positions + sigma / WAVELENGTH * array.normal(runs, 36, 2)}
    offsets = sigma * array.normal(runs, *array.directions.shape)
    if kind == "one direction":
        offsets[:, torch.arange(offsets.shape[1]) != array.reference.argmax()] = 0
    elif kind == "one antenna":
        geometry["affected"] = torch.arange(36) == 0
    elif kind != "all directions":
        raise SystemExit(f"unknown kind of error '{kind}'")
    return geometry | {"direction_offsets": offsets}


def estimates(array: GridArray, geometry: dict[str, Any], *, runs: int | None = None, iterations: int = 1) -> Tensor:
    """The filter's and the smoother's images (2, run, step, pixel), with all the runs in one batch."""
    geometry = {key: value[:runs] if getattr(value, "ndim", 0) == 3 else value for key, value in geometry.items()}
    observation = VisibilityObservation(receiver_noise=array.noise, samples=array.scene.samples, **geometry)
    model, prior = array.model(observation), observation.prior(spread_prior(array.reference))
    y = list(array.visibilities[:runs].unbind(1))
    filtered = [update.belief.mean for update in ExtendedKalmanFilter(model, iterations=iterations).steps(y, prior)]
    smoothed = smooth_jointly(model, y, prior, passes=2 * iterations - 1).mean
    return torch.stack([torch.stack(filtered, 1), smoothed])[..., : len(array.reference)]


def distance(images: Tensor, truth: Tensor) -> Tensor:
    """d1 (2, run), averaged over the steps."""
    return image_distances(images, truth[: images.shape[1]])[0].mean(-1)


def draw(
    path: Path, curves: dict[str, dict[float, Tensor]], fixed: dict[str, dict[float, Tensor]], ideal: Tensor
) -> None:
    """The report's Figure 3, and the figures that its empty sections lack."""
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    panels = figure.subplots(1, len(curves), sharey=True, squeeze=False)[0]
    for axes, (kind, curve) in zip(panels, curves.items(), strict=True):
        for index, name in enumerate(("filter", "smoother")):
            values, colour = torch.stack(list(curve.values()))[:, index], f"C{index}"
            axes.errorbar(list(curve), values.mean(-1), values.std(-1), color=colour, label=name)
            axes.axhline(float(ideal[index].mean()), color=colour, ls=":", label=f"{name}, true geometry")
            mended = [float(value[index].mean()) for value in fixed[kind].values()]
            axes.plot(list(fixed[kind]), mended, "o", color=colour, label=f"{name}, corrected")
        unit = "m" if kind == "position" else "direction cosine"
        axes.set(title=kind, xscale="log", yscale="log", xlabel=f"error ({unit})")
    panels[0].set_ylabel("d1 to the true image")
    panels[-1].legend(fontsize=7)
    figure.savefig(path, dpi=85)


def main() -> None:
    config = settings(Settings, __file__)
    array = GridArray(config.scene)
    exact = estimates(array, {"positions": array.positions, "directions": array.directions})
    ideal = distance(exact, array.images)
    rows, corrections = [["none", 0, *ideal.mean(-1).tolist(), 0, 0]], []
    curves: dict[str, dict[float, Tensor]] = {kind: {} for kind in config.errors}
    fixed: dict[str, dict[float, Tensor]] = {kind: {} for kind in config.errors}
    for kind, sigmas in config.errors.items():
        for sigma in sigmas:
            geometry = wrong_geometry(array, kind, sigma)
            images = estimates(array, geometry)
            wrong = curves[kind][sigma] = distance(images, array.images)
            additional = [float(value.mean()) for value in image_distances(images[0], exact[0])]
            rows.append([kind, sigma, *wrong.mean(-1).tolist(), *additional])
            if sigma in config.corrected.get(kind, []):
                prior = {"position_sigma": sigma / WAVELENGTH} if kind == "position" else {"direction_sigma": sigma}
                runs = config.scene.runs if kind == "position" else min(config.direction_runs, config.scene.runs)
                images = estimates(array, geometry | prior, runs=runs, iterations=config.iterations)
                left = fixed[kind][sigma] = distance(images, array.images)
                removed = 100 * (wrong[:, :runs] - left).mean(-1) / (wrong - ideal)[:, :runs].mean(-1)
                corrections.append(
                    [kind, sigma, runs, *left.mean(-1).tolist(), *(f"{share:.1f} %" for share in removed)]
                )
    print(markdown_table(["error", "sigma", "filter d1", "smoother d1", "additional d1", "additional d2"], rows))
    print(
        markdown_table(
            ["corrected", "sigma", "runs", "filter d1", "smoother d1", "removed, filter", "smoother"], corrections
        )
    )
    draw(results_folder(__file__) / "errors.png", curves, fixed, ideal)


if __name__ == "__main__":
    main()
