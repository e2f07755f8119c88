"""Vectors whose entries do not simply add: angles, unit quaternions, and a user's own."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.linalg.basics import block_diagonal, identity, joint_shape, with_batch
from torchkf.linalg.tracing import has_values, on_host
from torchkf.models import checks
from torchkf.models.jacobians import by_rows

# For each kind of the user's manifolds, so that a device is asked only once.
_NEEDS_DIFFERENCES: dict[type, bool] = {}


class Manifold:
    """How a point moves by a small deviation, and how two points differ. Covariances are those of deviations.

    Entries that are not named add as usual. For another geometry, subclass and define `plus` and `minus`; both
    take any leading dimensions, and a deviation may have fewer entries than a point.

    Args:
        angles: The indices of entries in radians, which are kept between -pi and pi.
        quaternions: The first index of each unit quaternion (w, x, y, z). Its deviation has three entries: the
            rotation vector d, in radians in the body's frame, of ``q * exp(d)``. q and -q are the same point.

    Raises:
        InputError: An index is negative, or an entry is named twice.

    Example:
        >>> import torch, torchkf
        >>> heading = torchkf.Manifold(angles=[1])
        >>> heading.minus(torch.tensor([3.0, 3.0]), torch.tensor([-3.0, -3.0]))
        tensor([ 6.0000, -0.2832])
    """

    angles: tuple[int, ...] = ()
    quaternions: tuple[int, ...] = ()

    def __init__(self, angles: Sequence[int] = (), quaternions: Sequence[int] = ()) -> None:
        self.angles = tuple(sorted(checks.check_indices("angles", angles)))
        self.quaternions = tuple(sorted(checks.check_indices("quaternions", quaternions)))
        named = [*self.angles, *(first + i for first in self.quaternions for i in range(4))]
        if len(set(named)) < len(named):
            raise InputError(f"angles {list(self.angles)} and quaternions {list(self.quaternions)} name an entry twice")

    def plus(self, x: Tensor, delta: Tensor) -> Tensor:
        """The point (..., size) that lies ``delta`` (..., dimension) from ``x``."""
        runs = self._runs(x.shape[-1])
        points, moves = x.split([size for _, size, _ in runs], -1), delta.split([size for *_, size in runs], -1)
        return torch.cat([_PLUS[run[0]](*pair) for run, *pair in zip(runs, points, moves, strict=True)], -1)

    def minus(self, a: Tensor, b: Tensor) -> Tensor:
        """The shortest deviation (..., dimension) that takes ``b`` to ``a``."""
        runs = self._runs(a.shape[-1])
        ends, starts = (point.split([size for _, size, _ in runs], -1) for point in (a, b))
        return torch.cat([_MINUS[run[0]](*pair) for run, *pair in zip(runs, ends, starts, strict=True)], -1)

    @property
    def built_in(self) -> bool:
        """Whether ``angles`` and ``quaternions`` say all about it."""
        return type(self).plus is Manifold.plus and type(self).minus is Manifold.minus

    @property
    def only_angles(self) -> bool:
        """Whether a deviation is a plain difference, up to whole turns."""
        return self.built_in and not self.quaternions

    def _runs(self, size: int) -> list[tuple[str, int, int]]:
        """The kind of each stretch of a point, its entries, and those of its deviation."""
        marked = [(i, "angle", 1, 1) for i in self.angles] + [(i, "quaternion", 4, 3) for i in self.quaternions]
        runs, done = [], 0
        for first, kind, entries, dimension in sorted(marked):
            if first > done:
                runs.append(("plain", first - done, first - done))
            runs.append((kind, entries, dimension))
            done = first + entries
        if done > size:
            raise InputError(f"{self!r} needs at least {done} entries, but the vector that it describes has {size}")
        return runs if done == size else [*runs, ("plain", size - done, size - done)]

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, Manifold) and self.built_in and other.built_in):
            return self is other
        return (self.angles, self.quaternions) == (other.angles, other.quaternions)

    def __hash__(self) -> int:
        return hash((self.angles, self.quaternions)) if self.built_in else id(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(angles={list(self.angles)}, quaternions={list(self.quaternions)})"


def plus(manifold: Manifold | None, x: Tensor, delta: Tensor) -> Tensor:
    return x + delta if manifold is None else manifold.plus(*_broadcast(x, delta))


def minus(manifold: Manifold | None, a: Tensor, b: Tensor) -> Tensor:
    return a - b if manifold is None else manifold.minus(*_broadcast(a, b))


def dimension(manifold: Manifold | None, point: Tensor) -> int:
    """How many entries the deviations from ``point`` have."""
    if manifold is None:
        return point.shape[-1]
    if point.is_complex():
        raise InputError("a manifold describes real vectors, but this one is complex")
    if manifold.built_in:
        return sum(size for *_, size in manifold._runs(point.shape[-1]))
    with torch.no_grad():
        return manifold.minus(point, point).shape[-1]


def canonical(manifold: Manifold | None, point: Tensor) -> Tensor:
    """The same point, with its angles wrapped and its quaternions of unit length."""
    if manifold is None:
        return point
    return manifold.plus(point, point.new_zeros(*point.shape[:-1], dimension(manifold, point)))


def difference(
    manifold: Manifold | None, y: Tensor, value: Tensor, present: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """The deviation of data from ``value``, zero where it draws on an entry that is not ``present``; and where not."""
    if present is None:
        return minus(manifold, y, value), None
    if manifold is None:
        return torch.where(present, y - value, 0), present
    known = present if manifold.only_angles else minus(manifold, y.detach(), value.detach()).isnan().logical_not()
    return torch.where(known, minus(manifold, torch.where(present, y, value), value), 0), known


def tangent_maps(manifold: Manifold, point: Tensor) -> tuple[Tensor, Tensor]:
    """The Jacobians at ``point`` of `plus` in the deviation (..., size, dimension), and of `minus` in the end."""
    if not manifold.built_in:
        return _differentiated(manifold, point)
    runs = manifold._runs(point.shape[-1])
    pieces = zip(runs, point.split([size for _, size, _ in runs], -1), strict=True)
    pairs = [_turning(x) if kind == "quaternion" else (identity(size, x),) * 2 for (kind, size, _), x in pieces]
    return block_diagonal([pair[0] for pair in pairs]), block_diagonal([pair[1] for pair in pairs])


def to_world(manifold: Manifold, point: Tensor) -> Tensor:
    """The rotation (..., dimension, dimension) that tells the deviations of its quaternions in the world's frame."""
    runs = manifold._runs(point.shape[-1])
    pieces = zip(runs, point.split([size for _, size, _ in runs], -1), strict=True)
    return block_diagonal(
        [_rotation(x) if kind == "quaternion" else identity(size, x) for (kind, size, _), x in pieces]
    )


