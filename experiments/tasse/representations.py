"""Figure 1 of Tasse 2014: how well three sigma points describe each representation of one baseline."""

import math
from dataclasses import dataclass

import torch
from matplotlib.figure import Figure
from torch import Tensor

from experiments.common import markdown_table, results_folder, settings
from torchkf.filters.linearisation import SigmaPoints
from torchkf.radio.paper.representations import REPRESENTATIONS, ImageRealPart


@dataclass
class Settings:
    """``radius`` is how many standard deviations out the sigma points lie."""

    low_frequency: float
    high_frequency: float
    channels: int
    clock_sigma: float
    snr: float
    radius: float
    draws: int
    seed: int


def main() -> None:
    options = settings(Settings, __file__)
    frequencies = torch.linspace(options.low_frequency, options.high_frequency, options.channels, dtype=torch.float64)
    precision = torch.full_like(frequencies, 2 * options.snr**2)
    rule = SigmaPoints(alpha=options.radius, beta=2.0, kappa=0.0)
    points = rule.offsets(frequencies.new_tensor([[options.clock_sigma]]))[0][0]
    generator = torch.Generator().manual_seed(options.seed)
    draws = options.clock_sigma * torch.randn(options.draws, generator=generator, dtype=torch.float64)

    def visibilities(clocks: Tensor) -> Tensor:
        return torch.exp(2j * math.pi * clocks[:, None] * frequencies)

    figure, rows = Figure(figsize=(9, 5.5), layout="constrained"), []
    for axes, name in zip(figure.subplots(2, 2).flat, ("real", "phase", "image-real", "image-amplitude"), strict=True):
        represent = REPRESENTATIONS[name](frequencies)
        sampled, sigma_points = (represent.mean(visibilities(clocks), precision) for clocks in (draws, points))
        mean, spread = sampled.mean(0), sampled.std(0)
        estimate, factor = rule.moments(sigma_points, complex_state=False)
        estimated_spread = factor.norm(dim=-1)
        rows.append(
            [name, *(float(error.norm() / spread.norm()) for error in (estimate - mean, estimated_spread - spread))]
        )
        imaged = isinstance(represent, ImageRealPart)
        x = represent.delays * 1e9 if isinstance(represent, ImageRealPart) else frequencies / 1e6
        noise = represent.precision(visibilities(points)[0], precision).rsqrt()
        axes.fill_between(x, -spread, spread, color="0.8", label="true spread")
        axes.plot(x, (sigma_points - mean).T, "k:", linewidth=0.8, label=["sigma points", "_", "_"])
        band = torch.stack([estimate - mean + sign * estimated_spread for sign in (-1, 1)], -1)
        axes.plot(x, band, "C3--", linewidth=1.8, label=["their mean and spread", "_"])
        axes.plot(x, torch.stack([noise, -noise], -1), "C0-.", linewidth=0.8, label=["noise", "_"])
        axes.set(title=name, xlabel="delay (ns)" if imaged else "frequency (MHz)", ylabel="minus the true mean")
        axes.set_xlim((-150, 150) if imaged else (float(x[0]), float(x[-1])))
    figure.axes[-1].legend(fontsize=7, frameon=False)
    figure.savefig(results_folder(__file__) / "figure1.png", dpi=90)
    print(
        markdown_table(["representation", "error of the mean / true spread", "error of the spread / true spread"], rows)
    )


if __name__ == "__main__":
    main()
