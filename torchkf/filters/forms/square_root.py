"""The forms that carry a factor of the covariance, updated by orthogonal transformations."""

from collections.abc import Sequence

from torch import Tensor

from torchkf.filters.forms.form import Correction, Form, Term, gain_correction, joined_scale
from torchkf.linalg.basics import (
    beside,
    jointly,
    lower_blocks,
)
from torchkf.linalg.covariance import Covariance, Factor
from torchkf.linalg.orthogonal import principal_axes, triangularise


def joint_scale(P: Covariance, H: Tensor, R: Covariance) -> Tensor:
    """A factor of the joint covariance of ``[H dx + v; dx]``."""
    scale = P.scale
    return jointly(beside(H @ scale, R.scale), scale)


class SquareRootForm(Form):
    """A Cholesky factor. One QR turns the joint factor into ``[[S^1/2, 0], [K S^1/2, posterior]]``."""

    name = "sqrt"

    def hold(self, spread: Covariance) -> Covariance:
        scale = spread.scale
        return Factor(scale if scale.shape[-1] == scale.shape[-2] else triangularise(scale, 0))

    def add(self, terms: Sequence[Term]) -> Covariance:
        return Factor(triangularise(joined_scale(terms), 0))

    def update(self, P: Covariance, H: Tensor, R: Covariance, residual: Tensor) -> Correction:
        root, half_gain, posterior = lower_blocks(triangularise(joint_scale(P, H, R), H.shape[-2]), H.shape[-2])
        return gain_correction(half_gain, root, residual, Factor(posterior))


class SvdForm(SquareRootForm):
    """The principal axes ``U diag(s)`` of the covariance: each step ends with the SVD of its new factor.

    The update goes through the joint factor, since one that forms the gain first loses twice the digits.
    """

    name = "svd"

    def add(self, terms: Sequence[Term]) -> Covariance:
        return Factor(principal_axes(joined_scale(terms)))

    def update(self, P: Covariance, H: Tensor, R: Covariance, residual: Tensor) -> Correction:
        correction = super().update(P, H, R, residual)
        return correction._replace(spread=self.add([(None, correction.spread)]))
