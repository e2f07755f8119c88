"""The belief about a state."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.utils._pytree import SequenceKey, register_pytree_node

from torchkf._support.errors import InputError
from torchkf.linalg.basics import (
    abs2,
    diagonal,
    hermitian,
    identity,
    joint_shape,
    matvec,
    safe_sqrt,
    stack_steps,
    standard_normal,
    with_batch,
)
from torchkf.linalg.covariance import Covariance, Dense, Diagonal, Factor
from torchkf.linalg.elimination import product_without_noise
from torchkf.linalg.precision import in_full_precision
from torchkf.linalg.tracing import has_values, is_differentiated, on_host
from torchkf.models import belief_file, checks
from torchkf.models.belief_batch import combined
from torchkf.models.bounds import as_bounds, likeliest
from torchkf.models.density import scored
from torchkf.models.manifold import Manifold, dimension, minus, plus

if TYPE_CHECKING:
    from torchkf.models.state_space import StateSpaceModel


class Gaussian:
    """A batch of normal distributions with ``mean`` (..., n) and ``cov`` (..., n, n); circular when complex.

    A number as ``cov`` stands for that multiple of the identity. A belief is a value: filters
    return new ones and never change one. ``memory`` holds the tensors that recurrent and adaptive
    parts of a model carry from step to step.

    Indexing, as in ``belief[alive]``, acts on the batch. On a `Manifold`, ``cov`` is that of the deviations from
    the mean, and may be smaller than it: 3 x 3 for a quaternion. A filter's beliefs know their ``manifold``.

    Args:
        mean: (..., n).
        cov: (..., n, n), or a number. An infinite variance on its diagonal is exactly diffuse.

    Raises:
        InputError: The shapes do not fit, or ``cov`` is not positive semi-definite.

    Example:
        >>> import torch, torchkf
        >>> tracks = torchkf.Gaussian(torch.tensor([[0.0, 0.0], [3.0, 4.0]]), 1.0)
        >>> tracks.mahalanobis(torch.zeros(2))
        tensor([0., 5.])
        >>> len(torchkf.Gaussian.cat([tracks, tracks[:1]]))
        3
    """

    __slots__ = ("flat", "manifold", "mean", "memory", "spread", "trail")

    mean: Tensor
    memory: Mapping[str, Tensor]
    spread: Covariance  # the finite part of the covariance, as the filter's form holds it
    flat: Tensor | None  # (..., n, d): directions of infinite variance
    manifold: Manifold | None
    trail: Any  # what `smooth_step` can use of the observations; only a filter's own beliefs have one

    def __init__(self, mean: Tensor, cov: Tensor | float) -> None:
        mean, cov = _checked_pair(mean, "cov", cov)
        size, flat = mean.shape[-1], None
        if cov.ndim > 0:
            rows = min(size, cov.shape[-1]) or size
            checks.check_shape("cov", cov, rows, rows, why=f" to match a mean of {size} entries")
        checks.joint_batch({"mean": mean.shape[:-1], "cov": cov.shape[:-2]})
        if has_values(cov) and not checks.is_finite(cov):
            cov = cov if cov.ndim else torch.diag_embed(cov.expand(size))
            infinite = diagonal(cov) == torch.inf
            cov = torch.where(infinite.unsqueeze(-1) | infinite.unsqueeze(-2), 0, cov)
            flat = torch.diag_embed(infinite.to(mean.dtype))
        checks.check_covariance("the Gaussian's cov", cov)
        if cov.ndim == 0:
            self._fill(mean, Diagonal(cov.expand(size)), None, {})
        else:
            self._fill(mean, Dense(cov if _is_trained(cov) else hermitian(cov)), flat, {})

    def _fill(
        self,
        mean: Tensor,
        spread: Covariance,
        flat: Tensor | None,
        memory: Mapping[str, Tensor],
        manifold: Manifold | None = None,
    ) -> None:
        if flat is not None or spread.values.ndim > spread.event_ndim:
            batch = joint_shape(mean.shape[:-1], spread.batch_shape, () if flat is None else flat.shape[:-2])
            mean = with_batch(mean, batch, 1)
        self.mean, self.spread, self.flat, self.memory, self.manifold = mean, spread, flat, memory, manifold

    def __getstate__(self) -> tuple[None, dict[str, Any]]:
        return None, {name: getattr(self, name) for name in Gaussian.__slots__ if name != "trail"}

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        for name, value in {"manifold": None, **state[1]}.items():  # an old pickle has no manifold
            setattr(self, name, value)

    @staticmethod
    def of(
        mean: Tensor,
        spread: Covariance,
        flat: Tensor | None = None,
        memory: Mapping[str, Tensor] | None = None,
        manifold: Manifold | None = None,
    ) -> "Gaussian":
        """Assemble a belief from parts that are known to be sound, with no checks. For use inside a filter."""
        belief = object.__new__(Gaussian)
        belief._fill(mean, spread, flat, memory or {}, manifold)
        return belief

    @staticmethod
    def from_scale(mean: Tensor, scale: Tensor) -> "Gaussian":
        """The Gaussian with covariance ``scale @ scale^H``, for ``scale`` (..., n, k) of any width."""
        mean, scale = _checked_pair(mean, "scale", scale)
        checks.check_shape("scale", scale, "n", "k")
        checks.check_shape("scale", scale, min(mean.shape[-1], scale.shape[-2]), "k")
        checks.check_finite("scale", scale)
        checks.joint_batch({"mean": mean.shape[:-1], "scale": scale.shape[:-2]})
        return Gaussian.of(mean, Factor(scale))

    @staticmethod
    def from_variance(mean: Tensor, variance: Tensor | float) -> "Gaussian":
        """The Gaussian with independent entries of ``variance`` (..., n). An infinite variance is exactly diffuse."""
        mean, variance = _checked_pair(mean, "variance", variance)
        variance = variance if variance.ndim else variance.expand(mean.shape[-1])
        checks.check_shape("variance", variance, min(mean.shape[-1], variance.shape[-1]))
        checks.joint_batch({"mean": mean.shape[:-1], "variance": variance.shape[:-1]})
        infinite = variance.real == torch.inf
        flat = None
        if has_values(infinite) and infinite.any():
            variance, flat = variance.masked_fill(infinite, 0), torch.diag_embed(infinite.to(mean.dtype))
        checks.check_variance("variance", variance)
        return Gaussian.of(mean, Diagonal(variance), flat)

    @staticmethod
    def diffuse(n: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> "Gaussian":
        """Knowing nothing about ``n`` states: the exact limit of an ever wider prior.

        With neither ``dtype`` nor ``device``, it takes those of the data that it meets.
        """
        zeros = _checked_mean(torch.zeros(checks.check_count("n", n, 1), dtype=dtype, device=device))
        if dtype is None and device is None and not torch.compiler.is_compiling():
            checks.untyped(zeros)
        return Gaussian.of(zeros, Diagonal(zeros), identity(n, zeros))

    @staticmethod
    def stationary(model: "StateSpaceModel", *, dt: Any = None, diffuse: Sequence[int] | None = None) -> "Gaussian":
        """The distribution that a constant linear model settles to with no data and no control input.

        States with a unit root, such as the level of a differenced series, and all that they drive, are diffuse.

        Args:
            dt: The step, for a noise that is a function of it.
            diffuse: The indices of further states about which nothing is known.

        Raises:
            InputError: The model is not constant and linear, a state grows, or none settles.

        Example:
            >>> import torchkf
            >>> torchkf.Gaussian.stationary(torchkf.StateSpaceModel(0.5, 1, 1, 1)).variance
            tensor([1.3333], dtype=torch.float64)
        """
        from torchkf.models.stationary import stationary  # which builds on this module

        return in_full_precision(stationary)(model, dt, diffuse)

    @staticmethod
    def cat(beliefs: Sequence["Gaussian"], dim: int = 0) -> "Gaussian":
        """Join batches along the batch dimension ``dim``. A belief with no batch counts as a batch of one."""
        if not beliefs or not all(isinstance(belief, Gaussian) for belief in beliefs):
            raise InputError("cat takes a list of one or more Gaussians")
        beliefs = [belief if belief.mean.ndim > 1 else belief[None] for belief in _in_one_precision(beliefs)]
        shapes = [list(belief.mean.shape[:-1]) for belief in beliefs]
        axis = dim + len(shapes[0]) * (dim < 0)
        if not 0 <= axis < len(shapes[0]) or len({(len(each), *each[:axis], *each[axis + 1 :]) for each in shapes}) > 1:
            raise InputError(f"batches of shapes {', '.join(map(str, shapes))} cannot be joined along dimension {dim}")
        return combined(beliefs, lambda tensors, _: torch.cat(tensors, axis))

    def __getitem__(self, index: Any) -> "Gaussian":
        """Some of the batch, by anything that indexes a tensor."""
        index = index if isinstance(index, tuple) else (index,)
        return combined([self], lambda tensors, ndim: tensors[0][(*index, *[slice(None)] * ndim)])

    def __setitem__(self, index: Any, belief: "Gaussian") -> None:
        """Replace some of the batch. This belief gets new tensors, so none that it shared is written to."""
        if not isinstance(belief, Gaussian):
            raise InputError(f"only a Gaussian can be assigned, not {type(belief).__name__}")
        index = index if isinstance(index, tuple) else (index,)

        def assigned(tensors: list[Tensor], ndim: int) -> Tensor:
            whole = tensors[0].clone()
            whole[(*index, *[slice(None)] * ndim)] = tensors[1]
            return whole

        new = combined(_in_one_precision([self, belief]), assigned)
        self._fill(new.mean, new.spread, new.flat, new.memory, new.manifold)
        self.trail = None

    def __len__(self) -> int:
        if self.mean.ndim < 2:
            raise TypeError("this Gaussian has no batch dimension")
        return self.mean.shape[0]

    def __bool__(self) -> bool:
        return True

    @property
    @in_full_precision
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
        # A copy, since people take its root in place, and it may be a view of what a whole batch shares.
        return with_batch(variance, self.mean.shape[:-1], 1).clone(memory_format=torch.contiguous_format)

    @property
    def scale(self) -> Tensor:
        """A factor (..., n, k) with ``scale @ scale^H == cov``; NaN while a state is still diffuse."""
        scale = self.spread.scale
        if self.flat is not None:
            scale = torch.where(abs2(self.flat).sum(-1, keepdim=True) > 0, torch.nan, scale)
        return with_batch(scale, self.mean.shape[:-1], 2)

    @in_full_precision
    def sample(self, shape: Sequence[int] = (), *, generator: torch.Generator | None = None) -> Tensor:
        """Draws (*shape, ..., n), differentiable in the mean and covariance."""
        batch = (*shape, *self.mean.shape[:-1])
        if isinstance(self.spread, Diagonal) and self.flat is None:
            return self.plus(self.spread.deviation * standard_normal((*batch, self.spread.size), self.mean, generator))
        scale = self.spread.scale if self.flat is None else self.scale
        return self.plus(matvec(scale, standard_normal((*batch, scale.shape[-1]), self.mean, generator)))

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density (...) at ``value`` (..., n), whose batch broadcasts. NaN entries are left out.

        Raises:
            InputError: The belief is still diffuse.
            NumericalError: The covariance is singular.
        """
        squared, log_det, count = scored(self, value)
        if self.mean.is_complex():
            return -(squared + log_det + count * math.log(math.pi))
        return -0.5 * (squared + log_det + count * math.log(math.tau))

    def mahalanobis(self, value: Tensor) -> Tensor:
        """The distance (...) of ``value`` in standard deviations; otherwise as `log_prob`.

        ``expected[:, None].mahalanobis(detections)`` gives it for every pair of a track and a detection.
        """
        return safe_sqrt(scored(self, value)[0])

    @in_full_precision
    def clamp(self, lower: Any = None, upper: Any = None) -> "Gaussian":
        """The belief with its mean moved to the likeliest state within the bounds. The covariance stays.

        Args:
            lower: A number, a vector (..., n), or None.
            upper: Likewise.

        Example:
            >>> import torchkf
            >>> torchkf.Gaussian([-1, 2], [[1, 0.5], [0.5, 1]]).clamp(lower=0).mean
            tensor([0.0000, 2.5000], dtype=torch.float64)
        """
        return within(self, as_bounds(lower, upper))

    def plus(self, deviation: Tensor) -> Tensor:
        """The point that lies ``deviation`` (..., n) from the mean, in the coordinates of ``cov``."""
        self._check_size()
        return plus(self.manifold, self.mean, deviation)

    def minus(self, point: Tensor) -> Tensor:
        """The deviation (..., n) of ``point`` from the mean, in the coordinates of ``cov``."""
        self._check_size()
        return minus(self.manifold, point, self.mean)

    def _check_size(self) -> None:
        if self.manifold is None and self.spread.size != self.mean.shape[-1]:
            self.on(None)

    def on(self, manifold: Manifold | None) -> "Gaussian":
        """The same belief on a manifold, or on none. A filter does this to its prior.

        Raises:
            InputError: The covariance does not have the size of the manifold's deviations.
        """
        size, spread = dimension(manifold, self.mean), self.spread
        if spread.size > size and isinstance(spread, Diagonal) and spread.values.stride(-1) == 0:  # from a number
            spread = Diagonal(spread.values.narrow(-1, 0, size))
        if spread.size != size:
            where = "with no manifold" if manifold is None else f"on {manifold!r}"
            raise InputError(
                f"cov has shape {(*spread.batch_shape, spread.size, spread.size)}; expected (..., {size}, {size}) "
                f"to match a mean of {self.mean.shape[-1]} entries {where}"
            )
        return Gaussian.of(self.mean, spread, self.flat, self.memory, manifold)

    def with_memory(self, memory: Mapping[str, Tensor]) -> "Gaussian":
        return Gaussian.of(self.mean, self.spread, self.flat, dict(memory), self.manifold)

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
            mean,
            moved.spread.like(mean),
            None if moved.flat is None else moved.flat.to(dtype),
            moved.memory,
            moved.manifold,
        )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the belief exactly, factors and memory included, as a versioned ``.npz`` archive."""
        fields = belief_file.Fields(self.mean, self.spread, self.flat, self.memory, self.manifold)
        belief_file.write(path, fields, overwrite=overwrite)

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
    return Gaussian.of(belief.mean, Dense(hermitian(belief.spread.values)), belief.flat, belief.memory, belief.manifold)


def without_spent_flat(belief: Gaussian, *, wait: bool = True) -> Gaussian:
    """End the diffuse phase once no direction is unbounded. Where values cannot be read it goes on, harmlessly.

    Only with ``wait`` is a device asked.
    """
    if belief.flat is None or not (has_values if wait else on_host)(belief.flat) or belief.flat.any():
        return belief
    return Gaussian.of(belief.mean, belief.spread, None, belief.memory, belief.manifold)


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
        return Gaussian.of(mean, spread, manifold=beliefs[0].manifold)
    zero = torch.zeros_like(flats[0])
    flat = stack_steps([zero if each.flat is None else each.flat for each in beliefs], 2)
    return Gaussian.of(mean, spread, flat, manifold=beliefs[0].manifold)


def step_of(states: Gaussian, index: int) -> Gaussian:
    """One step of finite beliefs that have a time axis, and matrices or factors for their covariances."""
    spread = states.spread.map(lambda values: values.select(-3, index))
    return Gaussian.of(states.mean.select(-2, index), spread, None, states.memory, states.manifold)


def _is_trained(tensor: Tensor) -> bool:
    return tensor.requires_grad or is_differentiated(tensor)


def _checked_mean(mean: Tensor) -> Tensor:
    mean = checks.as_tensor("mean", mean)
    checks.check_shape("mean", mean, "n")
    checks.check_finite("mean", mean)
    return mean


def _checked_pair(mean: Any, name: str, value: Any) -> tuple[Tensor, Tensor]:
    """The mean and its spread in one precision: the mean's, unless only the spread has one."""
    mean = checks.as_tensor("mean", mean)
    loose = checks.is_untyped(mean)
    mean = _checked_mean(mean if mean.ndim else mean.unsqueeze(0))
    if isinstance(value, int | float):
        return checks.untyped(mean) if loose else mean, mean.new_full((), value)
    value = checks.as_tensor(name, value)
    if loose and not checks.is_untyped(value):
        mean = mean.to(value.device, value.dtype.to_complex() if mean.is_complex() else value.dtype)
    elif loose:
        checks.untyped(mean)
    return mean, checks.conform(name, value, mean, "the mean")