def _rotation(q: Tensor) -> Tensor:
    w, x, y, z = q.unbind(-1)
    from_left = torch.stack([-x, w, -z, y, -y, z, w, -x, -z, -y, x, w], -1).unflatten(-1, (3, 4))
    return from_left @ _turning(q)[1].mT / 2


def _differentiated(manifold: Manifold, point: Tensor) -> tuple[Tensor, Tensor]:
    n = dimension(manifold, point)
    lift = by_rows(lambda delta: manifold.plus(point, delta), point.new_zeros(*point.shape[:-1], n))[1]
    project = by_rows(lambda end: manifold.minus(end, point), point.clone(memory_format=torch.contiguous_format))[1]
    looking = on_host(point) or (type(manifold) not in _NEEDS_DIFFERENCES and has_values(point))
    if looking and not checks.is_finite(point):
        return lift, project
    needs_differences = not _undoes(project, lift) if looking else _NEEDS_DIFFERENCES.get(type(manifold), False)
    if looking and not point.is_cpu:
        _NEEDS_DIFFERENCES[type(manifold)] = needs_differences
    if not needs_differences:
        return lift, project
    # The usual formulas divide by a length, and so have no automatic derivative where it is zero.
    step = torch.finfo(point.dtype).eps ** (1 / 3)

    def slopes(function: Callable[[Tensor], Tensor], size: int) -> Tensor:
        moves = (step * identity(size, point)).reshape(size, *[1] * (point.ndim - 1), size)
        return ((function(moves) - function(-moves)) / (2 * step)).movedim(0, -1)

    lift = slopes(lambda delta: plus(manifold, point, delta), n)
    project = slopes(lambda move: minus(manifold, point + move, point), point.shape[-1])
    if looking and not _undoes(project, lift):
        raise InputError(f"{type(manifold).__name__}: minus(plus(x, delta), x) must give delta back when it is small")
    return lift, project


def _undoes(project: Tensor, lift: Tensor) -> bool:
    return bool(((project @ lift - identity(lift.shape[-1], lift)).abs() < 0.05).all())


def _broadcast(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    batch = joint_shape(first.shape[:-1], second.shape[:-1])
    return with_batch(first, batch, 1), with_batch(second, batch, 1)


def _wrapped(angle: Tensor) -> Tensor:
    return angle - math.tau * (angle.detach() / math.tau).round()


def _product(p: Tensor, q: Tensor) -> Tensor:
    (a, u), (b, v) = (each.split((1, 3), -1) for each in _broadcast(p, q))
    return torch.cat([a * b - (u * v).sum(-1, keepdim=True), a * v + b * u + torch.linalg.cross(u, v)], -1)


def _turned(q: Tensor, rotation: Tensor) -> Tensor:
    squared = rotation.square().sum(-1, keepdim=True) / 4
    small = squared < torch.finfo(q.dtype).eps ** 0.5  # where the series is exact, and the root has no derivative
    half = squared.masked_fill(small, 1).sqrt()
    cos, sinc = torch.where(small, 1 - squared / 2, half.cos()), torch.where(small, 1 - squared / 6, half.sin() / half)
    turned = _product(q, torch.cat([cos, sinc * rotation / 2], -1))
    return turned * turned.square().sum(-1, keepdim=True).rsqrt()


def _rotation_between(end: Tensor, start: Tensor) -> Tensor:
    scalar, vector = start.split((1, 3), -1)
    turn = _product(torch.cat([scalar, -vector], -1), end)
    turn = turn * turn.square().sum(-1, keepdim=True).rsqrt()
    cos, axis = torch.where(turn.narrow(-1, 0, 1) < 0, -turn, turn).split((1, 3), -1)
    squared = axis.square().sum(-1, keepdim=True)
    small = squared < torch.finfo(end.dtype).eps ** 0.5
    sin = squared.masked_fill(small, 1).sqrt()
    return 2 * axis * torch.where(small, 1 + squared / 6, torch.atan2(sin, cos) / sin)


def _turning(q: Tensor) -> tuple[Tensor, Tensor]:
    w, x, y, z = q.unbind(-1)
    rows = torch.stack([-x, -y, -z, w, -z, y, z, w, -x, -y, x, w], -1).unflatten(-1, (4, 3))
    return rows / 2, rows.mT * (2 / q.square().sum(-1)).unsqueeze(-1).unsqueeze(-1)


_Rule = Callable[[Tensor, Tensor], Tensor]
_PLUS: dict[str, _Rule] = {"plain": torch.add, "angle": lambda x, delta: _wrapped(x + delta), "quaternion": _turned}
_MINUS: dict[str, _Rule] = {"plain": torch.sub, "angle": lambda a, b: _wrapped(a - b), "quaternion": _rotation_between}
