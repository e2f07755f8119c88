"""The forms that carry the covariance matrix itself."""

from collections.abc import Sequence

from torch import Tensor

from torchkf.filters.forms.form import Correction, Form, Term, gain_correction, joseph_terms
from torchkf.linalg.basics import (
    divide_by_lower,
    hermitian,
    product,
    solve_lower,
)
from torchkf.linalg.cholesky import solve_semidefinite, strict_cholesky
from torchkf.linalg.covariance import Covariance, Dense


class StandardForm(Form):
    """``P - K S K^H`` (D'Amore et al. 2012, steps 4 to 8): the fewest operations, and the most cancellation."""

    name = "standard"
    factored = False
    limits = "the innovation covariance H P H^H + R is singular, or round-off made it indefinite (try form='sqrt')"

    def hold(self, spread: Covariance) -> Covariance:
        return spread if isinstance(spread, Dense) else Dense(spread.matrix)

    def add(self, terms: Sequence[Term]) -> Covariance:
        first, *others = [spread.mapped_matrix(matrix) for matrix, spread in terms]
        for other in others:
            first = first + other
        return Dense(hermitian(first))

    def update(self, P: Covariance, H: Tensor, R: Covariance, residual: Tensor) -> Correction:
        HP = H @ P.matrix
        root = strict_cholesky(HP @ H.mH + R.matrix)
        half_gain = solve_lower(root, HP).mH
        return gain_correction(half_gain, root, residual, self.posterior(P, H, R, half_gain, root))

    def posterior(self, P: Covariance, H: Tensor, R: Covariance, half_gain: Tensor, root: Tensor) -> Covariance:
        """From the gain ``half_gain @ root^-1``, where ``root`` is the Cholesky factor of S."""
        return Dense(hermitian(P.matrix - half_gain @ half_gain.mH))

    def backward_gain(self, P: Covariance, F: Tensor, Q: Covariance, predicted: Covariance) -> Tensor:
        return solve_semidefinite(predicted.matrix, product(F, P.matrix)).mH


class JosephForm(StandardForm):
    """``(I - K H) P (I - K H)^H + K R K^H``: a sum of two positive terms, with no subtraction of covariances."""

    name = "joseph"

    def posterior(self, P: Covariance, H: Tensor, R: Covariance, half_gain: Tensor, root: Tensor) -> Covariance:
        return self.add(joseph_terms(P, H, R, divide_by_lower(half_gain, root)))