def _in_one_precision(beliefs: Sequence[Gaussian]) -> list[Gaussian]:
    like = next((each.mean for each in beliefs if not checks.is_untyped(each.mean)), beliefs[0].mean)
    return [in_precision_of(belief, like) for belief in beliefs]


def in_precision_of(belief: Gaussian, like: Tensor) -> Gaussian:
    """A belief that was given as lists or integers takes the precision and the device of ``like``."""
    return belief.to(like.device, like.dtype.to_real()) if checks.is_untyped(belief.mean) else belief


def within(belief: Gaussian, bounds: Tensor) -> Gaussian:
    cov = belief.spread.matrix
    if belief.flat is not None:  # as good as infinite beside the rest
        width = (1 + diagonal(cov).detach().amax(-1, keepdim=True)) / torch.finfo(cov.dtype).eps ** 0.5
        cov = cov + width.unsqueeze(-1) * (belief.flat @ belief.flat.mH)
    return Gaussian.of(likeliest(belief.mean, cov, bounds), belief.spread, belief.flat, belief.memory, belief.manifold)


def _flatten(belief: Gaussian) -> tuple[list[Any], Any]:
    flat = [] if belief.flat is None else [belief.flat]
    leaves = [belief.mean, *belief.spread.tensors, *flat, *belief.memory.values()]
    return leaves, (type(belief.spread), len(belief.spread.tensors), bool(flat), tuple(belief.memory), belief.manifold)


