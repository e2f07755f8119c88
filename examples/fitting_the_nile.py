"""Fitting the Nile

The yearly flow of the Nile at Aswan, 1871 to 1970, is a level that wanders plus a noise. Maximum likelihood finds
the variances of both from a poor guess: Durbin and Koopman (2012) give 1469.1 and 15099. The smoother then gives the
level with its error band, also across twenty years that are left out. The data come with statsmodels.
"""

import matplotlib.pyplot as plt
import torch
from statsmodels.datasets import nile

import torchkf
from torchkf.learn import maximum_likelihood

table = nile.load_pandas().data
years, flow = table["year"].to_numpy(), torch.tensor(table["volume"].to_numpy()).unsqueeze(-1)

guess = torchkf.StateSpaceModel(transition=1.0, observation=1.0, process_noise=1.0, observation_noise=1.0)
unknown = torchkf.Gaussian.diffuse(1, dtype=torch.float64)
model = maximum_likelihood(guess, flow, unknown).model
print(f"the level gains a variance of {model.process_noise.item():.1f} a year")
print(f"the noise has a variance of {model.observation_noise.item():.0f}")

with_gap = flow.clone()
with_gap[60:80] = torch.nan
out = torchkf.KalmanFilter(model).smooth(with_gap, unknown)
level, sigma = out.mean[:, 0], out.variance[:, 0].sqrt()

figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
axes.fill_between(years, level - 1.96 * sigma, level + 1.96 * sigma, alpha=0.25, label="95 % interval")
axes.plot(years, level, label="smoothed level")
axes.plot(years, with_gap, "k.", label="flow")
axes.plot(years[60:80], flow[60:80], "o", color="grey", fillstyle="none", markersize=4, label="left out")
axes.set(xlabel="year", ylabel="flow (10⁸ m³)")
axes.legend(ncols=2)
figure.savefig("fitting_the_nile.png", dpi=100)
