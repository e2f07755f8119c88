"""Ways to hold a covariance. Nothing is cached, so a value built on a parameter follows it as it is trained."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchkf.linalg.basics import (
    abs2,
    beside,
    derivative_of,
    diagonal,
    hermitian,
    identity,
    matvec,
    product,
    real_part,
    safe_sqrt,
    solve_lower,
    zeroed,
)
from torchkf.linalg.cholesky import cholesky, may_lack_rank, semidefinite_cholesky
from torchkf.linalg.orthogonal import independent_rows, triangularise
from torchkf.linalg.tracing import is_differentiated, on_host, readable


class Covariance(ABC):
    """A batch of positive semi-definite matrices (..., n, n), held as ``values``."""

    event_ndim: ClassVar[int] = 2

    def __init__(self, values: Tensor) -> None:
        self.values = values

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """The constructor's arguments."""
        return (self.values,)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(*[function(tensor) for tensor in self.tensors])

    def like(self, other: Tensor) -> Self:
        """The same covariance in the dtype of ``other``."""
        return self if self.values.dtype == other.dtype else type(self)(self.values.to(other.dtype), *self.tensors[1:])

    @property
    def size(self) -> int:
        return self.values.shape[-self.event_ndim]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[: -self.event_ndim])

    @property
    @abstractmethod
    def scale(self) -> Tensor:
        """A factor (..., n, k) with ``scale @ scale^H == matrix``."""

    @property
    def matrix(self) -> Tensor:
        scale = self.scale
        return hermitian(scale @ scale.mH)

    @property
    def variance(self) -> Tensor:
        """The diagonal (..., n), real."""
        return abs2(self.scale).sum(-1)

    @property
    def lower(self) -> Tensor:
        """The Cholesky factor, for a covariance that is positive definite."""
        return triangularise(self.scale)

    @property
    def slack(self) -> Tensor | None:
        """Zeros (..., n, n) that carry the part of the matrix's derivative which `scale` cannot; None if there is none.

        A square root has no derivative at zero, so a factor is blind to a variance that starts to grow from nothing.
        """
        return None

    def mapped_scale(self, matrix: Tensor | None) -> Tensor:
        """A factor of the covariance of ``matrix @ x``."""
        return product(matrix, self.scale)

    def mapped_matrix(self, matrix: Tensor | None) -> Tensor:
        """The covariance of ``matrix @ x``."""
        scale = self.mapped_scale(matrix)
        return scale @ scale.mH

    def mapped_variance(self, matrix: Tensor) -> Tensor:
        """The variances of ``matrix @ x``, without their covariance."""
        return abs2(self.mapped_scale(matrix)).sum(-1)

    def keeping(self, kept: Tensor) -> "Covariance":
        """The covariance with zero rows and columns where ``kept`` (..., n) is false."""
        return type(self)(self.values * kept.unsqueeze(-1), *self.tensors[1:])

    def rounded_off(self, kept: Tensor) -> "Covariance":
        """`keeping`, for rows and columns that hold only round-off: their derivatives stay."""
        return type(self)(zeroed(self.values, kept.unsqueeze(-1)), *self.tensors[1:])

    def is_singular(self) -> Tensor:
        """(...): whether some direction has no variance beyond round-off."""
        return independent_rows(triangularise(self.scale.detach())).all(-1).logical_not()

    def decoupled(self, kept: Tensor) -> "Covariance":
        """The covariance with the entries that are not ``kept`` made independent, of unit variance."""
        return Factor(
            beside(self.scale * kept.unsqueeze(-1), torch.diag_embed(kept.logical_not().to(self.values.dtype)))
        )


class Dense(Covariance):
    """The matrix itself (..., n, n)."""

    @property
    def matrix(self) -> Tensor:
        return self.values

    @property
    def scale(self) -> Tensor:
        return semidefinite_cholesky(self.values)

    @property
    def variance(self) -> Tensor:
        return diagonal(self.values)

    @property
    def lower(self) -> Tensor:
        return cholesky(self.values)

    @property
    def slack(self) -> Tensor | None:
        if not is_differentiated(self.values) or (on_host(self.values) and not self.is_singular().any()):
            return None
        scale = self.scale
        return derivative_of(self.values - scale @ scale.mH)

    def is_singular(self) -> Tensor:
        return may_lack_rank(self.values.detach())

    def rounded_off(self, kept: Tensor) -> Covariance:
        return Dense(zeroed(self.values, kept.unsqueeze(-1) & kept.unsqueeze(-2)))

    def mapped_matrix(self, matrix: Tensor | None) -> Tensor:
        if matrix is None:
            return self.values
        return abs2(matrix) * self.values if matrix.ndim == 0 else matrix @ self.values @ matrix.mH

    def mapped_variance(self, matrix: Tensor) -> Tensor:
        return ((matrix @ self.values) * matrix.conj()).real.sum(-1)

    def keeping(self, kept: Tensor) -> Covariance:
        return Dense(self.values * (kept.unsqueeze(-1) & kept.unsqueeze(-2)))

    def decoupled(self, kept: Tensor) -> Covariance:
        return Dense(
            torch.where(kept.unsqueeze(-1) & kept.unsqueeze(-2), self.values, identity(self.size, self.values))
        )


