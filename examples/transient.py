"""A transient in an interferometer's field

Twelve dishes watch two steady sources for ten minutes, and a third flares. The imager is told nothing of the sky. It
finds all three, dates the flare, and gives light curves with less noise than any one step has.
"""

import tempfile
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import torch

from torchkf import imaging, radio
from torchkf.radio.io import write_measurement_set

STEPS, ONSET = 40, 15
ra, dec = torch.tensor([[2.000, 2.004, 1.996], [0.900, 0.901, 0.898]], dtype=torch.float64)
angles = torch.arange(12, dtype=torch.float64)
east, north = (40 + 50 * angles) * torch.stack([(2.4 * angles).sin(), (2.4 * angles).cos()])
positions = torch.stack([3_850_000 - 0.8 * north, east, 5_070_000 + 0.6 * north], 1)
layout = radio.Layout(tuple(f"dish{k}" for k in range(12)), positions)

# Simulate the steady sky with noise, and add the flare's own visibilities step by step.
band = {"low_frequency": 1.3e9, "high_frequency": 1.5e9, "channels": 8}
steady = radio.SkyModel.points(ra[:2], dec[:2], [1.0, 0.3])
scenario = radio.Scenario(layout=layout, sky=steady, effects="none", steps=STEPS, interval=15, noise=1.5, **band)
simulation = radio.simulate(scenario, quiet=True)
flaring = radio.MeasurementEquation(simulation.observation, radio.SkyModel.points(ra[2:], dec[2:], [1.0]))
since = torch.arange(STEPS) - ONSET
truth = 0.4 * (-since / 5).exp() * (since >= 0)
steps = (replace(step, data=step.data + truth[step.step] * flaring({}, step.uvw)) for step in simulation.steps())

with tempfile.TemporaryDirectory() as folder:
    write_measurement_set(Path(folder, "field.ms"), simulation.observation, steps)
    film = imaging.image(Path(folder, "field.ms"), field_of_view=0.6, pixels=128, quiet=True)

first = film.transients[0]
curve = film.light_curves[film.source_numbers[film.sources.index(first)]]
print(f"{len(film.light_curves)} sources; a flare of {first.significance:.0f} sigma at step {first.step}")
for name, (flux, _) in (("each step", curve.measured), ("smoothed", curve.smoothed)):
    print(f"{name}: rms error {(flux - truth).square().mean().sqrt():.3f} Jy")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained", width_ratios=(2, 3))
left.imshow(film.images[first.step], origin="lower", cmap="magma", vmax=0.5)
left.set(title=f"The sky at step {first.step}", xticks=[], yticks=[])
flux, sigma = curve.smoothed
right.plot(curve.measured.flux, ".", color="0.5", label="each step")
right.fill_between(range(STEPS), flux - 1.96 * sigma, flux + 1.96 * sigma, alpha=0.4, label="smoothed, 95 % interval")
right.plot(truth, "k", linewidth=1, label="truth")
right.set(title="The flare", xlabel="step", ylabel="flux (Jy)")
right.legend()
figure.savefig("transient.png", dpi=110)
