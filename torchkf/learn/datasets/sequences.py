"""A set of sequences to train or test on."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.linalg.basics import with_batch
from torchkf.models import Gaussian, checks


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
            times = times if isinstance(times, Tensor) else torch.tensor(np.array(times, dtype=np.float64))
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
        )
        return Sequences(
            self.y[indices],
            prior,
            None if self.x is None else self.x[indices],
            None if self.times is None else pick(self.times, 1),
            None if self.controls is None else pick(self.controls, 2),
        )


def checked_data(values: object, name: str = "y") -> Tensor:
    """Data (..., T, m) to learn from, given as a tensor or a NumPy array."""
    tensor = checks.as_tensor(name, values)
    checks.check_shape(name, tensor, "T", "m")
    if tensor.isinf().any() or tensor.isnan().all():
        raise InputError(f"{name} must hold some data, and no infinity; NaN marks a missing entry")
    return tensor
