"""Fitting a model to data: classical estimators, and the training of hybrid filters with Lightning.

Names load on first use, so that the estimators and checkpoints do not import Lightning.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchkf.learn.autocovariance import autocovariance_least_squares
    from torchkf.learn.checkpoint import load_evolution, load_weights, save_weights
    from torchkf.learn.data import SequenceData, TensorData
    from torchkf.learn.em import expectation_maximisation
    from torchkf.learn.file_data import FileData
    from torchkf.learn.gain import LearnedGainFilter
    from torchkf.learn.hybrid import hybrid_filter
    from torchkf.learn.likelihood import maximum_likelihood
    from torchkf.learn.lorenz import LorenzData, lorenz_filter
    from torchkf.learn.module import FilterModule
    from torchkf.learn.runs import evaluate, fit
    from torchkf.learn.sequences import Sequences
    from torchkf.learn.simulated import SimulatedData

_HOMES = {
    "FileData": "file_data",
    "FilterModule": "module",
    "LearnedGainFilter": "gain",
    "LorenzData": "lorenz",
    "SequenceData": "data",
    "Sequences": "sequences",
    "SimulatedData": "simulated",
    "TensorData": "data",
    "autocovariance_least_squares": "autocovariance",
    "evaluate": "runs",
    "expectation_maximisation": "em",
    "fit": "runs",
    "hybrid_filter": "hybrid",
    "load_evolution": "checkpoint",
    "load_weights": "checkpoint",
    "lorenz_filter": "lorenz",
    "maximum_likelihood": "likelihood",
    "save_weights": "checkpoint",
}

__all__ = [
    "FileData",
    "FilterModule",
    "LearnedGainFilter",
    "LorenzData",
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
    "save_weights",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
