"""Observations as a user gives them, checked and cut into steps."""

from collections.abc import Iterable, Iterator, Sized
from typing import Any

import numpy as np
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters.stepper import Reading
from torchkf.linalg.tracing import has_values
from torchkf.models import checks
from torchkf.models.schedule import STATE


def checked_data(y: Any, state: Tensor, *axes: str) -> Tensor:
    """Data in the state's precision. They may be complex where the state is real."""
    y = checks.as_tensor("y", y)
    checks.check_shape("y", y, *axes)
    if 0 in y.shape[-len(axes) :]:
        raise InputError(f"y has shape {tuple(y.shape)}; expected at least one entry along {' and '.join(axes)}")
    like = state.new_empty((), dtype=state.dtype.to_complex()) if y.is_complex() else state
    return checks.conform("y", y, like, STATE)


def find_gaps(y: Tensor, event_ndim: int, *, validate: bool) -> Tensor | None:
    """Which entries are present; None for all. Gaps that a whole batch shares lose the batch, and so its cost."""
    if not has_values(y) or not (validate or y.is_cpu):
        return y.isnan().logical_not()
    if checks.is_finite(y):
        return None
    if validate and y.isinf().any():
        raise InputError("y holds an infinite value; expected finite values, with NaN for a missing entry")
    present = y.isnan().logical_not()
    first = present[(0,) * (y.ndim - event_ndim)]
    return first if (present == first).all() else present


def single_reading(y: Any, state: Tensor, *, structured: bool, validate: bool) -> Reading:
    if structured:
        return Reading(y)
    y = checked_data(y, state, "m")
    return Reading(y, find_gaps(y, 1, validate=validate))


class Readings:
    """A tensor (..., T, m), or any iterable with one observation a step."""

    def __init__(self, y: Any, state: Tensor, *, structured: bool, validate: bool) -> None:
        self.y, self.state, self.structured, self.validate = y, state, structured, validate
        self.tensor: Tensor | None = None
        self._present: Tensor | None = None
        self.steps: int | None = None
        if isinstance(y, Tensor | np.ndarray):
            self.tensor = checked_data(y, state, "T", "m")
            self.steps = self.tensor.shape[-2]
        elif isinstance(y, Iterable):
            self.steps = len(y) if isinstance(y, Sized) else None
        else:
            raise InputError(f"y must be a tensor (..., T, m) or an iterable of steps, not {type(y).__name__}")

    def __iter__(self) -> Iterator[Any]:
        """Each step's observation, for `reading`."""
        y = self.tensor
        if y is None:
            return iter(self.y) if self.structured else (checked_data(each, self.state, "m") for each in self.y)
        return iter(y.unbind(-2)) if y.requires_grad else (y.select(-2, t) for t in range(y.shape[-2]))

    def reading(self, y: Any, step: int) -> Reading:
        """A step's observation with its gaps. They are looked for only now, since a kernel finds its own."""
        if self.structured:
            return Reading(y)
        if self.tensor is None:
            return Reading(y, find_gaps(y, 1, validate=self.validate))
        if step == 0:
            self._present = find_gaps(self.tensor, 2, validate=self.validate)
        return Reading(y, None if self._present is None else self._present.select(-2, step))
