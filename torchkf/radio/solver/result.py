"""What a calibration returns."""

from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.radio.directions import Directions
from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.frame import Frame
from torchkf.radio.jones.algebra import from_correlations, inverse, multiply, sandwich, to_correlations
from torchkf.radio.jones.term import chain
from torchkf.radio.solver.constant.terms import Constants, by_feed
from torchkf.radio.solver.source import for_equation
from torchkf.visibilities.data import Observation, Visibilities
from torchkf.visibilities.solutions.tables import Solutions

_CHUNK_ELEMENTS = 1 << 17  # baselines times channels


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
        chi2_before, chi2_after: (step,) reduced; NaN for a step with no data. Constant terms are out of both.
        constants: the bandpass and leakage as they are applied, if any were solved. ``solutions`` has their tables.
        fields: with several fields, the calibration of each by its name. ``equation`` is then the first one's.

    Example:
        >>> from torchkf.radio import Scenario, calibrate, simulate
        >>> simulation = simulate(Scenario(stations=5, channels=4, steps=2, effects="gain"))
        >>> result = calibrate(simulation, simulation.sky, quiet=True)
        >>> result.locked, tuple(result.corrected(next(simulation.steps())).shape)
        (True, (10, 4, 4))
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
    constants: Constants | None = None
    fields: dict[str, "Calibration"] = field(default_factory=dict)

    @property
    def locked(self) -> bool:
        """Whether the fit is credible, overall and at every station with data."""
        return bool(self.summary["locked"])

    def for_observation(self, observation: Observation) -> "Calibration":
        """The same solutions, to be applied to other channels or correlations of the same stations.

        Raises:
            InputError: A bandpass or leakage was solved on other channels. `torchkf.radio.apply` interpolates them.
        """
        old, moved = self.equation, observation.to(self.tracked.device)
        if self.constants is not None and not torch.equal(self.constants.frequencies, moved.frequencies):
            raise InputError("these solutions are for other channels; torchkf.radio.apply interpolates in frequency")
        moved = replace(moved, phase_centre=old.observation.phase_centre)
        equation = MeasurementEquation(moved, old.sky, list(old.terms), directions=old.division, dtype=old.dtype)
        fields = {name: part.for_observation(observation) for name, part in self.fields.items()}
        return replace(self, equation=equation, fields=fields)

    def predicted(self, step: Visibilities) -> Tensor:
        """The corrupted model, like ``step.data``, and NaN where there is no solution."""
        own = self._field_of(step)
        number, step = own._find(step)
        receiver, model = own._tracked_model(number, step)
        jones = model.new_ones(1) if own.constants is None else own.constants.jones(number, receiver)
        if jones.shape[-1] == 4:
            return own._scaled(own._mixed(jones, model), model.new_ones(1), number)
        return own._scaled(to_correlations(model, own.equation.observation.hands), jones, number)

    def residuals(self, step: Visibilities) -> Tensor:
        """The data minus the corrupted model, like ``step.data``: 0 where flagged, and NaN with no solution."""
        step = step.to(self.tracked.device)
        return torch.where(step.weight > 0, step.data - self.predicted(step), 0)

    def corrected(self, step: Visibilities) -> Tensor:
        """The data with the direction-independent terms removed, and a screen as it is toward the phase centre.

        They are 0 where flagged, and NaN with no solution.
        """
        own = self._field_of(step)
        number, step = own._find(step)
        observation, values, constants = own.equation.observation, own._values_at(number), own.constants
        frame = replace(own.equation.frame(step.uvw, step.time), directions=Directions.whole(None, step.uvw.device))
        terms = [term for term in own.equation.terms if term.applied_in_correction]
        jones, usable = chain(terms, values, frame)[:, 0], step.weight > 0
        if constants is not None:
            jones = multiply(constants.jones(number, own._receiver(values, frame)), jones)
        undo, fixed = inverse(jones).to(step.data.dtype), step.data
        if jones.shape[-1] == 4:
            undo, fixed = undo.new_ones(1), own._mixed(undo, from_correlations(fixed, observation.hands))
            # A cross hand cannot be freed of the parallel hands that leak into it if those are missing.
            parallel = usable.new_tensor([row == column for row, column in observation.hands])
            fixed = fixed.where(parallel | usable[..., parallel].all(-1, keepdim=True), torch.nan)
        return own._scaled(fixed, undo, number).masked_fill_(~usable, 0)

    def _find(self, step: Visibilities) -> tuple[int, Visibilities]:
        """The number of this step's solution, and the step as the equation takes it."""
        distance, number = (self.times - step.time).abs().min(0)
        if distance > 1e-3:
            raise InputError(f"there is no solution for the time {step.time}")
        return int(number), for_equation(step, self.equation)

    def _field_of(self, step: Visibilities) -> "Calibration":
        return min(self.fields.values(), key=lambda part: float((part.times - step.time).abs().min()), default=self)

    def _values_at(self, number: int) -> dict[str, Tensor]:
        return {name: series[number] for name, series in self.values.items()}

    def _receiver(self, values: dict[str, Tensor], frame: Frame) -> Tensor:
        """(station, channel, 2) the product of the diagonal terms that come before any that mixes the hands."""
        leading = takewhile(lambda term: term.kind != "full", self.equation.terms)
        terms = [term for term in leading if term.kind == "diagonal" and not term.direction_dependent]
        return by_feed(chain(terms, values, frame)[:, 0])

    def _tracked_model(self, number: int, step: Visibilities) -> tuple[Tensor, Tensor]:
        """`_receiver`, and the packed visibilities that the tracked terms alone give."""
        values, frame = self._values_at(number), self.equation.frame(step.uvw, step.time)
        model = self.equation.packed(values, frame, step.model)
        if self.constants is None:
            return model.new_ones(2), model
        return self._receiver(values, frame), model * self.constants.spectrum[:, None]

    def _mixed(self, jones: Tensor, packed: Tensor) -> Tensor:
        """The correlations of ``packed`` visibilities between their stations' whole matrices."""
        observation = self.equation.observation
        length = max(1, _CHUNK_ELEMENTS // len(observation.frequencies))
        parts = zip(*(x.split(length) for x in (observation.antenna1, packed, observation.antenna2)), strict=True)
        return torch.cat([to_correlations(sandwich(jones[p], x, jones[q]), observation.hands) for p, x, q in parts])

    def _scaled(self, values: Tensor, diagonal: Tensor, number: int) -> Tensor:
        """Correlations times the ``diagonal`` factors of their two feeds, and NaN where either has no solution."""
        observation, solved = self.equation.observation, self.tracked[number, :, None, None]
        solved = by_feed(solved) if self.constants is None else solved & self.constants.valid
        factors = diagonal.where(solved, torch.nan)
        rows, columns = ([hand[end] for hand in observation.hands] for end in (0, 1))
        values = values * factors[..., rows].index_select(0, observation.antenna1)
        return values.mul_(factors[..., columns].conj_physical().index_select(0, observation.antenna2))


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
