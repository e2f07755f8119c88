"""Recursive least squares (D'Amore et al. 2012, case studies 1 to 4), by QR updates and iterative refinement."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.utils._pytree import register_pytree_node

from torchkf._support.errors import InputError
from torchkf.linalg.basics import (
    above,
    abs2,
    beside,
    cut,
    diagonal,
    identity,
    lower_blocks,
    matvec,
    negligible,
    per_matrix,
    safe_sqrt,
    solve_lower,
)
from torchkf.linalg.compensated import Wide, power_of_two, wide_matmul
from torchkf.linalg.covariance import Factor, InverseFactor
from torchkf.linalg.elimination import eliminate
from torchkf.linalg.orthogonal import triangularise
from torchkf.linalg.tracing import has_values
from torchkf.models import checks
from torchkf.models.gaussian import Gaussian, without_spent_flat

_REFINEMENTS = 4


@dataclass(frozen=True)
class LeastSquaresFit:
    """All rows seen so far, in O(n^2) numbers. The solution is worked out when it is read."""

    root: Tensor  # (..., n + 1, n + 1): the Cholesky factor of [A b]^H [A b], found without forming that
    gram: Wide  # the same product, in twice the precision

    @property
    def mean(self) -> Tensor:
        """The solution (..., n). While the rows leave it open, one that fits them best."""
        root, vector, determined = self._triangle()
        solution = torch.linalg.solve_triangular(root.mH, vector.mH, upper=True)
        solution = solution + self._refinement(root.detach(), solution.detach())
        if not (has_values(determined) and determined.all()):
            solution = torch.where(determined, solution, self._of_any_rank().mean.unsqueeze(-1))
        return solution.squeeze(-1)

    @property
    def cov(self) -> Tensor:
        """``(A^H W A)^-1`` (..., n, n): the covariance if the weights are inverse variances. Infinite where open."""
        root, _, determined = self._triangle()
        cov = InverseFactor(root).matrix
        return (
            cov
            if has_values(determined) and determined.all()
            else torch.where(determined, cov, self._of_any_rank().cov)
        )

    @property
    def residual_sum_of_squares(self) -> Tensor:
        """The weighted sum (...) at the solution, with the prior's share."""
        mean = self.mean
        return abs2(matvec(self.root.mH, torch.nn.functional.pad(mean, (0, 1), value=-1))).sum(-1)

    def _triangle(self) -> tuple[Tensor, Tensor, Tensor]:
        """The factor of A^H A, or a stand-in where it is singular; b's row; and (..., 1, 1) where it is not."""
        root, vector, _ = lower_blocks(self.root, self.root.shape[-1] - 1)
        determined = per_matrix((diagonal(root) > 4 * torch.finfo(root.dtype).eps * root.abs().sum(-1)).all(-1))
        return torch.where(determined, root, identity(root.shape[-1], root)), vector, determined

    def _of_any_rank(self) -> Gaussian:
        """A flat prior conditioned on the compressed rows, which copes with any rank."""
        design, data = cut(self.root.mH, -1, -1)
        rows, n = design.shape[-2:]
        # Equal column lengths make the decision on the rank independent of the unknowns' units.
        units = 1 / power_of_two(abs2(design.detach()).sum(-2, keepdim=True).sqrt())
        design = design * units
        design = design * (design.abs() > negligible(design))
        scale = torch.nn.functional.pad(identity(rows, design), (0, 0, 0, n))
        done = eliminate(scale, above(design, identity(n, design)), rows)
        spread = Factor(done.scale * units.mT)
        return without_spent_flat(Gaussian.of((done.gain @ data * units.mT).squeeze(-1), spread, done.flat * units.mT))

    def _refinement(self, root: Tensor, solution: Tensor) -> Tensor:
        """What takes a solution (..., n, 1) to that of the wide normal equations, with QR's factor as their solver.

        QR alone loses cond(A)^2 times the relative residual; this removes that term.
        """
        units = power_of_two(diagonal(self.gram.high).sqrt()).unsqueeze(-2)
        high, low = (cut(part, -1, -2)[0] for part in self.gram)
        change, sizes = torch.zeros_like(solution), []
        for _ in range(_REFINEMENTS):
            point = torch.nn.functional.pad(solution + change, (0, 0, 0, 1), value=-1)
            product = wide_matmul(high / units, point * units.mT)
            slope = solve_lower(root, product.high + (product.low + low @ point))
            step = torch.linalg.solve_triangular(root.mH, slope, upper=True)
            change = change - step
            sizes.append(abs2(step * cut(units, -1, -1)[0].mT).sum(-2, keepdim=True))
        # Near cond(A) = 1 / eps the steps stop shrinking, and then QR's own answer stands.
        return torch.where(sizes[-1] <= sizes[0] / 16, change, 0)


