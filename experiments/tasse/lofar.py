"""Figures 2 to 5 of Tasse 2014: LOFAR clocks and a TEC screen, by the paper's filter and by our default."""

from dataclasses import dataclass

import torch
from matplotlib.figure import Figure
from torch import Tensor

from experiments.common import markdown_table, results_folder, settings
from experiments.tasse.tracks import PaperSettings, Track, default_tracks, draw_estimate, paper_track
from torchkf.radio import Clock, Frame, Scenario, Simulation, TecScreen, simulate
from torchkf.radio.command.dirty_image import DirtyImage

_FIELD = 0.16  # 9 degrees, so that the grid of sources fits
_SHOWN = ("paper", "our filter")


@dataclass
class Settings:
    """``settled`` is the step from which errors are counted, and ``pictured`` are the steps of Figure 2."""

    stations: int
    steps: int
    seed: int
    settled: int
    pictured: list[int]
    image_every: int
    paper: PaperSettings


def frame_at(simulation: Simulation, step: int) -> Frame:
    return simulation.equation.frame(simulation.uvw(step), float(simulation.observation.times[step]))


def snapshots(simulation: Simulation, tracks: dict[str, Track], step: int, pixels: int) -> Tensor:
    """Residual images (track, pixel, pixel) over all baselines, in units of the thermal noise."""
    image = DirtyImage(_FIELD, pixels)
    residuals = torch.stack([track.residuals(simulation, step) for track in tracks.values()])
    image.add(frame_at(simulation, step), residuals, next(simulation.steps(step)).weight)
    return image.image / image.thermal_noise


def figure2(simulation: Simulation, tracks: dict[str, Track], steps: list[int]) -> Figure:
    figure = Figure(figsize=(2.2 * len(steps) + 1, 4.6), layout="constrained")
    panels = figure.subplots(len(tracks), len(steps), sharex=True, sharey=True)
    for column, step in zip(panels.T, steps, strict=True):
        for axes, label, image in zip(column, tracks, snapshots(simulation, tracks, step, 80), strict=True):
            shown = axes.imshow(image, "RdBu_r", vmin=-12, vmax=12, origin="lower", extent=(4.6, -4.6, -4.6, 4.6))
            axes.set_title(f"{label}, {step * simulation.observation.interval / 60:g} min", fontsize=9)
    figure.colorbar(shown, ax=panels, label="residual / thermal noise")
    figure.supxlabel("degrees", fontsize=9)
    return figure


def figure3(simulation: Simulation, tracks: dict[str, Track], minutes: Tensor) -> Figure:
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    stations = torch.linspace(1, len(simulation.observation.stations) - 1, 4).long().tolist()
    for (above, below), station in zip(figure.subplots(2, 4, sharex=True).T, stations, strict=True):
        truth = 1e9 * simulation.values["clock"][:, station]
        for number, (label, track) in enumerate(tracks.items()):
            values, sigmas = (1e9 * series["clock"][:, station] for series in (track.values, track.sigmas))
            draw_estimate(above, minutes, values, sigmas, f"C{number}", label)
            draw_estimate(below, minutes, values - truth, sigmas, f"C{number}", label)
        above.plot(minutes, truth, "k--", linewidth=0.8, label="truth")
        above.set(title=simulation.observation.stations[station], ylim=(truth.min() - 3, truth.max() + 3))
        below.set(xlabel="minutes", ylim=(-0.12, 0.12))
        below.axhline(0, color="k", linestyle="--", linewidth=0.8)
    figure.axes[0].set_ylabel("clock (ns)")
    figure.axes[4].set_ylabel("error (ns)")
    figure.axes[0].legend(fontsize=7, frameon=False)
    return figure


def figure4(labels: list[str], minutes: Tensor, images: Tensor) -> Figure:
    figure = Figure(figsize=(7, 4.6), layout="constrained")
    above, below = figure.subplots(2, 1, sharex=True)
    for number, (label, pixels) in enumerate(zip(labels, images.flatten(-2).unbind(1), strict=True)):
        above.plot(minutes, torch.stack(pixels.aminmax(dim=-1), -1), color=f"C{number}", linewidth=1)
        below.semilogy(minutes, pixels.std(-1), linewidth=1, label=label)
    below.axhline(1, color="k", linestyle=":", label="thermal noise")
    above.set(ylabel="extremes / thermal", yscale="symlog")
    below.set(ylabel="rms / thermal", xlabel="minutes")
    below.legend(fontsize=8, frameon=False)
    return figure


