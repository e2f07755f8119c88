"""The forms in which a covariance can be estimated."""

from typing import Literal, get_args

from torch import nn

from torchkf._support.errors import InputError
from torchkf.linalg import Covariance
from torchkf.models.learnable import LearnableDiagonalNoise, LearnableFullNoise, LearnableScalarNoise

Structure = Literal["scalar", "diagonal", "full", "fixed"]


def check_structure(name: str, structure: object) -> None:
    if structure not in get_args(Structure):
        raise InputError(f"{name} must be one of {', '.join(get_args(Structure))}, not {structure!r}")


def learnable_noise(name: str, start: Covariance, structure: Structure) -> nn.Module:
    """The noise module of this structure, starting at ``start``. A variance of zero stays zero."""
    if not start.variance.any():
        raise InputError(f"{name} is zero; start from a positive value, or make it 'fixed'")
    if structure == "diagonal":
        return LearnableDiagonalNoise(start.variance, free=start.variance > 0)
    return LearnableScalarNoise(start.matrix) if structure == "scalar" else LearnableFullNoise(start.matrix)
