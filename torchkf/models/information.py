"""Big observations, summarised by n x n terms that add over chunks, sub-bands and machines."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.linalg.basics import abs2, matvec
from torchkf.models import checks


class Information(NamedTuple):
    """All that an update needs from observations with Jacobian H, residual r and noise covariance R.

    With a real state and complex data, each datum counts as two real numbers of variance R / 2,
    so that J = 2 Re(H^H R^-1 H), and so on. The last three fields serve only the likelihood.
    """

    matrix: Tensor  # J = H^H R^-1 H, (..., n, n)
    vector: Tensor  # b = H^H R^-1 r, (..., n)
    misfit: Tensor | float = 0.0  # r^H R^-1 r, (...)
    count: Tensor | float = 0.0  # type: ignore[assignment]  # the number of data, (...)
    log_det: Tensor | float = 0.0  # log det R, (...)

    @staticmethod
    def from_whitened(jacobian: Tensor, residual: Tensor) -> "Information":
        """From rows (..., m, n) and residuals (..., m) already divided by their noise's standard deviation."""
        return Information(
            jacobian.mH @ jacobian, matvec(jacobian.mH, residual), abs2(residual).sum(-1), residual.shape[-1]
        )

    def __add__(self, other: "Information") -> "Information":  # type: ignore[override]
        terms: list[Any] = [mine + theirs for mine, theirs in zip(self, other, strict=True)]
        return Information(*terms)

    def shifted(self, move: Tensor) -> "Information":
        """The same linear model, with its residual taken at a state that is ``move`` (..., n) further on."""
        vector = self.vector - matvec(self.matrix, move)
        misfit = self.misfit - (move.conj() * (self.vector + vector)).real.sum(-1)
        return self._replace(vector=vector, misfit=misfit)


def checked_information(name: str, terms: Information, state: Tensor, size: int | None = None) -> Information:
    """The terms in the dtype of ``state`` (..., n), once their shapes fit it, or its deviations of ``size`` entries."""
    if not isinstance(terms, Information):
        raise InputError(f"{name} gave a {type(terms).__name__}; expected Information")
    n = size or state.shape[-1]
    checks.check_shape(f"the matrix of {name}", terms.matrix, n, n)
    checks.check_shape(f"the vector of {name}", terms.vector, n)
    matrix, vector = (checks.conform(name, term, state, "the prior's mean") for term in (terms.matrix, terms.vector))
    return terms._replace(matrix=matrix, vector=vector)


class StructuredObservation(nn.Module):
    """Base class of observation models that summarise their data themselves, noise included.

    The observation ``y`` of a step is then any object that the subclass understands. Both methods
    may also take, by name, ``time``, ``control``, ``step``, ``memory``, ``belief`` (the prediction)
    and ``robust`` (the filter's outlier rule).
    """

    def information(self, state: Tensor, y: Any) -> Information:
        """The information in ``y``, linearised at ``state`` (..., n). Serves the linear and extended filters."""
        raise InputError(f"{type(self).__name__} does not define information(), which this filter needs")

    def residuals(self, points: Tensor, y: Any) -> Iterator[Tensor]:
        """Chunks (k, ..., m_chunk) of ``(y - h(point)) / sigma`` for ``points`` (k, ..., n), zero where missing.

        Serves the unscented and ensemble filters, whose likelihood is then that of the whitened data.
        """
        raise InputError(f"{type(self).__name__} does not define residuals(), which this filter needs")

    def reduce(self, information: Information) -> Information:
        """Add the terms of other processes that hold other parts of the same observation."""
        return information
