"""What is known in advance about each step of one call: stored parts, times and control inputs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.linalg.constants import constant
from torchkf.linalg.tracing import has_values
from torchkf.models import checks
from torchkf.models.clocks import in_units, step_lengths, ticks, warn_if_rounded
from torchkf.models.doubts import Doubts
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
    active: Tensor | None = None  # (..., T): which steps lie within each sequence's length; None for all
    data: Tensor | None = None  # (..., T, m) or a single step's (..., m), to tell which rows of a part are used
    waiting: bool = True  # whether binding may wait for a device, as it may not for parts that come with a step
    doubts: Doubts | None = None  # takes the checks that steps make, if they are to make any

    @staticmethod
    def of_sequence(
        like: Tensor,
        steps: int | None,
        times: Any,
        controls: Any,
        *,
        validate: bool = True,
        active: Tensor | None = None,
        used: Tensor | None = None,
    ) -> "Schedule":
        """From ``times`` (..., T) and ``controls`` (..., T or T - 1, k). A stream has no known ``steps``.

        ``used`` (..., T) tells the steps whose control input is read, if not all are. The others' may be NaN.
        """
        schedule = Schedule(steps, validate=validate, active=active, doubts=Doubts() if validate else None)
        if times is not None:
            time, dt = _timing(times, steps, like, active)
            schedule = schedule._replace(time=Track("times", time, 0, True), dt=Track("times", dt, 0, True))
        if controls is not None:
            values = _control("controls", controls, like, 2)
            schedule.checked(Track("controls", values, 1, True), between_steps=True)
            if active is not None:
                values = _held(values, active.narrow(-1, 0, values.shape[-2]).unsqueeze(-1), -2)
            if used is not None:
                unused = used.narrow(-1, 0, values.shape[-2]).logical_not().unsqueeze(-1)
                values = torch.where(values.isnan() & unused, 0, values)
            checks.check_finite("controls", values)
            schedule = schedule._replace(control=Track("controls", values, 1, True))
        return schedule

    @staticmethod
    def of_step(
        like: Tensor, step: int | None, time: Any, dt: Any, control: Any, *, validate: bool = True
    ) -> "Schedule":
        if time is not None:
            time = Track("time", in_units("time", *ticks("time", time, like.device)), 0)
        if dt is not None:
            dt = Track("dt", step_lengths("dt", in_units("dt", *ticks("dt", dt, like.device)), like), 0)
        if control is not None:
            control = Track("control", _control("control", control, like, 1), 1)
            checks.check_finite("control", control.values)
        doubts = Doubts() if validate else None
        return Schedule(None, time, dt, control, single=True, step=step, validate=validate, doubts=doubts)

    def starting_at(self, step: int | None) -> "Schedule":
        """The same inputs for steps that begin at index ``step`` of the model's per-step parts."""
        return self if step is None else self._replace(first=checks.check_count("step", step, 0))

    def may_read(self, tensor: Tensor) -> bool:
        """Whether its values may be looked at outside a step. Without validation a device is not waited for."""
        return has_values(tensor) and ((self.validate and self.waiting) or tensor.is_cpu)

    def settle(self) -> None:
        """Raise `InputError` for what the steps have found on a device."""
        if self.doubts is not None:
            self.doubts.settle()

    def starting_anew(self) -> "Schedule":
        return self if self.first is None else self._replace(first=None)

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
            return Track(name, like.new_full((), part) if like.is_cpu else constant(part, like), event_ndim)
        if not isinstance(part, PerStep):
            return Track(name, checks.conform(name, part, like, owner), event_ndim)
        values = part.values
        track = Track(name, values.reshape(-1, *[1] * event_ndim) if values.ndim == 1 else values, event_ndim, True)
        if self.single:
            track = Track(name, track.at(self.step), event_ndim)
        elif self.first is not None:
            track = self._window(track, self.first, between_steps=between_steps)
        self.checked(track, between_steps=between_steps)
        if part.has_gaps:
            track = self._filled(track, between_steps=between_steps)
        mark = checks.untyped if checks.is_untyped(values) else lambda tensor: tensor
        return track.map(lambda values: checks.conform(name, mark(values), like, owner))

    def _moving(self, length: int, like: Tensor) -> Tensor:
        """Which of ``length`` entries (..., length) lead to a further step."""
        if self.active is not None:
            return torch.nn.functional.pad(self.active, (-1, length + 1 - self.active.shape[-1]))
        return torch.arange(length, device=like.device) < (length if self.steps is None else self.steps - 1)

    def _filled(self, track: Track, *, between_steps: bool) -> Track:
        """Zero for each NaN, none of which may be used. Where that is not known yet they stay, and break the step."""
        gaps = track.values.isnan()
        if between_steps and track.varying:
            used = self._moving(track.length, gaps)
            used = used.reshape(*used.shape, *[1] * track.event_ndim)
        elif between_steps:
            used = gaps
        elif self.data is None:
            return track
        else:
            used = used_entries(track.name, track.values, track.event_ndim, self.data)
        doubts = Doubts() if self.waiting or self.doubts is None else self.doubts
        doubts.refuse(
            gaps & used.to(gaps.device), f"{track.name} holds NaN in an entry that is used; expected finite values"
        )
        if self.waiting:
            doubts.settle()
        return track.map(lambda values: values.masked_fill(gaps, 0))

    def _window(self, track: Track, first: int, *, between_steps: bool) -> Track:
        length = max(track.length - first, 0) if self.steps is None else self.steps - between_steps
        if first + length > track.length:
            raise InputError(
                f"{track.name} has {track.length} steps; expected at least {first + length} for a start at step {first}"
            )
        return Track(track.name, track.between(first, first + length), track.event_ndim, True)

    def batches(self) -> dict[str, tuple[int, ...]]:
        batches = {track.name: track.batch_shape for track in (self.time, self.dt, self.control) if track is not None}
        return batches if self.active is None else {"lengths": tuple(self.active.shape[:-1])} | batches

    def inputs(self, step: int | None, names: tuple[str, ...]) -> dict[str, Any]:
        """The named inputs of one step. Batched times get a last axis of 1, to broadcast against a state."""
        values: dict[str, Any] = {"step": step if step is None or self.first is None else self.first + step}
        for name, track in (("time", self.time), ("dt", self.dt), ("control", self.control)):
            if name in names and track is not None:
                value = track.at(step)
                values[name] = value.unsqueeze(-1) if track.event_ndim == 0 and value.ndim > 0 else value
        return values


