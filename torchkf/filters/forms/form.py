"""What a numerical form of the filter has to provide."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from torch import Tensor

from torchkf.filters.rows import Rows
from torchkf.linalg.basics import (
    abs2,
    as_matrix,
    beside,
    identity,
    log_det_from_lower,
    matvec,
    product,
    solve_lower_vector,
)
from torchkf.linalg.covariance import Covariance, Dense, Factor
from torchkf.linalg.elimination import regression
from torchkf.models.information import Information

# A matrix and the covariance of the variable that it multiplies. None is the identity.
Term = tuple[Tensor | None, Covariance]


class Evidence(NamedTuple):
    """What an update conditioned on, in a size that does not grow with the observation's."""

    terms: Rows | Information  # about u, where the state is the predicted mean + frame @ u
    frame: Tensor | None = None  # (..., n, k); None for the identity


class Correction(NamedTuple):
    """The outcome of conditioning on one observation with innovation r of covariance S."""

    shift: Tensor  # (..., n): the move of the mean
    spread: Covariance
    nis: Tensor  # (...): r^H S^-1 r
    log_det: Tensor  # (...): log det S
    flat: Tensor | None = None  # (..., n, d): what is still diffuse
    pinned: Tensor | int = 0  # (...): how many entries went into fixing diffuse directions
    terms: Rows | Information | None = None  # see `Evidence`
    frame: Tensor | None = None
    root: Tensor | None = None  # (..., m, m): the Cholesky factor of S, if the form has made it


class Form(ABC):
    """A way to hold a covariance and to carry it through the steps. Forms have no state."""

    name: ClassVar[str]
    factored: ClassVar[bool] = True
    limits: ClassVar[str] = (
        "the innovation covariance H P H^H + R is singular, as when an observation without noise repeats "
        "what is already known exactly (drop it, or give it some noise)"
    )

    @abstractmethod
    def hold(self, spread: Covariance) -> Covariance:
        """The covariance in this form's own representation."""

    def combine(self, terms: Sequence[Term]) -> Covariance:
        """The covariance of a sum of independent terms, ``sum(A P A^H)``."""
        total = self.add(terms)
        slack = joined_slack(terms) if self.factored else None
        return total if slack is None else Factor(total.scale, slack)

    @abstractmethod
    def add(self, terms: Sequence[Term]) -> Covariance:
        """`combine` in this form's own representation, which may not hold the terms' `Covariance.slack`."""

    @abstractmethod
    def update(self, P: Covariance, H: Tensor, R: Covariance, residual: Tensor) -> Correction:
        """Condition on ``residual = H dx + v`` (..., m), with dx ~ N(0, P) as held by this form, and v ~ N(0, R)."""

    def backward_gain(self, P: Covariance, F: Tensor, Q: Covariance, predicted: Covariance) -> Tensor:
        """The regression ``P F^H (F P F^H + Q)^+`` of a state on its successor."""
        scale, noise = P.scale, Q.scale
        unrelated = scale.new_zeros(scale.shape[-2], noise.shape[-1])
        return regression(beside(scale, unrelated), beside(product(F, scale), noise))


def gain_correction(half_gain: Tensor, root: Tensor, residual: Tensor, spread: Covariance) -> Correction:
    """The correction by the gain ``half_gain @ root^-1``, where ``root`` is the Cholesky factor of S."""
    whitened = solve_lower_vector(root, residual)
    return Correction(matvec(half_gain, whitened), spread, abs2(whitened).sum(-1), log_det_from_lower(root), root=root)


def joined_scale(terms: Sequence[Term]) -> Tensor:
    """A wide factor of the covariance of the terms' sum."""
    return beside(*[spread.mapped_scale(matrix) for matrix, spread in terms])


def joined_slack(terms: Sequence[Term]) -> Tensor | None:
    """The `Covariance.slack` of the terms' sum."""
    slacks = [(matrix, spread.slack) for matrix, spread in terms]
    parts = [Dense(slack).mapped_matrix(matrix) for matrix, slack in slacks if slack is not None]
    return sum(parts[1:], parts[0]) if parts else None


def joseph_terms(P: Covariance, H: Tensor, R: Covariance, gain: Tensor) -> list[tuple[Tensor, Covariance]]:
    """The error ``(I - K H) dx - K v`` left by any gain K. An error in K enters only at second order."""
    return [(identity(P.size, gain) - gain @ as_matrix(H, P.size), P), (gain, R)]
