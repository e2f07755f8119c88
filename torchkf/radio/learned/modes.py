"""Combinations of stations that an ionosphere moves nearly independently."""

from typing import NamedTuple

import torch
from torch import Tensor

_BLUR_METRES = (500.0, 4e3, 32e3)
DESCRIPTORS = 1 + len(_BLUR_METRES)


class ArrayModes(NamedTuple):
    """Orthonormal patterns (stations, stations - 1) of zero mean, and descriptors (stations - 1, `DESCRIPTORS`)."""

    patterns: Tensor
    descriptors: Tensor


def array_modes(positions: Tensor) -> ArrayModes:
    """The Karhunen-Loeve modes of Kolmogorov turbulence over stations at ``positions`` (stations, 2 or 3) in metres.

    A mode is described by how strongly it responds to structure of several sizes. That is all a network is told
    of the layout, so the same weights serve any number of stations, in any order and frame.
    """
    distance = (positions[:, None] - positions).double().norm(dim=-1)
    count = len(distance)
    # An interferometer cannot see the mean over the stations; these columns span everything else.
    visible = torch.linalg.qr(distance.new_ones(count, 1), mode="complete").Q[:, 1:]
    power, rotation = torch.linalg.eigh(visible.mT @ (-0.5 * (distance / 1e3) ** (5 / 3)) @ visible)
    patterns = visible @ rotation
    responses = [(patterns * (torch.exp(-0.5 * (distance / size) ** 2) @ patterns)).sum(0) for size in _BLUR_METRES]
    descriptors = (torch.stack([power, *responses], -1).clamp_min(0) + 1e-5).log() / 4 + 0.5
    return ArrayModes(patterns, descriptors)