def used_entries(name: str, part: Tensor, event_ndim: int, y: Tensor) -> Tensor:
    """Which entries of an observation's ``part`` belong to data in ``y`` that are there."""
    present = y.isnan().logical_not()
    if part.shape[-1 if name == "noise_cross_cov" else -event_ndim] != y.shape[-1]:
        present = present.any(-1, keepdim=True)
    if event_ndim == 1:
        return present
    if name == "noise_cross_cov":
        return present.unsqueeze(-2)
    both = name == "observation_noise" and part.shape[-1] == part.shape[-2]
    return present.unsqueeze(-1) & present.unsqueeze(-2) if both else present.unsqueeze(-1)


def _timing(times: Any, steps: int | None, like: Tensor, active: Tensor | None) -> tuple[Tensor, Tensor]:
    """The times and the steps between them, which are taken before any rounding."""
    stamps, rate = ticks("times", times, like.device)
    checks.check_shape("times", stamps, "T" if steps is None else steps, why=", one for each observation")
    # Stamps that all sequences share are used by the longest, and so are sound.
    ragged = active is not None and stamps.ndim > 1
    if active is not None:
        stamps = _held(stamps, active if ragged else active.reshape(-1, active.shape[-1]).any(0), -1)
    time, dt = in_units("times", stamps, rate), in_units("times", stamps.diff(dim=-1), rate)
    if active is None:
        warn_if_rounded(stamps, dt)
    elif dt.numel():  # past the end any step will do but none, by which a function may divide
        moving = active.narrow(-1, 1, dt.shape[-1])
        moving = moving if ragged else moving.reshape(-1, dt.shape[-1]).any(0)
        warn_if_rounded(stamps, dt.masked_select(moving) if has_values(dt) else dt)
        dt = _held(dt, moving, -1)
    return time, step_lengths("the steps between times", dt, like)


def _held(values: Tensor, active: Tensor, axis: int) -> Tensor:
    """The values, with the last ``active`` one along ``axis`` in place of all that follow it."""
    checks.joint_batch({"lengths": active.shape[:axis], "the times or controls": values.shape[:axis]})
    values, active = torch.broadcast_tensors(values, active)
    return values.gather(axis, (active.cumsum(axis) - 1).clamp_min(0))


def _control(name: str, value: Any, like: Tensor, ndim: int) -> Tensor:
    tensor = checks.as_tensor(name, value)
    tensor = checks.conform(name, tensor, like if tensor.is_complex() else like.real, STATE)
    tensor = tensor.unsqueeze(-1) if tensor.ndim == ndim - 1 else tensor  # a single input
    checks.check_shape(name, tensor, *("T", "k")[-ndim:])
    return tensor
