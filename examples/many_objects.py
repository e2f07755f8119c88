"""Many objects

A tracker in the style of SORT (Bewley et al. 2016). All tracks are one batch of beliefs. Detections are matched to
them within a gate; one that is left over starts a track, and a track that goes unseen for a while ends.
"""

import matplotlib.pyplot as plt
import torch
from scipy.optimize import linear_sum_assignment

import torchkf

torch.manual_seed(0)
start, velocity = 100 * torch.rand(8, 2), 0.7 * torch.randn(8, 2)
first_frame = torch.randint(30, (8,))


def detect(frame):
    """Each object is in view for 40 frames and is found in nine of ten. Every frame has one false detection."""
    seen = (first_frame <= frame) & (frame < first_frame + 40) & (torch.rand(8) < 0.9)
    found = (start + (frame - first_frame)[:, None] * velocity + 0.5 * torch.randn(8, 2))[seen]
    return torch.cat([found, 100 * torch.rand(1, 2)])


model = torchkf.StateSpaceModel(torchkf.IntegratedRandomWalk([1e-3, 1e-3]), torch.eye(2, 4), observation_noise=0.25)
kf, gate = torchkf.KalmanFilter(model), 4.0
tracks, names, missed, paths = torchkf.Gaussian(torch.zeros(0, 4), 1.0), torch.zeros(0).long(), torch.zeros(0), []
figure, panel = plt.subplots(figsize=(6, 6), layout="constrained")

for frame in range(75):
    detections, tracks = detect(frame), kf.predict(tracks, dt=1.0)
    expected = kf.predict_observation(tracks)[:, None]
    allowed = expected.mahalanobis(detections) < gate  # (track, detection)
    rows, columns = map(torch.tensor, linear_sum_assignment(torch.where(allowed, -expected.log_prob(detections), 1e3)))
    rows, columns = rows[allowed[rows, columns]], columns[allowed[rows, columns]]
    tracks[rows] = kf.update(tracks[rows], detections[columns])
    missed = (missed + 1).index_fill(0, rows, 0)
    for name, position in zip(names[rows], tracks.mean[rows, :2], strict=True):
        paths[name].append(position)

    alive, new = missed < 4, detections[~torch.isin(torch.arange(len(detections)), columns)]
    born = torchkf.Gaussian.from_variance(torch.cat([new, 0 * new], -1), [0.25, 0.25, 1, 1])
    tracks = torchkf.Gaussian.cat([tracks[alive], born])
    names = torch.cat([names[alive], len(paths) + torch.arange(len(new))])
    missed = torch.cat([missed[alive], torch.zeros(len(new))])
    paths += [[position] for position in new]
    panel.plot(*detections.T, ".", color="silver", markersize=3)

confirmed = [torch.stack(path) for path in paths if len(path) >= 5]
print(f"{len(start)} objects; {len(paths)} tracks were started, and {len(confirmed)} were confirmed")
for path in confirmed:
    panel.plot(*path.T)
panel.set(title="detections and confirmed tracks", aspect="equal")
figure.savefig("many_objects.png")
