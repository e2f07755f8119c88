"""What `calibrate` needs of its data."""

from collections.abc import Iterator
from typing import Protocol, runtime_checkable

from torchkf.radio.data import Observation, Visibilities


@runtime_checkable
class Source(Protocol):
    """An observation whose steps can be read again, such as a `MeasurementSet` or a `Simulation`."""

    @property
    def observation(self) -> Observation:
        """What the steps have in common."""

    def steps(self, start: int = 0, stop: int | None = None) -> Iterator[Visibilities]:
        """The time steps from ``start`` up to ``stop``."""