class RecursiveLeastSquares(nn.Module):
    """Minimises ``sum_i forgetting^age_i weight_i |a_i x - b_i|^2`` as rows arrive, in O(n^2) a row.

    Args:
        n: the number of unknowns.
        forgetting: from 0 to 1, the factor on all earlier rows, and on the prior, at each new row.
        ridge: adds the Tikhonov term ``ridge |x|^2``. For a general one, give a `Gaussian` as the prior.

    Example:
        >>> import torch, torchkf
        >>> line = torchkf.RecursiveLeastSquares(2)
        >>> fit = line(torch.tensor([[1.0, 0.0], [1.0, 1.0]]), torch.tensor([1.0, 3.0]))
        >>> line(torch.tensor([[1.0, 2.0]]), torch.tensor([5.0]), fit).mean
        tensor([1., 2.])
    """

    def __init__(self, n: int, *, forgetting: float = 1.0, ridge: float = 0.0) -> None:
        super().__init__()
        self.n = checks.check_count("n", n, 1)
        if not 0 < forgetting <= 1:
            raise InputError(f"forgetting must be above 0 and at most 1, not {forgetting!r}")
        self.forgetting, self.ridge = float(forgetting), ridge and checks.check_positive("ridge", ridge)

    def forward(
        self, A: Tensor, b: Tensor, prior: LeastSquaresFit | Gaussian | None = None, *, weights: Tensor | None = None
    ) -> LeastSquaresFit:
        """Add rows A (..., rows, n) and b (..., rows), with ``weights`` (..., rows), to an earlier fit or a prior.

        A row whose b is NaN is skipped.

        Returns:
            The fit to all rows so far, which can be given back as the ``prior`` of the next call.

        Raises:
            InputError: The shapes do not fit, or the prior's covariance is singular.
        """
        rows = self._rows(A, b, weights)
        fit = prior if isinstance(prior, LeastSquaresFit) else self._start(prior, rows)
        checks.check_shape("the earlier fit", fit.root, self.n + 1, self.n + 1, why=f" for {self.n} unknowns")
        checks.joint_batch({"A and b": rows.shape[:-2], "the earlier fit": fit.root.shape[:-2]})
        rows, count = checks.conform("A", rows, fit.root, "the earlier fit"), rows.shape[-2]
        if self.forgetting < 1:
            ages = torch.arange(count - 1, -1, -1, dtype=rows.real.dtype, device=rows.device)
            rows = rows * (ages * (math.log(self.forgetting) / 2)).exp().unsqueeze(-1)
            decay = rows.real.new_full((), self.forgetting ** (count / 2))
            fit = LeastSquaresFit(fit.root * decay, fit.gram.times(decay).times(decay))
        return _with_rows(fit, rows) if count else fit

    def update(
        self,
        fit: LeastSquaresFit | Gaussian | None,
        a: Tensor,
        b: Tensor | float,
        *,
        weight: Tensor | float | None = None,
    ) -> LeastSquaresFit:
        """Add one row: ``a`` (..., n), and ``b`` and ``weight`` (...)."""
        a = checks.as_tensor("a", a)
        checks.check_shape("a", a, self.n)

        def column(value: Tensor | float) -> Tensor:
            return (value if isinstance(value, Tensor) else a.real.new_full((), value)).unsqueeze(-1)

        return self(a.unsqueeze(-2), column(b), fit, weights=None if weight is None else column(weight))

    def _rows(self, A: Tensor, b: Tensor, weights: Tensor | None) -> Tensor:
        A, b = checks.as_tensor("A", A), checks.as_tensor("b", b)
        checks.check_shape("A", A, "rows", self.n)
        checks.check_shape("b", b, A.shape[-2], why=", one for each row of A")
        checks.joint_batch({"A": A.shape[:-2], "b": b.shape[:-1]})
        A = A.to(A.dtype.to_complex()) if b.is_complex() else A
        b = checks.conform("b", b, A, "A").unsqueeze(-1)
        rows = torch.where(b.isnan(), 0, beside(A, b))
        checks.check_finite("A or b", rows)
        if weights is None:
            return rows
        weights = checks.conform("weights", checks.as_tensor("weights", weights), A.real, "A")
        checks.check_shape("weights", weights, A.shape[-2], why=", one for each row of A")
        checks.joint_batch({"A and b": rows.shape[:-2], "weights": weights.shape[:-1]})
        checks.check_non_negative("weights", weights)
        return rows * safe_sqrt(weights).unsqueeze(-1)

    def _start(self, prior: Gaussian | None, like: Tensor) -> LeastSquaresFit:
        nothing = like.new_zeros(self.n + 1, self.n + 1)
        fit = LeastSquaresFit(nothing, Wide(nothing, nothing))
        if self.ridge:
            fit = _with_rows(fit, math.sqrt(self.ridge) * identity(self.n + 1, like).narrow(0, 0, self.n))
        if prior is None:
            return fit
        if not isinstance(prior, Gaussian) or prior.flat is not None:
            raise InputError(
                "prior must be an earlier fit or a Gaussian of finite variance; leave it out for a flat one"
            )
        checks.check_shape("the prior's mean", prior.mean, self.n)
        rows = solve_lower(prior.spread.lower, beside(identity(self.n, prior.mean), prior.mean.unsqueeze(-1)))
        if has_values(rows) and not rows.isfinite().all():
            raise InputError("the prior's cov must be positive definite: least squares weighs by its inverse")
        return _with_rows(fit, checks.conform("prior", rows, like, "A"))


def _with_rows(fit: LeastSquaresFit, rows: Tensor) -> LeastSquaresFit:
    fixed = rows.detach()
    return LeastSquaresFit(triangularise(beside(fit.root, rows.mH)), fit.gram.plus(wide_matmul(fixed.mH, fixed)))


register_pytree_node(
    LeastSquaresFit, lambda fit: ([fit.root, fit.gram], None), lambda children, _: LeastSquaresFit(*children)
)
