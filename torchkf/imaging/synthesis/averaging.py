"""Neighbouring channels are averaged where no source in the field can tell them apart, since that is far quicker."""

import math

import torch
from torch import Tensor

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.imaging.synthesis.store import Intensity, Store
from torchkf.imaging.synthesis.weights import Weigher

# Over a group, the phase of a source in a corner turns by at most this much on any baseline, which loses under 0.1 %
# of its amplitude there; and the frequency changes by at most this share.
_RADIANS, _RELATIVE_WIDTH = 0.15, 0.01
_WORTH_IT = 4


def average_channels(store: Store, width: float) -> None:
    """Average the store's channels as far as a field of this ``width``, in direction cosines, allows."""
    radius = min(width / math.sqrt(2), 1.0)
    depth = 1 - math.sqrt(1 - radius**2)
    path = max(float((item.uvw[:, :2].norm(dim=-1) * radius + item.uvw[:, 2].abs() * depth).max()) for item in store)
    groups = _groups(store.frequencies.tolist(), _RADIANS / math.tau * SPEED_OF_LIGHT / path).to(store.device)
    count = int(groups[-1]) + 1
    if count * _WORTH_IT > len(groups):
        return

    def summed(values: Tensor) -> Tensor:
        return values.new_zeros(len(values), count).index_add_(1, groups, values)

    def mean(item: Intensity) -> Tensor:
        weight = summed(item.weight)
        return summed(item.observed * item.weight) / weight.where(weight > 0, 1)

    # The scatter within a group is noise whatever the sky is, and shows the bad channels while they are still apart.
    weigher = Weigher(store)
    weigher.reweigh()
    for index, item in enumerate(store):
        alone = (summed((item.weight > 0).float()) < 2)[:, groups]
        store[index] = item._replace(residual=item.observed - mean(item)[:, groups] * ~alone)
    weigher.reweigh()
    spectrum = torch.zeros_like(store.frequencies)
    for index, item in enumerate(store):
        observed, weight = mean(item), summed(item.weight)
        store[index] = item._replace(observed=observed, given=weight, residual=observed, weight=weight)
        spectrum += item.weight.sum(0)
    spectrum += 1e-9 * spectrum.max()
    store.frequencies = (summed((spectrum * store.frequencies)[None]) / summed(spectrum[None]))[0]
    store.rejected = weigher.rejected


def _groups(frequencies: list[float], widest: float) -> Tensor:
    """The group (channel,) of each of the ascending frequencies."""
    first, groups = frequencies[0], [0]
    for frequency in frequencies[1:]:
        new = frequency - first > min(widest, _RELATIVE_WIDTH * first)
        first = frequency if new else first
        groups.append(groups[-1] + new)
    return torch.tensor(groups)
