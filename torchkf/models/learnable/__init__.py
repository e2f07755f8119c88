"""Parts of a model that have parameters. Each starts as the classical part that it is given."""

from torchkf.models.learnable.matrix import LearnableMatrix
from torchkf.models.learnable.network import CorrectionNetwork
from torchkf.models.learnable.neural_noise import InnovationDependentNoise, StateDependentNoise
from torchkf.models.learnable.noise import (
    LearnableDiagonalNoise,
    LearnableFullNoise,
    LearnableLowRankNoise,
    LearnableScalarNoise,
)
from torchkf.models.learnable.recurrent import RecurrentEvolution
from torchkf.models.learnable.residual import Residual

__all__ = [
    "CorrectionNetwork",
    "InnovationDependentNoise",
    "LearnableDiagonalNoise",
    "LearnableFullNoise",
    "LearnableLowRankNoise",
    "LearnableMatrix",
    "LearnableScalarNoise",
    "RecurrentEvolution",
    "Residual",
    "StateDependentNoise",
]
