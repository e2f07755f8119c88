"""Bearings only

Two stations measure only the direction of a ship. Seen from the first, it passes due west, where the bearing jumps
from 180 to -180 degrees. A filter that is told that bearings are angles does not notice; one that is not is thrown off.
"""

import matplotlib.pyplot as plt
import torch

import torchkf

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
stations = torch.tensor([[0.0, 0.0], [-40.0, 70.0]])


def bearings(state):
    east, north = (state[..., None, :2] - stations).unbind(-1)
    return torch.atan2(north, east)


times = torch.arange(60.0)
truth = torch.stack([-100 + 15 * torch.sin(times / 12), (30 - times) ** 3 / 900], -1)
angles = torchkf.Manifold(angles=[0, 1])
y = angles.plus(bearings(truth), 0.01 * torch.randn(60, 2))

motion = torchkf.IntegratedRandomWalk([0.03, 0.03])  # the state is (east, north) and their rates
model = torchkf.StateSpaceModel(motion, bearings, observation_noise=0.01**2, observation_manifold=angles)
prior = torchkf.Gaussian.from_variance([-95, 25, 0, 0], [100, 100, 4, 9])
tracks = {
    "plain numbers": torchkf.ExtendedKalmanFilter(model.replace(observation_manifold=None))(y, prior, times=times),
    "angles": torchkf.ExtendedKalmanFilter(model)(y, prior, times=times),
    "angles, smoothed": torchkf.ExtendedKalmanFilter(model).smooth(y, prior, times=times, iterations=3),
}

figure, panel = plt.subplots(figsize=(7, 5), layout="constrained")
for name, out in tracks.items():
    print(f"{name}: position error {(out.mean[:, :2] - truth).square().sum(-1).mean().sqrt():.1f} m rms")
    panel.plot(*out.mean[:, :2].T, label=name, linewidth=1)
panel.plot(*truth.T, "k--", linewidth=1, label="truth")
panel.plot(*stations.T, "k^", label="stations")
panel.plot([0, -140], [0, 0], ":", color="grey", label="180 degrees")
panel.set(xlim=(-140, 10), ylim=(-40, 80), xlabel="east, m", ylabel="north, m", aspect="equal")
panel.legend(loc="center right")
figure.savefig("bearings_only.png")
