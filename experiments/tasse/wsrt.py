"""Figure 6 of Tasse 2014: Westerbork pointing errors, by the paper's filter and by our default."""

import math
from dataclasses import dataclass

import torch
from matplotlib.figure import Figure

from experiments.common import markdown_table, results_folder, settings
from experiments.tasse.tracks import PaperSettings, Track, default_tracks, draw_estimate, paper_track
from torchkf.radio import Pointing, Scenario, Simulation, simulate

_ARCMINUTE = math.radians(1 / 60)


@dataclass
class Settings:
    """``settled`` is the step from which errors are counted."""

    steps: int
    seed: int
    settled: int
    paper: PaperSettings


def figure6(simulation: Simulation, tracks: dict[str, Track]) -> Figure:
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    minutes = (simulation.observation.times - simulation.observation.times[0]) / 60
    for column, dish in zip(figure.subplots(2, 4, sharex=True).T, (0, 4, 9, 13), strict=True):
        for axis, axes in enumerate(column):
            truth = simulation.values["pointing"][:, dish, axis] / _ARCMINUTE
            for number, (label, track) in enumerate(tracks.items()):
                values, sigmas = (part["pointing"][:, dish, axis] / _ARCMINUTE for part in (track.values, track.sigmas))
                draw_estimate(axes, minutes, values, sigmas, f"C{number}", label)
            axes.plot(minutes, truth, "k--", linewidth=0.8, label="truth")
            axes.set_ylim(truth.min() - 0.8, truth.max() + 0.8)
            axes.set_title(f"{simulation.observation.stations[dish]}, {'lm'[axis]}", fontsize=9)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.supxlabel("minutes", fontsize=9)
    figure.supylabel("pointing offset (arcmin)", fontsize=9)
    return figure


def summary(simulation: Simulation, track: Track, settled: int) -> list[object]:
    error = (track.values["pointing"] - simulation.values["pointing"])[settled:] * 60 / _ARCMINUTE
    residuals = torch.stack([track.residuals(simulation, step) for step in range(settled, len(simulation), 5)])
    return [
        float(error.square().mean().sqrt()),
        f"{100 * track.coverage(simulation, 'pointing', settled):.0f} %",
        f"{residuals[..., ::3].abs().square().mean().sqrt() / simulation.noise:.3f}",
    ]


def main() -> None:
    options = settings(Settings, __file__)
    scenario = Scenario(layout="wsrt", steps=options.steps, seed=options.seed)
    simulation = simulate(scenario)
    paper = paper_track(simulation, [Pointing(sigma=scenario.pointing_sigma)], options.paper)
    tracks = {"paper": paper} | default_tracks(simulation)
    shown = {label: tracks[label] for label in ("paper", "our smoother")}
    figure6(simulation, shown).savefig(results_folder(__file__) / "figure6.png", dpi=85)
    rows = [[label, *summary(simulation, track, options.settled)] for label, track in tracks.items()]
    print(markdown_table(["", "error, arcsec", "in 95 % band", "residual / thermal"], rows))


if __name__ == "__main__":
    main()
