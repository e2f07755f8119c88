"""Filters and smoothers, and the single steps that they are made of."""

from torchkf.filters.analysis import absorb, analyse
from torchkf.filters.base import Filter
from torchkf.filters.ensemble import EnsembleKalmanFilter
from torchkf.filters.forecast import Forecast
from torchkf.filters.interacting import InteractingModels
from torchkf.filters.kalman import ExtendedKalmanFilter, KalmanFilter, UnscentedKalmanFilter
from torchkf.filters.least_squares import LeastSquaresFit, RecursiveLeastSquares
from torchkf.filters.localisation import gaspari_cohn
from torchkf.filters.result import FilterResult
from torchkf.filters.riccati import SteadyState, steady_state
from torchkf.filters.robust import Gate, StudentT
from torchkf.filters.timeline import Timeline

__all__ = [
    "EnsembleKalmanFilter",
    "ExtendedKalmanFilter",
    "Filter",
    "FilterResult",
    "Forecast",
    "Gate",
    "InteractingModels",
    "KalmanFilter",
    "LeastSquaresFit",
    "RecursiveLeastSquares",
    "SteadyState",
    "StudentT",
    "Timeline",
    "UnscentedKalmanFilter",
    "absorb",
    "analyse",
    "gaspari_cohn",
    "steady_state",
]
