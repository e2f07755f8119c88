"""The linear filter, smoother and likelihood on the compiled kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

from torch import Tensor

if TYPE_CHECKING:
    from torchkf.models.linear_system import LinearSystem


def run_linear(
    system: LinearSystem,
    y: Tensor,
    mean: Tensor,
    cov: Tensor,
    *,
    form: str,
    mode: Literal["filter", "smooth", "likelihood"],
    twin: Callable,
) -> tuple[Tensor | None, Tensor | None, Tensor] | None:
    """Return (means, covariances, log-likelihood), or None where no kernel applies."""
    return None
