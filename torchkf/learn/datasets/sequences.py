"""A set of sequences to train or test on."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters.ragged import active_steps
from torchkf.linalg.basics import with_batch
from torchkf.models import Gaussian, checks

_TIME_AXES = {"y": -2, "x": -2, "times": -1, "controls": -2}


class Sequences(NamedTuple):
    """N sequences of T steps. Further batch dimensions may follow the first; all but ``y`` and ``x`` broadcast."""

    y: Tensor  # (N, ..., T, m); NaN marks a missing entry
    prior: Gaussian  # at the first step; each tensor of its memory has one entry a sequence
    x: Tensor | None = None  # (N, ..., T, n): the true states, NaN where they are not known
    times: Tensor | None = None  # (..., T)
    controls: Tensor | None = None  # (..., T, k)

    def checked(self) -> "Sequences":
        """The same with tensors for any NumPy arrays. Raises `InputError` unless the shapes agree."""
        y, x, times, controls = checked_data(self.y), self.x, self.times, self.controls
        checks.check_shape("y", y, "sequences", "T", "m")
        steps, batches = y.shape[-2], {"y": y.shape[:-2], "the prior": self.prior.mean.shape[:-1]}
        if x is not None:
            x, expected = checked_data(x, "x"), (*y.shape[:-1], self.prior.mean.shape[-1])
            if x.shape != expected:
                raise InputError(f"x has shape {tuple(x.shape)}; expected {expected}")
        if times is not None:
            times = _times(times)
            checks.check_shape("times", times, steps)
            if not (times.isfinite().all() and (times.diff(dim=-1) >= 0).all()):
                raise InputError("times must be finite, and run forwards")
            batches["times"] = times.shape[:-1]
        if controls is not None:
            controls = checks.as_tensor("controls", controls)
            checks.check_shape("controls", controls, steps, "k")
            batches["controls"] = controls.shape[:-2]
        if checks.joint_batch(batches) != y.shape[:-2]:
            raise InputError(f"y has the batch shape {tuple(y.shape[:-2])}, and another input a larger one")
        return Sequences(y, self.prior, x, times, controls)

    def lengths(self) -> Tensor:
        """The number of steps (N, ...) up to each sequence's last datum or true state. What follows is padding."""
        known = ~self.y.isnan().all(-1) if self.x is None else ~(self.y.isnan().all(-1) & self.x.isnan().all(-1))
        return (known * torch.arange(1, known.shape[-1] + 1, device=known.device)).amax(-1)

    def select(self, indices: Tensor) -> "Sequences":
        """Some of the sequences. What all share stays shared, which filters exploit."""

        def pick(tensor: Tensor, event_ndim: int) -> Tensor:
            shared = tensor.ndim - event_ndim < self.y.ndim - 2 or len(tensor) == 1
            return tensor if shared else tensor[indices]

        old = self.prior
        prior = Gaussian.of(
            pick(with_batch(old.mean, self.y.shape[:-2], 1), 1),
            old.spread.map(lambda values: pick(values, values.ndim - len(old.spread.batch_shape))),
            None if old.flat is None else pick(old.flat, 2),
            {key: value[indices] for key, value in old.memory.items()},
            old.manifold,
        )
        return Sequences(
            self.y[indices],
            prior,
            None if self.x is None else self.x[indices],
            None if self.times is None else pick(self.times, 1),
            None if self.controls is None else pick(self.controls, 2),
        )


_KEYS = (*Sequences._fields, "lengths")


def checked_data(values: object, name: str = "y") -> Tensor:
    """Data (..., T, m) to learn from, given as a tensor or a NumPy array."""
    tensor = checks.as_tensor(name, values)
    checks.check_shape(name, tensor, "T", "m")
    if tensor.isinf().any() or tensor.isnan().all():
        raise InputError(f"{name} must hold some data, and no infinity; NaN marks a missing entry")
    return tensor


