"""A learned evolution of the ionosphere: its training data, and its place in a calibration model."""

from typing import TYPE_CHECKING, Any

from torchkf.radio.learned.evolution import attach_ionosphere, ionosphere_filter
from torchkf.radio.learned.ionosphere import Weather, simulate_tec

if TYPE_CHECKING:
    from torchkf.radio.learned.data import IonosphereData

__all__ = ["IonosphereData", "Weather", "attach_ionosphere", "ionosphere_filter", "simulate_tec"]


def __getattr__(name: str) -> Any:
    if name != "IonosphereData":
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    from torchkf.radio.learned.data import IonosphereData  # it brings Lightning, which calibration does without

    return IonosphereData
