"""A Jones term of your own

At the lowest frequencies the ionosphere adds a phase that falls as the cube of the frequency. This program writes
that term, simulates twelve LOFAR stations that suffer from it and from clock errors, and solves for both. The term
starts several turns from zero: the solver sees that its phase is linear in its value, and searches for it.
"""

import matplotlib.pyplot as plt
import torch

from torchkf.radio import CalibrationFilter, Clock, JonesTerm, MeasurementEquation, Quantity, Scenario, simulate


class ThirdOrder(JonesTerm):
    """``third`` is the phase in radians at 40 MHz."""

    quantities = (Quantity("third", sigma=10.0, relative=True),)

    def forward(self, values, frame):
        # The axes of the result are (..., station, direction, channel).
        return torch.exp(1j * values["third"][..., None, None] * (40e6 / frame.frequencies) ** 3)


torch.manual_seed(0)
band = {"low_frequency": 30e6, "high_frequency": 70e6, "channels": 40}
run = simulate(Scenario(stations=12, steps=40, effects="clock", correlations=1, **band))
given, seconds = run.tensors(), run.observation.times - run.observation.times[0]
start, swing, phase = torch.randn(3, 12, dtype=torch.float64)
third = 6 * start + 2 * swing * torch.sin(seconds[:, None] / 60 + 3 * phase)
third = third - third[:, :1]

terms = [Clock(), ThirdOrder()]
truth = {"clock": given["clock"], "third": third}
data = MeasurementEquation(run.observation, run.sky, terms)(truth, given["uvw"], given["time"]).to(torch.complex64)
data = data + 10 * run.noise * torch.randn_like(data)

out = CalibrationFilter(run.observation, run.sky, terms).smooth(data, given["weight"], given["uvw"], given["time"])
error, sigma = (out.values["third"] - third)[:, 1:], out.sigmas["third"][:, 1:]
print(f"locked: {bool(out.locked)}; the phases reach {third.abs().max():.1f} rad")
covered = (error.abs() < 1.96 * sigma).double().mean()
print(f"rms error {error.square().mean().sqrt():.4f} rad, with {covered:.0%} of the errors within 1.96 sigma")

figure, (tracks, errors) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
tracks.plot(seconds, third[:, 1:], color="0.7", linewidth=4)
tracks.plot(seconds, out.values["third"][:, 1:], linewidth=1)
tracks.set(xlabel="time, s", ylabel="phase at 40 MHz, rad", title="Solutions over the truth (grey)")
errors.fill_between(seconds, -1.96 * sigma.mean(1), 1.96 * sigma.mean(1), color="0.85", label="mean 95 % interval")
errors.plot(seconds, error, linewidth=1)
errors.set(xlabel="time, s", ylabel="error, rad", title="Errors")
errors.legend()
figure.savefig("jones_term.png", dpi=100)
