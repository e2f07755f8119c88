"""The record of one measurement update."""

from typing import Any, NamedTuple

from torch import Tensor

from torchkf.linalg.covariance import Covariance
from torchkf.models.gaussian import Gaussian
from torchkf.models.information import Information


class Expectation(NamedTuple):
    """The observation that was expected, ``mean + jacobian @ u + noise`` with u ~ N(0, source), in lazy form."""

    mean: Tensor
    jacobian: Tensor
    source: Covariance
    noise: Covariance

    @property
    def cov(self) -> Tensor:
        """The innovation covariance (..., m, m)."""
        return self.source.like(self.jacobian).mapped_matrix(self.jacobian) + self.noise.matrix

    @property
    def variance(self) -> Tensor:
        """Its diagonal (..., m), in O(m n^2)."""
        return self.source.like(self.jacobian).mapped_variance(self.jacobian) + self.noise.variance


class Update(NamedTuple):
    """One step's belief before and after its observation, and how well the two agreed."""

    prior: Gaussian
    belief: Gaussian
    log_likelihood: Tensor  # (...)
    nis: Tensor  # (...): normalised innovation squared, whose expected value is ``count``
    count: Tensor  # type: ignore[assignment]  # (...): the numbers observed; two a complex datum of a real state
    innovation: Tensor | None = None  # (..., m), zero where missing; None for a structured observation
    information: Information | None = None  # of a structured observation: at the prior's mean, in ``source``'s frame
    source: Covariance | None = None  # the prior's covariance; with sample points the identity, as they whiten it
    expected: Expectation | None = None  # None for a structured observation
    weights: Tensor | None = None  # (..., m), given by the filter's outlier rule
    evidence: Any = None  # the observation in compact form, for the smoother
    equations: Any = None  # the last linearisation and the entries that were present, from which the gain follows
