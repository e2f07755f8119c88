"""A simulation's true values as solution tables."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.jones.screen import ScreenTerm
from torchkf.visibilities.solutions.tables import Axis, Solutions, SolutionTable, numbered


def true_solutions(equation: MeasurementEquation, values: dict[str, Tensor], uvw: Iterable[Tensor]) -> Solutions:
    """One table a quantity, and for a screen also its TEC toward each patch, which takes each step's ``uvw``."""
    observation, sky = equation.observation, equation.sky
    assert sky is not None
    leading: dict[str, Axis] = {"time": observation.times, "ant": observation.stations}
    tables = []
    for quantity in equation.quantities:
        axes = {"time": observation.times} if quantity.per == "array" else leading
        labels = {quantity.axis: ("XX", "YY") if quantity.axis == "pol" else quantity.labels} if quantity.labels else {}
        series = values[quantity.name].exp() if quantity.logarithmic else values[quantity.name]
        tables.append(SolutionTable(quantity.table or quantity.name, {**axes, **labels}, series.cpu()))
    directions = {
        f"[{name}]": (ra, dec) for name, (ra, dec) in zip(sky.patch_names, sky.patch_directions.tolist(), strict=True)
    }
    for screen in (term for term in equation.terms if isinstance(term, ScreenTerm)):
        lmn = sky.patch_lmn(observation.phase_centre)
        frames = map(equation.frame, uvw, observation.times.tolist())
        tec = torch.stack(
            [
                screen.basis(frame, lmn) @ now
                for frame, now in zip(frames, values[screen.quantities[0].name], strict=True)
            ]
        )
        tables.append(SolutionTable(screen.table, {**leading, "dir": tuple(directions)}, tec.cpu()))
    return Solutions(
        numbered(tables), stations=observation.stations, positions=observation.positions.cpu(), directions=directions
    )
