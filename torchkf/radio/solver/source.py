"""What `calibrate` needs of its data."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol, runtime_checkable

from torchkf.radio.equation import MeasurementEquation
from torchkf.visibilities.data import Observation, Visibilities


@runtime_checkable
class Source(Protocol):
    """An observation whose steps can be read again, such as a `MeasurementSet` or a `Simulation`."""

    @property
    def observation(self) -> Observation:
        """What the steps have in common."""

    def steps(self, start: int = 0, stop: int | None = None) -> Iterator[Visibilities]:
        """The time steps from ``start`` up to ``stop``."""


def for_equation(step: Visibilities, equation: MeasurementEquation) -> Visibilities:
    """The step on the equation's device, and without a model of its own if the equation has a sky."""
    return (step if equation.sky is None else replace(step, model=None)).to(equation.observation.frequencies.device)
