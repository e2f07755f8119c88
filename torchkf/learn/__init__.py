"""Fitting a model to data: classical estimators, and the training of hybrid filters with Lightning.

Names load on first use, so that the estimators and checkpoints do not import Lightning.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchkf.learn.checkpoint import load_evolution, load_weights, save_weights
    from torchkf.learn.datasets.data import SequenceData, TensorData
    from torchkf.learn.datasets.file_data import FileData
    from torchkf.learn.datasets.lorenz import LorenzData, lorenz_filter
    from torchkf.learn.datasets.nclt import NcltData
    from torchkf.learn.datasets.odometry import odometry_filter
    from torchkf.learn.datasets.sequences import Sequences
    from torchkf.learn.datasets.simulated import SimulatedData
    from torchkf.learn.estimators.autocovariance import autocovariance_least_squares
    from torchkf.learn.estimators.em import expectation_maximisation
    from torchkf.learn.estimators.likelihood import maximum_likelihood
    from torchkf.learn.gain import LearnedGainFilter
    from torchkf.learn.hybrid import hybrid_filter
    from torchkf.learn.training.module import FilterModule
    from torchkf.learn.training.runs import evaluate, fit

_HOMES = {
    "FileData": "datasets.file_data",
    "FilterModule": "training.module",
    "LearnedGainFilter": "gain",
    "LorenzData": "datasets.lorenz",
    "NcltData": "datasets.nclt",
    "SequenceData": "datasets.data",
    "Sequences": "datasets.sequences",
    "SimulatedData": "datasets.simulated",
    "TensorData": "datasets.data",
    "autocovariance_least_squares": "estimators.autocovariance",
    "evaluate": "training.runs",
    "expectation_maximisation": "estimators.em",
    "fit": "training.runs",
    "hybrid_filter": "hybrid",
    "load_evolution": "checkpoint",
    "load_weights": "checkpoint",
    "lorenz_filter": "datasets.lorenz",
    "maximum_likelihood": "estimators.likelihood",
    "odometry_filter": "datasets.odometry",
    "save_weights": "checkpoint",
}

__all__ = [
    "FileData",
    "FilterModule",
    "LearnedGainFilter",
    "LorenzData",
    "NcltData",
    "SequenceData",
    "Sequences",
    "SimulatedData",
    "TensorData",
    "autocovariance_least_squares",
    "evaluate",
    "expectation_maximisation",
    "fit",
    "hybrid_filter",
    "load_evolution",
    "load_weights",
    "lorenz_filter",
    "maximum_likelihood",
    "odometry_filter",
    "save_weights",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