def figure5(simulation: Simulation, tracks: dict[str, Track], steps: list[int]) -> Figure:
    figure, screen = Figure(figsize=(10, 5.8), layout="constrained"), TecScreen()
    columns = {"truth": simulation.values["screen"]} | {
        label: track.values["screen"] for label, track in tracks.items()
    }
    panels = figure.subplots(len(steps), len(columns), sharex=True, sharey=True)
    for row, step in zip(panels, steps, strict=True):
        frame = frame_at(simulation, step)
        points = screen.pierce_points(frame)[0].flatten(0, 1)
        east, north = (torch.linspace(axis.min() - 3e3, axis.max() + 3e3, 60).double() for axis in points.T)
        grid = torch.stack(torch.meshgrid(east, north, indexing="xy"), -1)
        for axes, (label, coefficients) in zip(row, columns.items(), strict=True):
            shown = axes.pcolormesh(
                east / 1e3,
                north / 1e3,
                screen.polynomials(frame, grid) @ coefficients[step],
                cmap="RdBu_r",
                vmin=-0.15,
                vmax=0.15,
            )
            axes.plot(*(points / 1e3).T, "ko", markersize=1.5, markerfacecolor="none", markeredgewidth=0.3)
            axes.set_title(f"{label}, {step * simulation.observation.interval / 60:g} min", fontsize=9)
    figure.colorbar(shown, ax=panels, label="vertical TEC (TECU)")
    figure.supxlabel("east (km)", fontsize=9)
    figure.supylabel("north (km)", fontsize=9)
    return figure


def summary(simulation: Simulation, track: Track, settled: int) -> list[object]:
    """The steps to lock, and the errors from ``settled`` on."""
    clocks = 1e9 * (track.values["clock"] - simulation.values["clock"])[:, 1:]
    errors = track.values["screen"] - simulation.values["screen"]
    tec = torch.stack(
        [TecScreen().tec(errors[step], frame_at(simulation, step)) for step in range(settled, len(errors))]
    )
    return [
        track.steps_to_lock(simulation),
        float(clocks[settled:].square().mean().sqrt()),
        1e3 * float((tec[:, 1:] - tec[:, :1]).square().mean().sqrt()),
        f"{100 * track.coverage(simulation, 'clock', settled):.0f} %",
    ]


def main() -> None:
    options, folder = settings(Settings, __file__), results_folder(__file__)
    scenario = Scenario(stations=options.stations, steps=options.steps, seed=options.seed)
    simulation = simulate(scenario)
    terms = [Clock(sigma=scenario.clock_sigma), TecScreen(sigma=scenario.screen_sigma)]
    tracks = default_tracks(simulation)
    tracks = {"paper": paper_track(simulation, terms, options.paper)} | tracks
    minutes = (simulation.observation.times - simulation.observation.times[0]) / 60
    imaged = torch.arange(0, options.steps, options.image_every)
    images = torch.stack([snapshots(simulation, tracks, step, 48) for step in imaged.tolist()])
    shown = {label: tracks[label] for label in _SHOWN}
    figures = {
        2: figure2(simulation, shown, options.pictured),
        3: figure3(simulation, shown, minutes),
        4: figure4(list(tracks), minutes[imaged], images),
        5: figure5(simulation, shown, [0, options.steps - 1]),
    }
    for number, figure in figures.items():
        figure.savefig(folder / f"figure{number}.png", dpi=85)
    levels = images[imaged >= options.settled].square().mean((0, 2, 3)).sqrt().tolist()
    rows = [
        [label, *summary(simulation, track, options.settled), level]
        for (label, track), level in zip(tracks.items(), levels, strict=True)
    ]
    header = ["", "steps to lock", "clock error, ns", "TEC error, mTECU", "clocks in 95 % band", "image rms / thermal"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
