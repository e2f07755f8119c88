"""The belief about a state."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import register_pytree_node

from torchkf.linalg.basics import (
    abs2,
    hermitian,
    identity,
    joint_shape,
    matvec,
    stack_steps,
    standard_normal,
    with_batch,
)
from torchkf.linalg.covariance import Covariance, Dense, Diagonal, Factor
from torchkf.linalg.elimination import product_without_noise
from torchkf.linalg.tracing import has_values, is_differentiated
from torchkf.models import belief_file, checks


class Gaussian:
    """A batch of normal distributions with ``mean`` (..., n) and ``cov`` (..., n, n); circular when complex.

    A number as ``cov`` stands for that multiple of the identity. A belief is a value: filters
    return new ones and never change one. ``memory`` holds the tensors that recurrent and adaptive
    parts of a model carry from step to step.
    """

    __slots__ = ("flat", "mean", "memory", "spread")

    mean: Tensor
    memory: Mapping[str, Tensor]
    spread: Covariance  # the finite part of the covariance, as the filter's form holds it
    flat: Tensor | None  # (..., n, d): directions of infinite variance

    def __init__(self, mean: Tensor, cov: Tensor | float) -> None:
        mean = _checked_mean(mean)
        cov = _checked_spread("cov", cov, mean)
        size = mean.shape[-1]
        if cov.ndim > 0:
            checks.check_shape("cov", cov, size, size, why=f" to match a mean of {size} entries")
        checks.check_covariance("the Gaussian's cov", cov)
        checks.joint_batch({"mean": mean.shape[:-1], "cov": cov.shape[:-2]})
        if cov.ndim == 0:
            self._fill(mean, Diagonal(cov.expand(size)), None, {})
        else:
            self._fill(mean, Dense(cov if _is_trained(cov) else hermitian(cov)), None, {})

    def _fill(self, mean: Tensor, spread: Covariance, flat: Tensor | None, memory: Mapping[str, Tensor]) -> None:
        if flat is not None or spread.values.ndim > spread.event_ndim:
            batch = joint_shape(mean.shape[:-1], spread.batch_shape, () if flat is None else flat.shape[:-2])
            mean = with_batch(mean, batch, 1)
        self.mean, self.spread, self.flat, self.memory = mean, spread, flat, memory

    @staticmethod
    def of(
        mean: Tensor, spread: Covariance, flat: Tensor | None = None, memory: Mapping[str, Tensor] | None = None
    ) -> "Gaussian":
        """Assemble a belief from parts that are known to be sound, with no checks. For use inside a filter."""
        belief = object.__new__(Gaussian)
        belief._fill(mean, spread, flat, memory or {})
        return belief

    @staticmethod
    def from_scale(mean: Tensor, scale: Tensor) -> "Gaussian":
        """The Gaussian with covariance ``scale @ scale^H``, for ``scale`` (..., n, k) of any width."""
        mean = _checked_mean(mean)
        scale = _checked_spread("scale", scale, mean)
        checks.check_shape("scale", scale, mean.shape[-1], "k")
        checks.check_finite("scale", scale)
        checks.joint_batch({"mean": mean.shape[:-1], "scale": scale.shape[:-2]})
        return Gaussian.of(mean, Factor(scale))

    @staticmethod
    def from_variance(mean: Tensor, variance: Tensor | float) -> "Gaussian":
        """The Gaussian with independent entries of ``variance`` (..., n). An infinite variance is exactly diffuse."""
        mean = _checked_mean(mean)
        variance = _checked_spread("variance", variance, mean)
        variance = variance if variance.ndim else variance.expand(mean.shape[-1])
        checks.check_shape("variance", variance, mean.shape[-1])
        checks.joint_batch({"mean": mean.shape[:-1], "variance": variance.shape[:-1]})
        infinite = variance.real == torch.inf
        flat = None
        if has_values(infinite) and infinite.any():
            variance, flat = variance.masked_fill(infinite, 0), torch.diag_embed(infinite.to(mean.dtype))
        checks.check_variance("variance", variance)
        return Gaussian.of(mean, Diagonal(variance), flat)

    @staticmethod
    def diffuse(n: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> "Gaussian":
        """Knowing nothing about ``n`` states: the exact limit of an ever wider prior."""
        zeros = _checked_mean(torch.zeros(checks.check_count("n", n, 1), dtype=dtype, device=device))
        return Gaussian.of(zeros, Diagonal(zeros), identity(n, zeros))

    @property
    def cov(self) -> Tensor:
        """(..., n, n). Entries that the data do not bound yet are infinite."""
        matrix = self.spread.matrix
        if self.flat is not None:
            unbounded = product_without_noise(self.flat, self.flat.mH)
            infinity = torch.where(unbounded.real < 0, -torch.inf, torch.inf).to(matrix.dtype)
            matrix = torch.where(unbounded != 0, infinity, matrix)
        return with_batch(matrix, self.mean.shape[:-1], 2)

    @property
    def variance(self) -> Tensor:
        """The diagonal of ``cov`` (..., n), real. It never forms the covariance."""
        variance = self.spread.variance
        if self.flat is not None:
            variance = torch.where(abs2(self.flat).sum(-1) > 0, torch.inf, variance)
        return with_batch(variance, self.mean.shape[:-1], 1)

    @property
    def scale(self) -> Tensor:
        """A factor (..., n, k) with ``scale @ scale^H == cov``; NaN while a state is still diffuse."""
        scale = self.spread.scale
        if self.flat is not None:
            scale = torch.where(abs2(self.flat).sum(-1, keepdim=True) > 0, torch.nan, scale)
        return with_batch(scale, self.mean.shape[:-1], 2)

    def sample(self, shape: Sequence[int] = (), *, generator: torch.Generator | None = None) -> Tensor:
        """Draws (*shape, ..., n), differentiable in the mean and covariance."""
        if isinstance(self.spread, Diagonal) and self.flat is None:
            return self.mean + self.spread.deviation * standard_normal((*shape, *self.mean.shape), self.mean, generator)
        scale = self.spread.scale if self.flat is None else self.scale
        draws = standard_normal((*shape, *self.mean.shape[:-1], scale.shape[-1]), self.mean, generator)
        return self.mean + matvec(scale, draws)

    def plus(self, deviation: Tensor) -> Tensor:
        """The point that lies ``deviation`` (..., n) from the mean, in the coordinates of ``cov``."""
        return self.mean + deviation

    def minus(self, point: Tensor) -> Tensor:
        """The deviation (..., n) of ``point`` from the mean, in the coordinates of ``cov``."""
        return point - self.mean

    def with_memory(self, memory: Mapping[str, Tensor]) -> "Gaussian":
        return Gaussian.of(self.mean, self.spread, self.flat, dict(memory))

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Gaussian":
        leaves, layout = _flatten(self)
        return _unflatten(map(function, leaves), layout)

    def detach(self) -> "Gaussian":
        return self._map(Tensor.detach)

    def to(
        self, device: torch.device | str | torch.dtype | None = None, dtype: torch.dtype | None = None
    ) -> "Gaussian":
        """Move to a device, change the precision, or both. A complex belief stays complex."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device

        def convert(tensor: Tensor) -> Tensor:
            if dtype is None or not (tensor.is_floating_point() or tensor.is_complex()):
                return tensor.to(device)
            return tensor.to(device, dtype.to_complex() if tensor.is_complex() else dtype.to_real())

        moved = self._map(convert)
        if dtype is None or not dtype.is_complex:
            return moved
        mean = moved.mean.to(dtype)
        return Gaussian.of(
            mean, moved.spread.like(mean), None if moved.flat is None else moved.flat.to(dtype), moved.memory
        )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the belief exactly, factors and memory included, as a versioned ``.npz`` archive."""
        belief_file.write(path, belief_file.Parts(self.mean, self.spread, self.flat, self.memory), overwrite=overwrite)

    @staticmethod
    def load(path: str | os.PathLike[str], *, device: torch.device | str | None = None) -> "Gaussian":
        """Read what `save` wrote. No code in the file is run."""
        return Gaussian.of(*belief_file.read(path)).to(device)

    def __repr__(self) -> str:
        return f"Gaussian(mean={self.mean}, variance={self.variance})"


def symmetrised(belief: Gaussian) -> Gaussian:
    """A covariance that is being trained is symmetrised at each use, as it changes and so that its gradient is."""
    if not (isinstance(belief.spread, Dense) and _is_trained(belief.spread.values)):
        return belief
    return Gaussian.of(belief.mean, Dense(hermitian(belief.spread.values)), belief.flat, belief.memory)


def without_spent_flat(belief: Gaussian) -> Gaussian:
    """End the diffuse phase once no direction is unbounded. Where values cannot be read it goes on, harmlessly."""
    if belief.flat is None or not has_values(belief.flat) or belief.flat.any():
        return belief
    return Gaussian.of(belief.mean, belief.spread, None, belief.memory)


def stack_beliefs(beliefs: Sequence[Gaussian]) -> Gaussian:
    """One Gaussian with a time axis (..., T, n). It holds factors if every belief does."""
    mean = stack_steps([belief.mean for belief in beliefs], 1)
    spread: Covariance
    if any(isinstance(belief.spread, Dense) for belief in beliefs):
        spread = Dense(stack_steps([belief.spread.matrix for belief in beliefs], 2))
    else:
        spread = Factor(stack_steps([belief.spread.scale for belief in beliefs], 2))
    flats = [belief.flat for belief in beliefs if belief.flat is not None]
    if not flats:
        return Gaussian.of(mean, spread)
    zero = torch.zeros_like(flats[0])
    return Gaussian.of(mean, spread, stack_steps([zero if each.flat is None else each.flat for each in beliefs], 2))


def step_of(states: Gaussian, index: int) -> Gaussian:
    """One step of finite beliefs that have a time axis, and matrices or factors for their covariances."""
    spread = states.spread.map(lambda values: values.select(-3, index))
    return Gaussian.of(states.mean.select(-2, index), spread, None, states.memory)


def _is_trained(tensor: Tensor) -> bool:
    return tensor.requires_grad or is_differentiated(tensor)


def _checked_mean(mean: Tensor) -> Tensor:
    mean = checks.as_tensor("mean", mean)
    checks.check_shape("mean", mean, "n")
    checks.check_finite("mean", mean)
    return mean


def _checked_spread(name: str, value: Tensor | float, mean: Tensor) -> Tensor:
    if isinstance(value, int | float):
        return mean.new_full((), value)
    return checks.conform(name, checks.as_tensor(name, value), mean, "the mean")


def _flatten(belief: Gaussian) -> tuple[list[Any], Any]:
    flat = [] if belief.flat is None else [belief.flat]
    leaves = [belief.mean, *belief.spread.tensors, *flat, *belief.memory.values()]
    return leaves, (type(belief.spread), len(belief.spread.tensors), bool(flat), tuple(belief.memory))


def _unflatten(leaves: Iterable[Any], layout: Any) -> Gaussian:
    kind, count, diffuse, keys = layout
    rest = iter(leaves)
    belief = object.__new__(Gaussian)
    belief.mean = next(rest)
    belief.spread = kind(*[next(rest) for _ in range(count)])
    belief.flat = next(rest) if diffuse else None
    belief.memory = dict(zip(keys, rest, strict=True))
    return belief


register_pytree_node(Gaussian, _flatten, _unflatten)
