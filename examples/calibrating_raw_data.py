"""Calibrating raw data

Twelve dishes observe a point source through unknown gains, delays of tens of nanoseconds and a rippled bandpass whose
edges fall away, and one dish is dead. With no sky model and no settings, `solve="auto"` finds which terms the data
need, names the dead dish and draws a page of plots. The default, a gain alone, says what it is missing.
"""

import warnings
from dataclasses import replace

import torch

from torchkf.radio import Scenario, SkyModel, calibrate, simulate

sky = SkyModel.points([1.0], [0.9], [1.0])
scenario = Scenario(layout="wsrt", stations=12, effects="gain", steps=12, channels=48, correlations=2, sky=sky, snr=1e6)
simulation = simulate(scenario)


class RawData:
    """Anything with an `observation` and `steps` can be calibrated, as a file can."""

    observation = simulation.observation

    def __init__(self):
        torch.manual_seed(0)
        frequencies, first, second = self.observation.frequencies, self.observation.antenna1, self.observation.antenna2
        place = torch.linspace(-1, 1, len(frequencies))[:, None]
        ripple = 0.1 * torch.randn(12, 1, 2, dtype=torch.complex64) * torch.sin(5 * place + 6 * torch.rand(12, 1, 2))
        delay = 2j * torch.pi * 30e-9 * torch.randn(12, 1, 2) * frequencies[:, None]
        response = torch.exp(ripple + delay) * (1 - 0.6 * place**12)
        response[7] = 0
        self.all = []
        for step in simulation.steps():
            data = step.data * response[first] * response[second].conj() + 0.1 * torch.randn_like(step.data)
            self.all.append(replace(step, data=data, model=None))

    def steps(self, start=0, stop=None):
        return iter(self.all[start:stop])


raw = RawData()
warnings.filterwarnings("ignore", "not locked")
plain = calibrate(raw, quiet=True).summary
print(f"a gain alone: reduced chi-square {plain['reduced_chi2_after']:.1f}; missing {', '.join(plain['missing'])}")

summary = calibrate(raw, solve="auto", plot="calibrating_raw_data.png", overwrite=True, quiet=True).summary
print(f"auto: reduced chi-square {summary['reduced_chi2_after']:.2f} with {', '.join(summary['solved'])}")
print(*summary["advice"], sep="\n")