class Diagonal(Covariance):
    """Independent entries, as their variances (..., n). The dtype is the variable's, even when that is complex."""

    event_ndim = 1

    @property
    def matrix(self) -> Tensor:
        return torch.diag_embed(self.values)

    @property
    def deviation(self) -> Tensor:
        return safe_sqrt(self.variance).to(self.values.dtype)

    @property
    def scale(self) -> Tensor:
        return torch.diag_embed(self.deviation)

    @property
    def variance(self) -> Tensor:
        return real_part(self.values)

    @property
    def lower(self) -> Tensor:
        return self.scale

    @property
    def slack(self) -> Tensor | None:
        if not is_differentiated(self.values) or (on_host(self.values) and readable(self.values).all()):
            return None
        return torch.diag_embed(self.values * (self.values == 0))

    def is_singular(self) -> Tensor:
        return (self.values == 0).any(-1)

    def mapped_scale(self, matrix: Tensor | None) -> Tensor:
        if matrix is None or matrix.ndim == 0:
            return product(matrix, self.scale)
        return matrix * self.deviation.unsqueeze(-2)

    def mapped_matrix(self, matrix: Tensor | None) -> Tensor:
        if matrix is None or matrix.ndim == 0:
            return Dense(self.matrix).mapped_matrix(matrix)
        return (matrix * self.values.unsqueeze(-2)) @ matrix.mH

    def mapped_variance(self, matrix: Tensor) -> Tensor:
        return matvec(abs2(matrix), self.variance)

    def keeping(self, kept: Tensor) -> Covariance:
        return Diagonal(self.values * kept)

    def decoupled(self, kept: Tensor) -> Covariance:
        return Diagonal(torch.where(kept, self.values, 1))


def white(frame: Tensor) -> Diagonal:
    """The identity, as the covariance of the coefficients of a matrix's columns."""
    return Diagonal(frame.new_ones(frame.shape[-1]))


class Factor(Covariance):
    """A factor (..., n, k) of any width."""

    def __init__(self, values: Tensor, slack: Tensor | None = None) -> None:
        super().__init__(values)
        self._slack = slack

    @property
    def scale(self) -> Tensor:
        return self.values

    @property
    def slack(self) -> Tensor | None:
        return self._slack

    @property
    def matrix(self) -> Tensor:
        own = hermitian(self.values @ self.values.mH)  # torch.compile cannot follow super() to a property
        return own if self._slack is None else own + hermitian(self._slack)

    @property
    def variance(self) -> Tensor:
        own = abs2(self.values).sum(-1)
        return own if self._slack is None else own + diagonal(self._slack)

    def mapped_matrix(self, matrix: Tensor | None) -> Tensor:
        mapped = super().mapped_matrix(matrix)
        return mapped if self._slack is None else mapped + Dense(self._slack).mapped_matrix(matrix)

    def decoupled(self, kept: Tensor) -> Covariance:
        slack = None if self._slack is None else Dense(self._slack).keeping(kept).values
        return Factor(super().decoupled(kept).values, slack)


class Ensemble(Factor):
    """Members' deviations from their mean (..., n, members), divided by ``sqrt(members - 1)``."""


class WeightedFactor(Covariance):
    """``U diag(d) U^H``, from U (..., n, n) and real d (..., n) of the same batch."""

    def __init__(self, values: Tensor, weights: Tensor) -> None:
        super().__init__(values)
        self.weights = weights

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.values, self.weights

    @property
    def scale(self) -> Tensor:
        return self.values * safe_sqrt(self.weights).unsqueeze(-2)


class InverseFactor(Covariance):
    """The Cholesky factor (..., n, n) of the inverse covariance."""

    @property
    def scale(self) -> Tensor:
        return solve_lower(self.values, identity(self.size, self.values)).mH

    def rounded_off(self, kept: Tensor) -> Covariance:
        return self

    def keeping(self, kept: Tensor) -> Covariance:
        """Finite information cannot stand for a zero variance, so there is nothing to set to zero."""
        return self
