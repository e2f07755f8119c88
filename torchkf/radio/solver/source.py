"""What `calibrate` needs of its data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Protocol, runtime_checkable

from torchkf.radio.equation import MeasurementEquation
from torchkf.visibilities.data import Observation, Visibilities


@runtime_checkable
class StepSource(Protocol):
    """An observation whose steps can be read again, such as a `MeasurementSet` or a `Simulation`."""

    @property
    def observation(self) -> Observation:
        """What the steps have in common."""

    def steps(self, start: int = 0, stop: int | None = None) -> Iterator[Visibilities]:
        """The time steps from ``start`` up to ``stop``."""


def for_equation(step: Visibilities, equation: MeasurementEquation) -> Visibilities:
    """The step on the equation's device, and without a model of its own if the equation has a sky."""
    return (step if equation.sky is None else replace(step, model=None)).to(equation.observation.frequencies.device)


class Steps:
    """The steps of a source that have these ascending ``numbers``, as those of ``observation``."""

    def __init__(self, source: StepSource, numbers: Sequence[int], observation: Observation) -> None:
        self._source, self._numbers = source, numbers
        self.observation = replace(observation, times=source.observation.times[list(numbers)])

    def steps(self, start: int = 0, stop: int | None = None) -> Iterator[Visibilities]:
        """The time steps from ``start`` up to ``stop``, counted among those chosen."""
        for _, run in groupby(list(enumerate(self._numbers))[start:stop], key=lambda pair: pair[1] - pair[0]):
            own, theirs = zip(*run, strict=True)
            for number, step in zip(own, self._source.steps(theirs[0], theirs[-1] + 1), strict=True):
                yield replace(step, step=number)


class Changed:
    """A source with a function applied to each step, which then belongs to ``observation``."""

    def __init__(
        self, source: StepSource, change: Callable[[Visibilities], Visibilities], observation: Observation
    ) -> None:
        self._source, self._change, self.observation = source, change, observation

    def steps(self, start: int = 0, stop: int | None = None) -> Iterator[Visibilities]:
        """The time steps from ``start`` up to ``stop``."""
        return map(self._change, self._source.steps(start, stop))


def with_weight_power(source: StepSource, exponent: float) -> StepSource:
    """With the weights raised to a power. Those of 0 stay so."""

    def change(step: Visibilities) -> Visibilities:
        return replace(step, weight=(step.weight**exponent).where(step.weight > 0, 0))

    return Changed(source, change, source.observation)


def without_cross_hands(source: StepSource) -> StepSource:
    """The parallel hands alone."""
    names = source.observation.correlations
    kept = [place for place, (row, column) in enumerate(source.observation.hands) if row == column]
    if len(kept) in (0, len(names)):
        return source

    def change(step: Visibilities) -> Visibilities:
        model = None if step.model is None else step.model[..., kept]
        return replace(step, data=step.data[..., kept], weight=step.weight[..., kept], model=model)

    return Changed(source, change, replace(source.observation, correlations=tuple(names[place] for place in kept)))
