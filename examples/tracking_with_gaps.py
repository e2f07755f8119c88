"""Tracking with gaps

A vehicle reports its position at uneven times. It loses the signal in a tunnel, and for a while only one of its
two coordinates arrives. The filter coasts through the gaps, and the smoother bridges them from both sides.
"""

import matplotlib.pyplot as plt
import torch

import torchkf

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)

times = (0.5 + torch.rand(120)).cumsum(0)
truth = torch.stack([3 * times, 40 * torch.sin(times / 15)], -1)
y = truth + 3 * torch.randn(120, 2)
y[40:60] = torch.nan  # the tunnel
y[85:100, 1] = torch.nan

# The state is (x, y, vx, vy), and each velocity gains a variance of 0.15 in a second.
model = torchkf.StateSpaceModel(torchkf.IntegratedRandomWalk([0.15, 0.15]), torch.eye(2, 4), observation_noise=3**2)
kf, prior = torchkf.KalmanFilter(model), torchkf.Gaussian.diffuse(4)
results = {"filtered": kf(y, prior, times=times), "smoothed": kf.smooth(y, prior, times=times)}

figure, panels = plt.subplots(2, sharex=True, sharey=True, figsize=(8, 5), layout="constrained")
for panel, (name, out) in zip(panels, results.items(), strict=True):
    mean, sigma = out.mean[:, 1], out.variance[:, 1].sqrt()
    error = (out.mean[:, :2] - truth).square().sum(-1).mean().sqrt()
    covered = ((mean - truth[:, 1]).abs() < 2 * sigma).double().mean()
    print(f"{name}: position error {error:.1f} m rms; the truth is within 2 sigma at {covered:.0%} of the steps")
    panel.fill_between(times, mean - 2 * sigma, mean + 2 * sigma, alpha=0.25, label="2 sigma")
    panel.plot(times, mean, label="estimate")
    panel.plot(times, truth[:, 1], "k--", linewidth=1, label="truth")
    panel.plot(times, y[:, 1], ".", color="grey", markersize=3, label="reports")
    panel.set(title=name, ylabel="north, m")
panels[1].set_xlabel("time, s")
panels[1].legend(ncols=4, loc="lower left")
figure.savefig("tracking_with_gaps.png")
