"""Factors by orthogonal transformations. Each function keeps ``A @ A^H`` and never forms it."""

import torch
from torch import Tensor

from torchkf.linalg.basics import (
    abs2,
    beside,
    cut,
    diagonal,
    hermitian,
    identity,
    negligible,
    per_matrix,
    safe_reciprocal,
    solve_lower,
)
from torchkf.linalg.tracing import is_differentiated


def triangularise(scale: Tensor, solved: int | None = None) -> Tensor:
    """The lower triangle L (..., n, n), diagonal not negative, with ``L L^H = A A^H`` for A (..., n, k).

    Derivatives of every order are exact at full rank. Where A loses rank L has no derivative, and
    QR's own would be NaN; the one used here still gives the right first derivative of ``L L^H``.
    Near such a loss the derivative of a triangle is huge, and cancels in ``L L^H``. A caller that will solve with
    only the first ``solved`` rows says so, and the others take the tame derivative much sooner.
    """
    rows, columns = scale.shape[-2:]
    if columns < rows:
        scale = torch.nn.functional.pad(scale, (0, rows - columns))
    differentiated = is_differentiated(scale)
    fixed = scale.detach()
    if differentiated and not fixed.is_cpu:
        basis, upper = qr_in_one_call(fixed.mH)
    else:
        basis, upper = torch.linalg.qr(fixed.mH, mode="reduced" if differentiated else "r")
    signs = torch.where(diagonal(upper) < 0, -1, 1).unsqueeze(-2)
    lower = upper.mH * signs
    return _attach_derivative(lower, basis * signs, scale - fixed, solved) if differentiated else lower


def qr_in_one_call(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The reduced QR of a tall matrix. On a GPU torch forms Q for one matrix of a batch at a time, but not R."""
    rows, columns = matrix.shape[-2:]
    upper = torch.linalg.qr(beside(matrix, identity(rows, matrix)), mode="r").R.narrow(-2, 0, columns)
    upper, rotated = cut(upper, columns, -1)
    return rotated.mH, upper


def _attach_derivative(lower: Tensor, basis: Tensor, change: Tensor, solved: int | None) -> Tensor:
    """With A = L Q^H + dA and X = L^-1 dA, the factor is L chol(I + X Q + (X Q)^H + X X^H); dA is zero in value."""
    eye = identity(lower.shape[-1], lower)
    sound = independent_rows(lower)
    if solved is not None:
        eps, lengths = torch.finfo(lower.dtype).eps, lower.abs().sum(-1)
        ample = diagonal(lower) > eps**0.5 * lengths + eps**0.6 * lengths.amax(-1, keepdim=True)
        sound = sound & (ample | (torch.arange(lower.shape[-1], device=lower.device) < solved))
    sound = sound.unsqueeze(-1)
    whitened = solve_lower(torch.where(sound, lower, eye), change * sound)
    turn = whitened @ basis
    correction = torch.linalg.cholesky_ex(eye + turn + turn.mH + whitened @ whitened.mH).L
    return lower @ correction + ((change - lower @ whitened) * sound.logical_not()) @ basis


def independent_rows(lower: Tensor) -> Tensor:
    """Which rows (..., n) of a triangular factor are more than round-off away from the span of those above."""
    lower = lower.detach()
    return diagonal(lower) > negligible(lower) * lower.abs().sum(-1)


def principal_axes(scale: Tensor) -> Tensor:
    """The factor ``U diag(s)`` (..., n, n) from the singular value decomposition of A (..., n, k)."""
    lower = triangularise(scale, 0)
    # Any fixed rotation of a factor is a factor, so the SVD needs no derivative: it has none at repeated values.
    rotation = torch.linalg.svd(lower.detach().nan_to_num(0, 0, 0)).Vh.mH
    return lower @ rotation


def weighted_gram_schmidt(rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Unit upper U (..., n, n) and d (..., n) with ``U diag(d) U^H = W diag(w) W^H``, free of square roots."""
    size = rows.shape[-2]
    floors = (abs2(rows) * weights.unsqueeze(-2)).sum(-1).detach() * (2 * torch.finfo(rows.dtype).eps) ** 2
    columns, pivots = [], []
    for j in reversed(range(size)):
        others, last = cut(rows, j, -2)
        products, pivot = cut(rows @ (last.conj() * weights.unsqueeze(-2)).mT, j, -2)
        usable = pivot.real > per_matrix(floors.select(-1, j))
        column = products * safe_reciprocal(pivot.real, usable)
        rows = others - column * last
        columns.append(torch.nn.functional.pad(column, (0, 0, 0, size - j)))
        pivots.append(pivot.real * usable)
    return torch.cat(columns[::-1], -1) + identity(size, rows), torch.cat(pivots[::-1], -1).squeeze(-2)


def inverse_sqrt(matrix: Tensor) -> Tensor:
    """The Hermitian inverse square root of a positive definite matrix, with two exact derivatives.

    Those of ``eigh`` are NaN at repeated eigenvalues, though the root itself is smooth there.
    """
    fixed = matrix.detach()
    values, axes = torch.linalg.eigh(fixed.nan_to_num(0, 0, 0))
    roots = values.sqrt().unsqueeze(-2)
    inverse = (axes / roots) @ axes.mH
    if not is_differentiated(matrix):
        return inverse
    # The root moves by E, with S E + E S = dA - E E. In the eigenbasis each pass adds one order.
    change = axes.mH @ hermitian(matrix - fixed) @ axes
    move = change / (roots + roots.mT)
    move = (change - move @ move) / (roots + roots.mT)
    relative = move / roots
    return inverse + (axes / roots) @ (relative @ relative - relative) @ axes.mH