def as_sequences(batch: Any, prior: Gaussian | None, *, double: bool = False) -> Sequences:
    """What any data loader gives, with ``prior`` if it brings none, on the device and in the precision of its y.

    ``double`` also widens complex data, which Lightning's "64-true" leaves as they are.
    """
    if isinstance(batch, Sequences):
        fields = batch._asdict()
    elif isinstance(batch, Mapping) and "y" in batch and set(batch) <= set(_KEYS):
        fields = dict(batch)
    elif isinstance(batch, Tensor):
        fields = {"y": batch}
    elif isinstance(batch, list | tuple) and len(batch) in (1, 2) and all(isinstance(each, Tensor) for each in batch):
        fields = dict(zip(("y", "x"), batch, strict=False))
    else:
        found = f"has {', '.join(map(str, batch))}" if isinstance(batch, Mapping) else f"is a {type(batch).__name__}"
        raise InputError(
            "a batch must be Sequences, a tensor y, a pair (y, x), or a dictionary with y and any of "
            f"{', '.join(_KEYS[1:])}, with shorter sequences padded by NaN; this one {found}"
        )
    prior = prior if fields.get("prior") is None else fields["prior"]
    if prior is None:
        raise InputError("the batch brings no prior: give one, as in FilterModule(kf, prior=prior)")
    y = checks.as_tensor("y", fields["y"])
    checks.check_shape("y", y, "T", "m")
    if (x := fields.get("x")) is not None and x.shape != (*y.shape[:-1], prior.mean.shape[-1]):
        raise InputError(f"x has shape {tuple(x.shape)}; expected {(*y.shape[:-1], prior.mean.shape[-1])}")
    real = torch.float64 if double else y.real.dtype
    for name in ("y", "x", "controls"):
        if fields.get(name) is not None:
            fields[name] = fields[name].to(real.to_complex() if fields[name].is_complex() else real)
    if (lengths := fields.pop("lengths", None)) is not None:
        active = active_steps(lengths, y.shape[-2], y)[..., None]
        if active.shape[:-2] != y.shape[:-2]:
            raise InputError(f"lengths has shape {tuple(active.shape[:-2])}; expected {tuple(y.shape[:-2])}")
        for name in (name for name in ("y", "x") if fields.get(name) is not None):
            fields[name] = fields[name].masked_fill(~active, torch.nan)
        if (times := fields.get("times")) is not None:  # their padding may run backwards
            fields["times"] = times.expand(active.shape[:-1]).gather(-1, active[..., 0].cumsum(-1) - 1)
    fields["prior"] = prior.to(y.device, real)
    return Sequences(**fields)


def joined(batches: Sequence[Sequences]) -> Sequences:
    """The data of several batches as one padded set, with the first's prior."""
    if len(batches) == 1:
        return batches[0]
    rows: dict[str, list[Tensor]] = {name: [] for name in _TIME_AXES}
    for batch in batches:
        for name, axis in _TIME_AXES.items():
            if (values := getattr(batch, name)) is not None:
                rows[name] += with_batch(values, batch.y.shape[:-2], -axis).unbind()
    return Sequences(prior=batches[0].prior, **padded(**{name: each or None for name, each in rows.items()}))


def padded(y: Any, **others: Any) -> dict[str, Any]:
    """Lists with one array for each sequence, as tensors of the greatest length. Anything else is left as it is.

    ``y`` and ``x`` are padded with NaN, while times and controls repeat their last step.
    """
    given = {"y": y, **others}
    if not _is_list_of_arrays(y):
        return given
    lengths = None
    for name, values in given.items():
        if not _is_list_of_arrays(values):
            continue
        axis = _TIME_AXES[name]
        rows = [_times(each) if name == "times" else checks.as_tensor(name, each) for each in values]
        for index, row in enumerate(rows):
            checks.check_shape(f"{name}[{index}]", row, "T", *(["m"] if axis == -2 else []))
            if (_other_axes(row, axis), row.dtype) != (_other_axes(rows[0], axis), rows[0].dtype) or not row.numel():
                raise InputError(
                    f"{name}[{index}] is {row.dtype} {tuple(row.shape)}, and {name}[0] is {rows[0].dtype} "
                    f"{tuple(rows[0].shape)}: only the number of steps may differ, and it must not be zero"
                )
        lengths = lengths or [row.shape[axis] for row in rows]
        if len(rows) != len(lengths):
            raise InputError(f"{name} has {len(rows)} sequences, and y has {len(lengths)}")
        for index, (row, length) in enumerate(zip(rows, lengths, strict=True)):
            if row.shape[axis] != length:
                raise InputError(f"{name}[{index}] has {row.shape[axis]} steps, and y[{index}] has {length}")
        given[name] = torch.stack([_extended(row, axis, max(lengths), name in ("y", "x")) for row in rows])
    return given


def _is_list_of_arrays(values: Any) -> bool:
    arrays = Tensor | np.ndarray
    return isinstance(values, list | tuple) and len(values) > 0 and all(isinstance(each, arrays) for each in values)


def _other_axes(row: Tensor, axis: int) -> torch.Size:
    return row.movedim(axis, 0).shape[1:]


def _extended(row: Tensor, axis: int, length: int, missing: bool) -> Tensor:
    last = row.narrow(axis, row.shape[axis] - 1, 1)
    filler = torch.full_like(last, torch.nan) if missing else last
    return torch.cat([row, filler.repeat_interleave(length - row.shape[axis], axis)], axis)


def _times(times: Any) -> Tensor:
    return times if isinstance(times, Tensor) else torch.tensor(np.array(times, dtype=np.float64))
