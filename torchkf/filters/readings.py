"""Observations as a user gives them, checked and cut into steps."""

import cmath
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
    if not has_values(y) or not (validate or y.device.type == "cpu"):
        return y.isnan().logical_not()
    if cmath.isfinite(y.detach().sum().item()):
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
        self.steps = len(y) if isinstance(y, Sized) and not isinstance(y, Tensor | np.ndarray) else None
        if isinstance(y, Tensor | np.ndarray):
            self.tensor = checked_data(y, state, "T", "m")
            self.steps = self.tensor.shape[-2]
        elif not isinstance(y, Iterable):
            raise InputError(f"y must be a tensor (..., T, m) or an iterable of steps, not {type(y).__name__}")

    def __iter__(self) -> Iterator[Reading]:
        if self.tensor is None:
            return (single_reading(y, self.state, structured=self.structured, validate=self.validate) for y in self.y)
        y = self.tensor
        steps = y.unbind(-2) if y.requires_grad else (y.select(-2, t) for t in range(y.shape[-2]))
        present = None if self.structured else find_gaps(y, 2, validate=self.validate)
        return (Reading(each, None if present is None else present.select(-2, t)) for t, each in enumerate(steps))
