"""The square-root information form."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchkf.filters.forms.form import Correction, Form, Term, joined_scale
from torchkf.linalg.basics import (
    above,
    abs2,
    beside,
    identity,
    log_det_from_lower,
    lower_blocks,
    solve_lower,
    solve_lower_vector,
)
from torchkf.linalg.covariance import Covariance, InverseFactor
from torchkf.linalg.orthogonal import triangularise


class InformationForm(Form):
    """The Cholesky factor of P^-1. An update is one step of least squares by QR, and subtracts nothing."""

    name = "information"
    limits = (
        "this form holds the inverse covariance, so it cannot take a zero variance: observation_noise, the prior "
        "and each predicted covariance must be positive definite (form='sqrt' takes singular ones)"
    )

    def hold(self, spread: Covariance) -> Covariance:
        return spread if isinstance(spread, InverseFactor) else self.add([(None, spread)])

    def add(self, terms: Sequence[Term]) -> Covariance:
        # Inverting the predicted factor, not the transition, allows a singular or non-square transition.
        upper = triangularise(joined_scale(terms).flip(-2)).flip(-2, -1)
        return InverseFactor(solve_lower(upper.mH, identity(upper.shape[-1], upper)))

    def update(self, P: Covariance, H: Tensor, R: Covariance, residual: Tensor) -> Correction:
        n, root, noise = P.size, P.values, R.lower
        rows = beside(solve_lower(noise, H), solve_lower_vector(noise, residual).unsqueeze(-1))
        posterior, vector, misfit = lower_blocks(triangularise(beside(above(root, root.new_zeros(1, n)), rows.mH)), n)
        shift = torch.linalg.solve_triangular(posterior.mH, vector.mH, upper=True).squeeze(-1)
        log_det = log_det_from_lower(noise) + log_det_from_lower(posterior) - log_det_from_lower(root)
        return Correction(shift, InverseFactor(posterior), abs2(misfit).sum((-2, -1)), log_det)
