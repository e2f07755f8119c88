"""The UD form: Bierman's scalar update and Thornton's time update."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchkf.filters.forms.form import Correction, Form, Term
from torchkf.filters.forms.square_root import SquareRootForm
from torchkf.linalg.basics import abs2, beside, cut, matvec, product, safe_reciprocal, with_batch
from torchkf.linalg.covariance import Covariance, Diagonal, WeightedFactor
from torchkf.linalg.orthogonal import weighted_gram_schmidt
from torchkf.linalg.tracing import is_differentiated, on_host


class UdForm(Form):
    """``P = U diag(d) U^H`` with U unit upper triangular. The steps take no square root."""

    name = "ud"

    def hold(self, spread: Covariance) -> Covariance:
        return spread if isinstance(spread, WeightedFactor) else self.add([(None, spread)])

    def add(self, terms: Sequence[Term]) -> Covariance:
        columns, weights = [], []
        for matrix, spread in terms:
            factor = spread.values if isinstance(spread, WeightedFactor) else spread.scale
            weight = spread.weights if isinstance(spread, WeightedFactor) else factor.real.new_ones(factor.shape[-1])
            columns.append(product(matrix, factor))
            weights.append(weight.unsqueeze(-2))
        total = WeightedFactor(*weighted_gram_schmidt(beside(*columns), beside(*weights).squeeze(-2)))
        return SquareRootForm().add(terms) if _lacks_derivative(total) else total

    def update(self, P: Covariance, H: Tensor, R: Covariance, residual: Tensor) -> Correction:
        correction = self._by_entries(P, H, R, residual) if isinstance(P, WeightedFactor) else None
        if correction is None or _lacks_derivative(correction.spread):
            return SquareRootForm().update(P, H, R, residual)
        return correction

    def _by_entries(self, P: Covariance, H: Tensor, R: Covariance, residual: Tensor) -> Correction | None:
        noise = R if isinstance(R, Diagonal) else self.hold(R)
        if not isinstance(noise, Diagonal | WeightedFactor):
            return None
        H, residual, variances = self._decorrelate(H, residual, noise)
        U, d = P.tensors
        shift, nis, log_det = U.new_zeros(P.size), d.new_zeros(()), d.new_zeros(())
        for row, entry, noise in zip(H.unbind(-2), residual.unbind(-1), variances.split(1, -1), strict=True):
            innovation = entry - (row * shift).sum(-1)
            U, d, cross, variance = _absorb_scalar(U, d, row, noise)
            shift = shift + cross * (innovation / variance).unsqueeze(-1)
            nis, log_det = nis + abs2(innovation) / variance, log_det + variance.log()
        return Correction(shift, WeightedFactor(U, d), nis, log_det)

    def _decorrelate(self, H: Tensor, residual: Tensor, R: Covariance) -> tuple[Tensor, Tensor, Tensor]:
        """Independent entries with the same likelihood: a unit triangle has determinant 1, even for a singular R."""
        if isinstance(R, Diagonal):
            return H, residual, R.variance * (R.variance != 0)  # the derivative at zero is in its slack
        unit, variances = R.tensors
        H, column = (
            torch.linalg.solve_triangular(unit, right, upper=True, unitriangular=True)
            for right in (H, residual.unsqueeze(-1))
        )
        return H, column.squeeze(-1), variances


def _lacks_derivative(spread: Covariance) -> bool:
    """U jumps where an entry of d vanishes, so a step near there that is being differentiated takes square roots."""
    U, d = spread.tensors
    if not (is_differentiated(U) or is_differentiated(d)):
        return False
    return not on_host(d) or not (d > spread.variance * torch.finfo(d.dtype).eps ** 0.75).all()


def _absorb_scalar(U: Tensor, d: Tensor, row: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Bierman's recursion, written with running sums. Returns U, d, ``P h^H`` and the innovation variance."""
    f = matvec(U.mT, row)
    shares = d * abs2(f)
    totals = noise + pad(shares.cumsum(-1), (1, 0))
    before, after = cut(totals, -1, -1)[0], cut(totals, 1, -1)[1]
    cross = (U * (d * f.conj()).unsqueeze(-2)).cumsum(-1)
    U = U - pad(cross, (1, -1)) * (f * safe_reciprocal(before, before > 0)).unsqueeze(-2)
    d = d * torch.where(after > 0, before * safe_reciprocal(after, after > 0), 1)
    return U, with_batch(d, U.shape[:-2], 1), cross.select(-1, -1), totals.select(-1, -1)