def _unflatten(leaves: Iterable[Any], layout: Any) -> Gaussian:
    kind, count, diffuse, keys, manifold = layout
    rest = iter(leaves)
    belief = object.__new__(Gaussian)
    belief.mean, belief.manifold = next(rest), manifold
    belief.spread = kind(*[next(rest) for _ in range(count)])
    belief.flat = next(rest) if diffuse else None
    belief.memory = dict(zip(keys, rest, strict=True))
    return belief


def _flatten_with_keys(belief: Gaussian) -> tuple[list[tuple[Any, Any]], Any]:
    leaves, layout = _flatten(belief)
    return [(SequenceKey(index), leaf) for index, leaf in enumerate(leaves)], layout


def _dumped(layout: Any) -> Any:
    kind, count, diffuse, keys, manifold = layout
    if manifold is not None and not manifold.built_in:
        raise InputError(f"a program that takes or gives beliefs on a {type(manifold).__name__} cannot be saved")
    described = None if manifold is None else (manifold.angles, manifold.quaternions)
    return belief_file.name_of(kind), count, diffuse, keys, described


def _restored(dumped: Any) -> Any:
    name, count, diffuse, keys, described = dumped
    return belief_file.KINDS[name], count, diffuse, tuple(keys), described and Manifold(*described)


# So that torch.load opens a belief, as among an exported program's examples, without running code from the file.
torch.serialization.add_safe_globals([Gaussian, Manifold, *belief_file.KINDS.values()])
register_pytree_node(
    Gaussian,
    _flatten,
    _unflatten,
    serialized_type_name="torchkf.Gaussian",
    to_dumpable_context=_dumped,
    from_dumpable_context=_restored,
    flatten_with_keys_fn=_flatten_with_keys,
)
