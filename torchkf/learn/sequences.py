"""A set of sequences to train or test on."""

from typing import NamedTuple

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
        """Raise `InputError` unless the shapes agree."""
        checks.check_shape("y", checks.as_tensor("y", self.y), "sequences", "T", "m")
        steps, batches = self.y.shape[-2], {"y": self.y.shape[:-2], "the prior": self.prior.mean.shape[:-1]}
        if self.y.numel() == 0 or self.y.isinf().any() or self.y.isnan().all():
            raise InputError("y must hold some data, and no infinity; NaN marks a missing entry")
        if self.x is not None:
            expected = (*self.y.shape[:-1], self.prior.mean.shape[-1])
            if checks.as_tensor("x", self.x).shape != expected or self.x.isinf().any():
                raise InputError(f"x has shape {tuple(self.x.shape)}; expected {expected}, and no infinity")
        if self.times is not None:
            checks.check_shape("times", self.times, steps)
            batches["times"] = self.times.shape[:-1]
        if self.controls is not None:
            checks.check_shape("controls", self.controls, steps, "k")
            batches["controls"] = self.controls.shape[:-2]
        if checks.joint_batch(batches) != self.y.shape[:-2]:
            raise InputError(f"y has the batch shape {tuple(self.y.shape[:-2])}, and another input a larger one")
        return self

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
