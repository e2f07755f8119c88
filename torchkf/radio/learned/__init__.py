"""A learned evolution of the ionosphere: its training data, and its place in a calibration model."""

from typing import TYPE_CHECKING, Any

from torchkf.radio.learned.evolution import ionosphere_filter
from torchkf.radio.learned.ionosphere import Weather

if TYPE_CHECKING:
    from torchkf.radio.learned.data import IonosphereData

__all__ = ["IonosphereData", "Weather", "ionosphere_filter"]


def __getattr__(name: str) -> Any:
    if name != "IonosphereData":
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    from torchkf.radio.learned.data import IonosphereData  # it brings Lightning, which calibration does without

    return IonosphereData
