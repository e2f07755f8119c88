"""Combinations of stations that an ionosphere moves nearly independently."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.radio.turbulence import turbulence_modes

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
    patterns, power = turbulence_modes(positions)
    responses = [(patterns * (torch.exp(-0.5 * (distance / size) ** 2) @ patterns)).sum(0) for size in _BLUR_METRES]
    descriptors = (torch.stack([power, *responses], -1).clamp_min(0) + 1e-5).log() / 4 + 0.5
    return ArrayModes(patterns, descriptors)
