"""Changes to a finished calibration that keep its values and its tables in step."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.jones.term import Quantity
from torchkf.radio.solver.constant.ratios import parallel_hands
from torchkf.radio.solver.result import Calibration
from torchkf.visibilities.solutions.tables import Solutions, SolutionTable, numbered


def table_names(equation: MeasurementEquation, solutions: Solutions) -> dict[str, str]:
    """The name of each tracked quantity's table, if it has one."""
    free, names = dict(solutions.tables), {}
    for quantity in equation.quantities:
        kind = quantity.table or quantity.name
        if (name := next((name for name, table in free.items() if table.kind == kind), None)) is not None:
            names[quantity.name] = name
            del free[name]
    return names


def shifted(result: Calibration, quantity: Quantity, shift: Tensor, variance: Tensor | None = None) -> Calibration:
    """With a constant added to a quantity at all times. It is one number, or (station, hand or 1)."""
    values = result.values[quantity.name]

    def spread(array: Tensor, like: Tensor) -> Tensor:
        return (
            array.reshape(len(array), *[1] * (like.ndim - 3), *[-1] * (like.ndim > 2)).to(like) if array.ndim else array
        )

    def edited(solutions: Solutions) -> Solutions:
        if (name := table_names(result.equation, solutions).get(quantity.name)) is None:
            return solutions
        table = solutions.tables[name]
        change, sigmas = spread(shift, table.values).cpu(), table.sigmas
        assert sigmas is not None
        if variance is not None:
            sigmas = (sigmas**2 + spread(variance, sigmas).cpu()).sqrt()
        if quantity.logarithmic:
            table = replace(table, values=table.values * change.exp(), sigmas=sigmas * change.exp())
        else:
            table = replace(table, values=table.values + change, sigmas=sigmas)
        return replace(solutions, tables=solutions.tables | {name: table})

    moved = result.values | {quantity.name: values + spread(shift, values)}
    return replace(result, values=moved, solutions=edited(result.solutions), filtered=edited(result.filtered))


def with_tables(result: Calibration, tables: Sequence[SolutionTable]) -> Calibration:
    """With these tables put before those of the first term that mixes the hands, or else last."""
    mixing = {part.name for term in result.equation.terms if term.kind == "full" for part in term.quantities}

    def edited(solutions: Solutions) -> Solutions:
        later = {name for quantity, name in table_names(result.equation, solutions).items() if quantity in mixing}
        old = list(solutions.tables.values())
        place = next((place for place, name in enumerate(solutions.tables) if name in later), len(old))
        return replace(solutions, tables=numbered([*old[:place], *tables, *old[place:]]))

    return replace(result, solutions=edited(result.solutions), filtered=edited(result.filtered))


def without_feeds(result: Calibration, dead: Tensor) -> Calibration:
    """With weight 0 at the feeds (station, hand) that are ``dead``, in every table that has a value for each feed."""
    hands = len(parallel_hands(result.equation.observation))

    def edited(table: SolutionTable) -> SolutionTable:
        if "ant" not in table.axes or len(table.axes.get("pol", ())) != hands:
            return table
        shape = [len(labels) if axis in ("ant", "pol") else 1 for axis, labels in table.axes.items()]
        return replace(table, weights=torch.where(dead.cpu().reshape(shape), 0, table.valid.float()))

    solutions, filtered = (
        replace(each, tables={name: edited(table) for name, table in each.tables.items()})
        for each in (result.solutions, result.filtered)
    )
    return replace(result, solutions=solutions, filtered=filtered)
