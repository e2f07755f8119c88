"""What is known in advance about each step of one call: stored parts, times and control inputs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.linalg.tracing import has_values
from torchkf.models import checks
from torchkf.models.per_step import PerStep

STATE = "the prior's mean"


class Track:
    """A tensor that is constant or has a time axis just before its last ``event_ndim`` dimensions."""

    def __init__(self, name: str, values: Tensor, event_ndim: int, varying: bool = False) -> None:
        self.name, self.values, self.event_ndim, self.varying = name, values, event_ndim, varying
        self._slices: tuple[Tensor, ...] | None = None
        if varying and values.ndim <= event_ndim:
            axes = ", ".join(["...", "T", *"ab"[:event_ndim]])
            raise InputError(f"{name} has shape {tuple(values.shape)}; expected a time axis, ({axes})")

    @property
    def length(self) -> int:
        return self.values.shape[-1 - self.event_ndim]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[: max(self.values.ndim - self.event_ndim - self.varying, 0)])

    def map(self, function: Callable[[Tensor], Tensor], event_ndim: int | None = None) -> "Track":
        return Track(
            self.name, function(self.values), self.event_ndim if event_ndim is None else event_ndim, self.varying
        )

    def at(self, step: int | None) -> Tensor:
        if not self.varying:
            return self.values
        if step is None:
            raise InputError(f"{self.name} varies in time: pass step=")
        if not hasattr(step, "__index__") or not 0 <= step < self.length:
            raise InputError(f"{self.name} has {self.length} steps; step {step!r} is not among them")
        if not self.values.requires_grad:
            return self.values.select(-1 - self.event_ndim, step)
        # The gradient of one select fills a whole sequence with zeros, which would make a pass O(T^2).
        if self._slices is None:
            self._slices = self.values.unbind(-1 - self.event_ndim)
        return self._slices[step]

    def between(self, start: int, stop: int) -> Tensor:
        """The values with a time axis: steps ``start`` to ``stop``, or one entry if they are constant."""
        if not self.varying:
            return self.values.unsqueeze(-1 - self.event_ndim)
        return self.values.narrow(-1 - self.event_ndim, start, stop - start)


class Schedule(NamedTuple):
    """The inputs of one call. A single step has constant tracks and ``steps`` of None."""

    steps: int | None = None
    time: Track | None = None
    dt: Track | None = None
    control: Track | None = None
    single: bool = False
    step: int | None = None  # of a single step
    validate: bool = True  # whether to look at what functions return
    first: int | None = None  # where this call's step 0 lies in the model's per-step parts, if it is a window on them
    extra_noise: Any = None  # a noise part that adds to the process noise; its steps count from this call's first
    streamed: bool = False  # whether the steps are sure to be taken one at a time

    @staticmethod
    def of_sequence(like: Tensor, steps: int | None, times: Any, controls: Any, *, validate: bool = True) -> "Schedule":
        """From ``times`` (..., T) and ``controls`` (..., T or T - 1, k). A stream has no known ``steps``."""
        schedule = Schedule(steps, validate=validate)
        if times is not None:
            times = _clock("times", times, like)
            checks.check_shape("times", times, "T" if steps is None else steps, why=", one for each observation")
            # Differences are taken before any rounding to the state's precision.
            dt = _lengths("the steps between times", times.diff(dim=-1), like)
            schedule = schedule._replace(time=Track("times", times, 0, True), dt=Track("times", dt, 0, True))
        if controls is not None:
            control = Track("controls", _control("controls", controls, like), 1, True)
            schedule = schedule._replace(control=schedule.checked(control, between_steps=True))
        return schedule

    @staticmethod
    def of_step(
        like: Tensor, step: int | None, time: Any, dt: Any, control: Any, *, validate: bool = True
    ) -> "Schedule":
        return Schedule(
            time=None if time is None else Track("time", _clock("time", time, like), 0),
            dt=None if dt is None else Track("dt", _lengths("dt", _clock("dt", dt, like), like), 0),
            control=None if control is None else Track("control", _control("control", control, like), 1),
            single=True,
            step=step,
            validate=validate,
        )

    def starting_at(self, step: int | None) -> "Schedule":
        """The same inputs for steps that begin at index ``step`` of the model's per-step parts."""
        return self if step is None else self._replace(first=checks.check_count("step", step, 0))

    def checked(self, track: Track, *, between_steps: bool) -> Track:
        if track.varying and self.steps is not None and track.length not in (self.steps, self.steps - between_steps):
            expected = f"{self.steps} or {self.steps - 1}" if between_steps else str(self.steps)
            raise InputError(
                f"{track.name} has {track.length} steps; expected {expected} for {self.steps} observations"
            )
        return track

    def track(self, name: str, part: Any, event_ndim: int, like: Tensor, owner: str, *, between_steps: bool) -> Track:
        """A stored part in the dtype of ``like``. A single step is cut out first, to spare work on the others."""
        if isinstance(part, int | float):
            return Track(name, like.new_full((), part), event_ndim)
        if not isinstance(part, PerStep):
            return Track(name, checks.conform(name, part, like, owner), event_ndim)
        track = Track(name, part.values, event_ndim, True)
        if self.single:
            track = Track(name, track.at(self.step), event_ndim)
        elif self.first is not None:
            track = self._window(track, self.first, between_steps=between_steps)
        self.checked(track, between_steps=between_steps)
        return track.map(lambda values: checks.conform(name, values, like, owner))

    def _window(self, track: Track, first: int, *, between_steps: bool) -> Track:
        length = max(track.length - first, 0) if self.steps is None else self.steps - between_steps
        if first + length > track.length:
            raise InputError(
                f"{track.name} has {track.length} steps; expected at least {first + length} for a start at step {first}"
            )
        return Track(track.name, track.between(first, first + length), track.event_ndim, True)

    def batches(self) -> dict[str, tuple[int, ...]]:
        return {track.name: track.batch_shape for track in (self.time, self.dt, self.control) if track is not None}

    def inputs(self, step: int | None, names: tuple[str, ...]) -> dict[str, Any]:
        """The named inputs of one step. Batched times get a last axis of 1, to broadcast against a state."""
        values: dict[str, Any] = {"step": step if step is None or self.first is None else self.first + step}
        for name, track in (("time", self.time), ("dt", self.dt), ("control", self.control)):
            if name in names and track is not None:
                value = track.at(step)
                values[name] = value.unsqueeze(-1) if track.event_ndim == 0 and value.ndim > 0 else value
        return values


def _clock(name: str, value: Any, like: Tensor) -> Tensor:
    if isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
        value = value.astype(np.float64, order="C")  # torch takes neither another byte order nor a reversed view
    try:
        tensor = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64, device=like.device)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers, in the model's unit of time ({error})") from error
    if tensor.is_complex():
        raise InputError(f"{name} has dtype {tensor.dtype}; expected real numbers")
    checks.check_finite(name, tensor)
    return (tensor if tensor.is_floating_point() else tensor.double()).to(like.device)


def _lengths(name: str, dt: Tensor, like: Tensor) -> Tensor:
    if has_values(dt) and (dt < 0).any():
        raise InputError(f"{name} must not be negative: time has to run forwards")
    return dt.to(like.dtype.to_real())


def _control(name: str, value: Any, like: Tensor) -> Tensor:
    tensor = checks.as_tensor(name, value)
    checks.check_shape(name, tensor, "k")
    checks.check_finite(name, tensor)
    return checks.conform(name, tensor, like if tensor.is_complex() else like.real, STATE)
