"""The patterns over an array's stations that turbulence moves independently."""

import torch
from torch import Tensor


def turbulence_modes(positions: Tensor) -> tuple[Tensor, Tensor]:
    """The Karhunen-Loeve modes of Kolmogorov turbulence over stations at ``positions`` (station, 2 or 3), metres.

    Returns:
        Orthonormal patterns (station, station - 1) of zero mean, and their variances (station - 1,) in ascending
        order, for a structure function of 1 at a kilometre.
    """
    distance = (positions[:, None] - positions).double().norm(dim=-1)
    # An interferometer cannot see the mean over the stations; these columns span everything else.
    visible = torch.linalg.qr(distance.new_ones(len(distance), 1), mode="complete").Q[:, 1:]
    power, rotation = torch.linalg.eigh(visible.mT @ (-0.5 * (distance / 1e3) ** (5 / 3)) @ visible)
    return visible @ rotation, power
