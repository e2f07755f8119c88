"""What a calibration returns."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.radio.directions import Directions
from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.jones.algebra import from_correlations, inverse, sandwich, to_correlations
from torchkf.radio.jones.screen import TecScreen
from torchkf.radio.jones.term import chain
from torchkf.radio.solver.source import for_equation
from torchkf.radio.solver.terms import Scale
from torchkf.visibilities.data import Observation, Visibilities
from torchkf.visibilities.solutions.tables import Solutions


@dataclass(frozen=True, eq=False)
class Calibration:
    """Solutions, and how well they fit.

    Attributes:
        solutions: the tables, from all the data (or, with ``smooth=False``, the same as ``filtered``).
        filtered: each step's estimate from the data up to that step. The process noise and the whole turns of
            phase still come from the whole run.
        values: ``solutions`` as ``equation`` takes them: (step, ...) for each quantity.
        equation: the measurement equation that was solved.
        summary: what ``--summary`` writes.
        times: (step,) UTC seconds since MJD 0.
        tracked: (step, station) whether the station was locked.
        chi2_before, chi2_after: (step,) reduced; NaN for a step with no data.
    """

    solutions: Solutions
    filtered: Solutions
    values: dict[str, Tensor]
    equation: MeasurementEquation
    summary: dict[str, Any]
    times: Tensor
    tracked: Tensor
    chi2_before: Tensor
    chi2_after: Tensor

    @property
    def locked(self) -> bool:
        """Whether the fit is credible, overall and at every station with data."""
        return bool(self.summary["locked"])

    def for_observation(self, observation: Observation) -> "Calibration":
        """The same solutions, to be applied to other channels or correlations of the same stations."""
        old = self.equation
        moved = observation.to(self.tracked.device)
        equation = MeasurementEquation(moved, old.sky, list(old.terms), directions=old.division, dtype=old.dtype)
        return replace(self, equation=equation)

    def residuals(self, step: Visibilities) -> Tensor:
        """The data minus the corrupted model, like ``step.data``: 0 where flagged, and NaN with no solution."""
        number, step = self._find(step)
        values = {name: series[number] for name, series in self.values.items()}
        return self._marked(step.data - self.equation(values, step.uvw, step.time, model=step.model), step, number)

    def corrected(self, step: Visibilities) -> Tensor:
        """The data with the direction-independent terms removed, and a screen as it is toward the phase centre."""
        number, step = self._find(step)
        observation, values = self.equation.observation, {name: series[number] for name, series in self.values.items()}
        frame = replace(self.equation.frame(step.uvw, step.time), directions=Directions.whole(None, step.uvw.device))
        terms = [
            term
            for term in self.equation.terms
            if isinstance(term, TecScreen) or not (term.direction_dependent or isinstance(term, Scale))
        ]
        undo = inverse(chain(terms, values, frame))[:, 0].to(step.data.dtype)
        data = from_correlations(step.data, observation.hands)
        fixed = sandwich(undo[observation.antenna1], data, undo[observation.antenna2])
        return self._marked(to_correlations(fixed, observation.hands), step, number)

    def _find(self, step: Visibilities) -> tuple[int, Visibilities]:
        distance, number = (self.times - step.time).abs().min(0)
        if distance > 1e-3:
            raise InputError(f"there is no solution for the time {step.time}")
        return int(number), for_equation(step, self.equation)

    def _marked(self, values: Tensor, step: Visibilities, number: int) -> Tensor:
        observation = self.equation.observation
        solved = self.tracked[number, observation.antenna1] & self.tracked[number, observation.antenna2]
        return torch.where(step.weight > 0, torch.where(solved[:, None, None], values, torch.nan), 0)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The tracker's belief after the latest step, relative to the first locked station.

    Attributes:
        time: UTC seconds since MJD 0.
        values, sigmas: for each quantity, as the measurement equation takes them.
        locked: (station,) whether its fringe is held and its whole turns of phase are settled.
    """

    time: float
    values: dict[str, Tensor]
    sigmas: dict[str, Tensor]
    locked: Tensor
