"""Observations as a user gives them, checked and cut into steps."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters.ragged import active_steps
from torchkf.filters.stepper import Reading
from torchkf.linalg.basics import joint_shape
from torchkf.linalg.tracing import has_values
from torchkf.models import checks
from torchkf.models.bound_noise import MOST_AT_ONCE
from torchkf.models.information import StructuredObservation
from torchkf.models.schedule import STATE

_WIDEST_JOINED = 512


def checked_data(y: Any, state: Tensor, *axes: str) -> Tensor:
    """Data in the state's precision. They may be complex where the state is real. One series needs no last axis."""
    y = checks.as_tensor("y", y)
    like = state.new_empty((), dtype=state.dtype.to_complex()) if y.is_complex() else state
    y = checks.conform("y", y, like, STATE)
    y = y.unsqueeze(-1) if y.ndim == len(axes) - 1 else y
    checks.check_shape("y", y, *axes)
    if 0 in y.shape[-len(axes) :]:
        raise InputError(f"y has shape {tuple(y.shape)}; expected at least one entry along {' and '.join(axes)}")
    return y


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
    y = _step_data(y, state)
    return Reading(y, None if y is None else find_gaps(y, 1, validate=validate))


def _step_data(y: Any, state: Tensor) -> Tensor | None:
    """One step's data, or None if it has none."""
    if y is None or (isinstance(y, (Tensor, np.ndarray)) and y.shape[-1:] == (0,)):
        return None
    return checked_data(y, state, "m")


class Readings:
    """A tensor (..., T, m), or any iterable with one observation a step: the data, or a dict of "y" and parts."""

    def __init__(self, y: Any, state: Tensor, *, structured: bool, validate: bool, lengths: Any = None) -> None:
        self.y, self.state, self.structured, self.validate = y, state, structured, validate
        self.tensor: Tensor | None = None
        self._present: Tensor | None = None
        self.steps: int | None = None
        if isinstance(y, (Tensor, np.ndarray)) or hasattr(y, "to_numpy") or (not structured and _is_table(y)):
            self.tensor = checked_data(_with_blank_rows(y) if isinstance(y, list | tuple) else y, state, "T", "m")
            self.steps = self.tensor.shape[-2]
        elif isinstance(y, Iterable):
            self.steps = len(y) if isinstance(y, Sized) else None
        else:
            raise InputError(f"y must be a tensor (..., T, m) or an iterable of steps, not {type(y).__name__}")
        self.active = None if lengths is None else active_steps(lengths, self.steps, state)
        if self.active is not None and self.tensor is not None and not structured:
            self.tensor = _within(self.tensor, self.active, 2)

    def __iter__(self) -> Iterator[tuple[Any, Mapping[str, Any]]]:
        """Each step's observation, for `reading`, and the parts of the model that it brings."""
        y = self.tensor
        if y is None:
            return self._items()
        steps = y.unbind(-2) if y.requires_grad else (y.select(-2, t) for t in range(y.shape[-2]))
        return ((each, {}) for each in steps)

    def _items(self) -> Iterator[tuple[Any, Mapping[str, Any]]]:
        batch: tuple[int, ...] = ()
        for step, (y, parts) in enumerate(map(self._item, self.y)):
            if not self.structured and isinstance(y, Tensor):
                try:
                    batch = joint_shape(batch, y.shape[:-1])
                except ValueError:
                    raise InputError(
                        f"item {step} of y has shape {tuple(y.shape)}, after items with the batch {batch}: a list "
                        "holds steps, so pad sequences of different lengths into one tensor and give lengths="
                    ) from None
                y = y if self.active is None else _within(y, self.active.select(-1, step), 1)
            yield y, parts

    def _item(self, item: Any) -> tuple[Any, Mapping[str, Any]]:
        if self.structured:
            return item, {}
        if not isinstance(item, Mapping):
            return _step_data(item, self.state), {}
        if "y" not in item:
            raise InputError(f"a step that is a dict needs its data under 'y'; it has {', '.join(map(repr, item))}")
        parts = {name: part for name, part in item.items() if name != "y"}
        if isinstance(parts.get("observation"), StructuredObservation):
            return item["y"], parts
        y = _step_data(item["y"], self.state)
        return y, {} if y is None else parts

    def reading(self, y: Any, step: int) -> Reading:
        """A step's observation with its gaps. They are looked for only now, since a kernel finds its own."""
        if self.structured or not isinstance(y, Tensor):
            return Reading(y)
        if self.tensor is None:
            return Reading(y, find_gaps(y, 1, validate=self.validate and y.is_cpu))  # a device is not waited for
        if step == 0:
            self._present = find_gaps(self.tensor, 2, validate=self.validate)
        return Reading(y, None if self._present is None else self._present.select(-2, step))


def joined_steps(y: list[Any] | tuple[Any, ...]) -> Any:
    """A list of small steps that are all alike as one tensor or array, which a kernel can take; any other as it is."""
    if len(y) < 2 or type(first := y[0]) not in (Tensor, np.ndarray):
        return y
    if not first.ndim or not 0 < first.shape[-1] <= _WIDEST_JOINED or len(y) * math.prod(first.shape) > MOST_AT_ONCE:
        return y
    if any(type(x) is not type(first) or x.shape != first.shape or x.dtype != first.dtype for x in y):
        return y
    if isinstance(first, np.ndarray):
        return np.stack(y, -2)
    return y if any(x.device != first.device or checks.is_untyped(x) for x in y) else torch.stack(y, -2)


def _is_table(y: Any) -> bool:
    """Whether these are plain numbers in lists, which are read as an array is. A list of arrays is one of steps."""
    if isinstance(y, range):
        return True
    if not isinstance(y, list | tuple) or checks.holds(y, Tensor | np.ndarray | Mapping | str):
        return False
    rows = [row for row in y if row is not None]
    sizes = {len(row) if isinstance(row, Sized) else 1 for row in rows}
    return len(sizes) == 1 and not any(hasattr(row, "to_numpy") for row in rows)


def _with_blank_rows(rows: Sequence[Any]) -> list[Any]:
    blank = np.full(np.shape(next(row for row in rows if row is not None)), np.nan).tolist()
    return [blank if row is None else row for row in rows]


def _within(y: Tensor, active: Tensor, event_ndim: int) -> Tensor:
    """NaN in place of whatever lies past the end."""
    batch, lengths = y.shape[:-event_ndim], active.shape[: active.ndim + 1 - event_ndim]
    if checks.joint_batch({"lengths": lengths, "y": batch}) != batch and batch:
        raise InputError(f"lengths has shape {tuple(lengths)}; expected {tuple(batch)}, one for each sequence in y")
    return torch.where(active.unsqueeze(-1), y, torch.nan)
