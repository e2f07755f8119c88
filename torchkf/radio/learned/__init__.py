"""Training for calibration: a learned evolution of the ionosphere, and training through the measurement equation.

The names that need Lightning load on first use, since calibration does without it.
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchkf.radio.learned.evolution import ionosphere_filter
from torchkf.radio.learned.ionosphere import Weather

if TYPE_CHECKING:
    from torchkf.radio.learned.data import IonosphereData
    from torchkf.radio.learned.module import CalibrationModule
    from torchkf.radio.learned.visibilities import MeasurementSetData, SimulatedVisibilities

_HOMES = {
    "CalibrationModule": "module",
    "IonosphereData": "data",
    "MeasurementSetData": "visibilities",
    "SimulatedVisibilities": "visibilities",
}

__all__ = [
    "CalibrationModule",
    "IonosphereData",
    "MeasurementSetData",
    "SimulatedVisibilities",
    "Weather",
    "ionosphere_filter",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
