"""The forms that carry a factor of the covariance, updated by orthogonal transformations."""

from collections.abc import Sequence

from torch import Tensor

from torchkf.filters.forms.form import Correction, Form, Term, gain_correction, joined_scale, joseph_terms
from torchkf.linalg.basics import (
    above,
    beside,
    divide_by_lower,
    lower_blocks,
    solve_lower,
)
from torchkf.linalg.covariance import Covariance, Factor
from torchkf.linalg.orthogonal import principal_axes, triangularise


def joint_scale(P: Covariance, H: Tensor, R: Covariance) -> Tensor:
    """A factor of the joint covariance of ``[H dx + v; dx]``."""
    scale, noise = P.scale, R.scale
    return above(beside(H @ scale, noise), beside(scale, scale.new_zeros(P.size, noise.shape[-1])))


class SquareRootForm(Form):
    """A Cholesky factor. One QR turns the joint factor into ``[[S^1/2, 0], [K S^1/2, posterior]]``."""

    name = "sqrt"

    def hold(self, spread: Covariance) -> Covariance:
        scale = spread.scale
        return Factor(scale if scale.shape[-1] == scale.shape[-2] else triangularise(scale))

    def combine(self, terms: Sequence[Term]) -> Covariance:
        return Factor(triangularise(joined_scale(terms)))

    def update(self, P: Covariance, H: Tensor, R: Covariance, residual: Tensor) -> Correction:
        root, half_gain, posterior = lower_blocks(triangularise(joint_scale(P, H, R)), H.shape[-2])
        return gain_correction(half_gain, root, residual, Factor(posterior))


class SvdForm(SquareRootForm):
    """The principal axes ``U diag(s)`` of the covariance, from the SVD of the factors in Joseph's sum."""

    name = "svd"

    def combine(self, terms: Sequence[Term]) -> Covariance:
        return Factor(principal_axes(joined_scale(terms)))

    def update(self, P: Covariance, H: Tensor, R: Covariance, residual: Tensor) -> Correction:
        seen = H @ P.scale
        root = triangularise(beside(seen, R.scale))
        half_gain = P.scale @ solve_lower(root, seen).mH
        spread = self.combine(joseph_terms(P, H, R, divide_by_lower(half_gain, root)))
        return gain_correction(half_gain, root, residual, spread)
