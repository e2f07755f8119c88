"""Kalman filters as batched, differentiable torch modules.

Names load on first use, so that the command line can answer without importing torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchkf._support.errors import InputError, NumericalError
    from torchkf.filters import (
        EnsembleKalmanFilter,
        ExtendedKalmanFilter,
        Filter,
        FilterResult,
        Forecast,
        Gate,
        InteractingModels,
        KalmanFilter,
        LeastSquaresFit,
        RecursiveLeastSquares,
        SteadyState,
        StudentT,
        Timeline,
        UnscentedKalmanFilter,
        absorb,
        analyse,
        gaspari_cohn,
        steady_state,
    )
    from torchkf.models import (
        AdaptiveNoise,
        ContinuousProcess,
        DiagonalNoise,
        FactorNoise,
        Gaussian,
        GaussMarkov,
        IndependentProcesses,
        Information,
        IntegratedRandomWalk,
        LocalTrend,
        Manifold,
        Noise,
        PerStep,
        Process,
        RandomWalk,
        StateSpaceModel,
        StructuredObservation,
        Update,
    )

__all__ = [
    "AdaptiveNoise",
    "ContinuousProcess",
    "DiagonalNoise",
    "EnsembleKalmanFilter",
    "ExtendedKalmanFilter",
    "FactorNoise",
    "Filter",
    "FilterResult",
    "Forecast",
    "Gate",
    "GaussMarkov",
    "Gaussian",
    "IndependentProcesses",
    "Information",
    "InputError",
    "IntegratedRandomWalk",
    "InteractingModels",
    "KalmanFilter",
    "LeastSquaresFit",
    "LocalTrend",
    "Manifold",
    "Noise",
    "NumericalError",
    "PerStep",
    "Process",
    "RandomWalk",
    "RecursiveLeastSquares",
    "StateSpaceModel",
    "SteadyState",
    "StructuredObservation",
    "StudentT",
    "Timeline",
    "UnscentedKalmanFilter",
    "Update",
    "absorb",
    "analyse",
    "gaspari_cohn",
    "steady_state",
]

_HOMES = ("_support.errors", "models", "filters")
_PACKAGES = ("diagnostics", "filters", "imaging", "learn", "linalg", "models", "radio", "vlbi")


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name in __all__:
        homes = (vars(importlib.import_module(f"{__name__}.{home}")) for home in _HOMES)
        globals()[name] = next(home[name] for home in homes if name in home)
        return globals()[name]
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]
