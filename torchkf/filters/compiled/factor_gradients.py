"""Gradients for the forms that carry factors. All forms compute one function, so the standard form can lend its own."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchkf.filters.compiled.derivatives import Outputs
from torchkf.filters.compiled.eligibility import Declined, are_plain, torch_is_watching
from torchkf.linalg.tracing import has_values
from torchkf.models.checks import is_finite

Optionals = Sequence[Tensor | None]


def with_borrowed_gradients(factored: Outputs, operands: Optionals, standard: Callable[..., Outputs]) -> Outputs:
    """The values of a real pass in factors, with the derivatives of ``standard(*operands)`` in double precision.

    Raises `Declined` unless the two agree. Where they do not, the matrices have lost digits that the factors keep.
    """
    from torchkf.filters.compiled.factors import verdicts  # brings in LLVM

    _, factors, total = factored
    if not has_values(total):
        raise Declined("a factored form's gradient needs a look at the values, which a captured graph cannot take")
    wide_factors, wide_total, *operands = _converted([factors, total, *operands], torch.float64)
    others = standard(*operands)
    if not is_finite(verdicts(wide_total, others[2], wide_factors, others[1], 8 if wide_total is total else 2)):
        raise Declined("the covariances are too nearly singular for the kernels' gradient, which works in matrices")
    return _Borrowing.apply(factored, *others)


class _Borrowing(torch.autograd.Function):
    """Gives the factored outputs, and hands their gradients to the standard ones."""

    @staticmethod
    def forward(ctx: Any, factored: Outputs, means: Tensor | None, covs: Tensor | None, total: Tensor) -> Outputs:
        ctx.save_for_backward(covs)
        ctx.set_materialize_grads(False)
        return factored

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        d_means, d_factors, d_total = _converted(incoming, torch.float64)
        return None, d_means, None if d_factors is None else _of_matrices(ctx.saved_tensors[0], d_factors), d_total


def _of_matrices(covs: Tensor, d_factors: Tensor) -> Tensor:
    """The gradient of covariances, from that of their Cholesky factors."""
    from torchkf.filters.compiled.factors import through_factors

    create_graph = torch.is_grad_enabled()
    if not create_graph and not torch_is_watching() and are_plain([d_factors], covs.dtype, covs.device):
        with contextlib.suppress(Declined):
            return through_factors(covs, d_factors)
    with torch.enable_grad():
        return torch.autograd.grad(torch.linalg.cholesky_ex(covs).L, covs, d_factors, create_graph=create_graph)[0]


def _converted(tensors: Optionals, dtype: torch.dtype) -> list[Any]:
    given = [x for x in tensors if x is not None]
    if not given or given[0].dtype == dtype:
        return list(tensors)
    together = not torch_is_watching() and are_plain(given, given[0].dtype, given[0].device)
    results = iter(_Conversion.apply(dtype, *given) if together else [x.to(dtype) for x in given])
    return [None if x is None else next(results) for x in tensors]


class _Conversion(torch.autograd.Function):
    """Changes the precision of several tensors in one launch, and that of their gradients in another."""

    @staticmethod
    def forward(ctx: Any, dtype: torch.dtype, *tensors: Tensor) -> tuple[Tensor, ...]:
        distinct = [x[tuple(slice(None if stride else 1) for stride in x.stride())] for x in tensors]
        copies = [torch.empty_like(x, dtype=dtype) for x in distinct]
        torch._foreach_copy_(copies, distinct)
        results = tuple(x if x.shape == y.shape else x.expand(y.shape) for x, y in zip(copies, tensors, strict=True))
        ctx.dtype = tensors[0].dtype
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(
            *(x for x, needed in zip(results, ctx.needs_input_grad[1:], strict=True) if not needed)
        )
        return results

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *_converted(incoming, ctx.dtype)
