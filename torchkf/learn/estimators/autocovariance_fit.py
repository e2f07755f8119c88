"""The least-squares step of autocovariance least squares, over positive semi-definite Q and R."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.learn.estimators.autocovariance_moments import InnovationMoments
from torchkf.learn.estimators.optimise import minimise
from torchkf.learn.estimators.structures import Structure
from torchkf.linalg import Dense
from torchkf.linalg.basics import above, beside, diagonal, hermitian, identity, solve_lower
from torchkf.models import checks

# Up to here the design matrix is written out and solved exactly; beyond, it is only ever applied.
_MAX_COLUMNS, _MAX_DESIGN = 128, 30_000_000


class Unknown(NamedTuple):
    """A covariance ``root @ shape @ root^H``, where the guess has the identity as its shape.

    A shape is a vector (k,) if it is diagonal, and otherwise a matrix (k, k). It is linear in real coordinates.
    """

    root: Tensor  # (k,) if it is diagonal, or (k, k)
    structure: Structure
    full: bool  # whether shapes are matrices

    @staticmethod
    def around(name: str, guess: Tensor, structure: Structure, *, definite: bool = False) -> "Unknown":
        root = diagonal(guess).sqrt().to(guess.dtype)
        if structure != "diagonal" and not checks.is_diagonal(guess):
            root = Dense(guess).scale
        pivots = root if root.ndim == 1 else root.diagonal()
        if (definite or structure == "full") and not pivots.all():
            raise InputError(f"the guess of {name} is singular; expected a positive definite one")
        if structure != "fixed" and not pivots.any():
            raise InputError(f"the guess of {name} is zero; start from a positive value, or make it 'fixed'")
        return Unknown(root, structure, structure == "full")

    def as_level(self) -> "Unknown":
        return self._replace(structure="fixed" if self.structure == "fixed" else "scalar")

    def start(self) -> Tensor:
        """The coordinates of the guess."""
        size, like = len(self.root), self.root.real
        if self.structure == "full":
            return self.coordinates(identity(size, self.root))
        return like.new_ones({"fixed": 0, "scalar": 1, "diagonal": size}[self.structure])

    def coordinates(self, shape: Tensor) -> Tensor:
        """Those of a full shape: its lower triangle, with any imaginary parts in the upper one."""
        if shape.is_complex():
            return (shape.real.tril() + shape.imag.triu(1)).flatten()
        return shape[*torch.tril_indices(*shape.shape, device=shape.device)]

    def shape(self, coordinates: Tensor) -> Tensor:
        size = len(self.root)
        if self.structure != "full":
            vector = coordinates.new_ones(size) if self.structure == "fixed" else coordinates.expand(size)
            return torch.diag_embed(vector).to(self.root.dtype) if self.full else vector
        if self.root.is_complex():
            square = coordinates.view(size, size)
            return torch.complex(square.tril() + square.tril(-1).mT, square.triu(1) - square.triu(1).mT)
        rows, columns = torch.tril_indices(size, size, device=coordinates.device)
        lower = coordinates.new_zeros(size, size).index_put((rows, columns), coordinates)
        return lower + lower.tril(-1).mT

    def squared(self, coordinates: Tensor) -> Tensor:
        """The coordinates of the shape's square, which is never negative."""
        if self.structure != "full":
            return coordinates.square()
        return self.coordinates(self.shape(coordinates) @ self.shape(coordinates))

    def is_valid(self, coordinates: Tensor) -> bool:
        shape = self.shape(coordinates)
        return bool(((torch.linalg.eigvalsh(shape) if self.full else shape) >= 0).all())

    def covariance(self, shape: Tensor) -> Tensor:
        matrix = shape if shape.ndim == 2 else torch.diag_embed(shape).to(self.root.dtype)
        if self.root.ndim == 1:
            return self.root[:, None] * matrix * self.root
        return hermitian(self.root @ matrix @ self.root.mH)

    def guess(self) -> Tensor:
        return self.covariance(self.root.real.new_ones(len(self.root)))

    def whiten(self, columns: Tensor) -> Tensor:
        """``root^-1 @ columns``."""
        columns = columns.to(self.root.dtype)
        return columns / self.root[:, None] if self.root.ndim == 1 else solve_lower(self.root, columns)


def fit_moments(
    moments: InnovationMoments,
    measured: Tensor,
    count: int,
    process: Unknown,
    observation: Unknown,
    *,
    rough: bool = False,
) -> tuple[Tensor, Tensor]:
    """The shapes of Q and R that best explain moments measured over ``count`` innovations.

    A ``rough`` fit may be negative, and does not warn of unknowns that the data leave open.
    """
    sizes, split_complex = [len(process.start()), len(observation.start())], len(moments.U) > len(observation.root)

    def residual(coordinates: Tensor) -> Tensor:
        q, r = coordinates.split(sizes)
        R = observation.shape(r)
        if split_complex:
            R = above(beside(R.real, -R.imag), beside(R.imag, R.real)) if observation.full else R.repeat(2)
        return moments.expected(process.covariance(process.shape(q)), R) - measured

    def squared(roots: Tensor) -> Tensor:
        q, r = roots.split(sizes)
        return torch.cat([process.squared(q), observation.squared(r)])

    start = torch.cat([process.start(), observation.start()])
    if len(start) <= max(2, min(_MAX_COLUMNS, _MAX_DESIGN // len(measured))):
        offset = residual(start)
        design = torch.stack([residual(start + step) - offset for step in identity(len(start), start)], -1)
        q, r = (start - _solve(design, offset, warn=not rough)).split(sizes)
        if rough or (process.is_valid(q) and observation.is_valid(r)):
            return process.shape(q), observation.shape(r)
        basis, triangle = torch.linalg.qr(design)
        offset = basis.mT @ offset
        solution = _search(lambda point: offset + triangle @ (point - start), squared, start, count, progress=1e-9)
    else:
        solution = _search(residual, squared, start, count, progress=1e-4)
    q, r = solution.split(sizes)
    return process.shape(q), observation.shape(r)


def _solve(design: Tensor, right: Tensor, *, warn: bool) -> Tensor:
    """Least squares that leaves alone what the data cannot tell apart."""
    precision = torch.finfo(design.dtype).eps
    lengths = design.norm(dim=0)
    used = lengths > 100 * precision * (1 + right.norm())
    lengths = torch.where(used, lengths, torch.inf)
    left, values, rows = torch.linalg.svd(design / lengths, full_matrices=False)
    kept = values > precision**0.5
    if kept.sum() < used.sum() and warn:
        warnings.warn(
            f"the data determine only {int(kept.sum())} of the {int(used.sum())} unknowns in Q and R, so this estimate "
            "is one of many that fit equally well; choose a simpler structure",
            RuntimeWarning,
            stacklevel=2,
        )
    return rows[kept].mT @ (left[:, kept].mT @ right / values[kept]) / lengths


def _search(
    residual: Callable[[Tensor], Tensor],
    squared: Callable[[Tensor], Tensor],
    start: Tensor,
    count: int,
    progress: float,
) -> Tensor:
    """Minimise over square roots. The loss is about a chi-square, so ``progress`` is far below the sampling error."""
    roots = start.clone().requires_grad_()

    def loss() -> Tensor:
        return count * residual(squared(roots)).square().sum()

    minimise(loss, [roots], iterations=1000, tolerance=0.0, progress=progress)
    return squared(roots.detach())
