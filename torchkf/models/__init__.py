"""Beliefs, state-space models, and the parts that models are built from."""

from torchkf.models.adaptive import AdaptiveNoise
from torchkf.models.gaussian import Gaussian
from torchkf.models.information import Information, StructuredObservation
from torchkf.models.manifold import Manifold
from torchkf.models.noise import DiagonalNoise, FactorNoise, Noise
from torchkf.models.per_step import PerStep
from torchkf.models.processes import (
    ContinuousProcess,
    GaussMarkov,
    IndependentProcesses,
    IntegratedRandomWalk,
    LocalTrend,
    Process,
    RandomWalk,
)
from torchkf.models.state_space import StateSpaceModel
from torchkf.models.update import Update

__all__ = [
    "AdaptiveNoise",
    "ContinuousProcess",
    "DiagonalNoise",
    "FactorNoise",
    "GaussMarkov",
    "Gaussian",
    "IndependentProcesses",
    "Information",
    "IntegratedRandomWalk",
    "LocalTrend",
    "Manifold",
    "Noise",
    "PerStep",
    "Process",
    "RandomWalk",
    "StateSpaceModel",
    "StructuredObservation",
    "Update",
]
