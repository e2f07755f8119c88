"""Runs the small kernels that go between covariances and their factors."""

from __future__ import annotations

from torch import Tensor

from torchkf.filters.compiled.job import launch
from torchkf.filters.compiled.layout import layout_for
from torchkf.kernels.kalman.lending import agreement, factor_adjoint
from torchkf.kernels.kalman.semidefinite import semidefinite_factor
from torchkf.linalg.basics import joint_shape


def factor_on_gpu(matrices: Tensor) -> Tensor:
    """The lower factors of the symmetric parts of small, real, positive semi-definite matrices, in one launch."""
    batch, n = matrices.shape[:-2], matrices.shape[-1]
    layout = layout_for(matrices, n, batch, batch)
    given = layout.arrange("matrix", matrices.unsqueeze(-3))
    arrays = {"matrix": given, "factor": layout.allocate(given, layout.groups, 1, n, n)}
    launch(layout.plan(given, 1, n, n, unrolled=True), semidefinite_factor, arrays)
    return arrays["factor"].view(matrices.shape)


def verdicts(total: Tensor, other: Tensor, factors: Tensor | None, covs: Tensor | None, digits: int) -> Tensor:
    """NaN for each sequence (...) whose log-likelihoods differ, or whose factors (..., T, n, n) do from ``covs``."""
    given = {"own_log_likelihood": total[..., None, None], "other_log_likelihood": other[..., None, None]}
    *batch, steps, n, _ = (1, 1, 1) if covs is None else covs.shape
    if factors is not None and covs is not None:
        given |= {"factor": factors, "matrix": covs}
        batch = [*joint_shape(batch, factors.shape[:-3])]
    layout = layout_for(given["own_log_likelihood"], n, total.shape, batch)
    arrays = {name: layout.borrow(name, tensor) for name, tensor in given.items()}
    like = arrays["own_log_likelihood"]
    found = arrays["verdict_log_likelihood"] = layout.allocate(like, layout.groups, layout.members, 1, 1)
    launch(layout.plan(like, steps, n, 1, unrolled=False), agreement, arrays, digits=digits)
    return layout.restore_totals(found)


def through_factors(covs: Tensor, d_factors: Tensor) -> Tensor:
    """The gradient of covariances (..., T, n, n), from that of their Cholesky factors."""
    *batch, steps, n, _ = d_factors.shape
    layout = layout_for(covs, n, batch, batch)
    arrays = {"matrix": layout.borrow("matrix", covs), "d_factor": layout.borrow("d_factor", d_factors)}
    found = arrays["d_matrix"] = layout.allocate(arrays["matrix"], layout.groups, steps, n, n)
    launch(layout.plan(found, steps, n, 1, unrolled=False), factor_adjoint, arrays)
    return layout.restore("d_matrix", found).sum_to_size(covs.shape)
