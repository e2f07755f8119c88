"""What a pass over a sequence returns."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import register_pytree_node

from torchkf.linalg.basics import with_batch
from torchkf.models.gaussian import Gaussian, step_of


class FilterResult:
    """The beliefs at every step of a filtered or smoothed sequence.

    Attributes:
        log_likelihood: (...), of the whole sequence.
        cross_cov: Cov(x[t], x[t+1]) given all the data, (..., T - 1, n, n); from ``smooth(cross_cov=True)``.
    """

    def __init__(
        self, states: Gaussian, log_likelihood: Tensor, final: Gaussian | None, cross_cov: Tensor | None = None
    ) -> None:
        self.states, self.log_likelihood, self._final, self.cross_cov = states, log_likelihood, final, cross_cov
        self._cov: Tensor | None = None

    @property
    def mean(self) -> Tensor:
        """(..., T, n)."""
        return self.states.mean

    @property
    def cov(self) -> Tensor:
        """(..., T, n, n), formed when first read. Sequences that share it share its memory: clone before writing."""
        if self._cov is None:
            with torch.enable_grad():  # a first look under no_grad must not cost later readers their gradient
                self._cov = self.states.cov
        return self._cov

    @property
    def variance(self) -> Tensor:
        """The diagonal of ``cov`` (..., T, n), without forming it."""
        return self.states.variance

    @property
    def scale(self) -> Tensor:
        """A factor of ``cov`` (..., T, n, k): for the square-root forms, the one that was carried."""
        return self.states.scale

    @property
    def final(self) -> Gaussian:
        """The belief at the last step, to go on from."""
        if self._final is None:
            with torch.enable_grad():
                self._final = step_of(self.states, -1)
        return self._final

    def __repr__(self) -> str:
        return f"FilterResult(mean of shape {tuple(self.mean.shape)}, log_likelihood={self.log_likelihood})"


def assemble(
    states: Gaussian, log_likelihood: Tensor, final: Gaussian | None, cross_cov: Tensor | None = None
) -> FilterResult:
    """A result whose fields all have the whole batch. With no ``final``, it is cut from the states when it is read."""
    batch = states.mean.shape[:-2]
    cross_cov = None if cross_cov is None else with_batch(cross_cov, batch, 3)
    return FilterResult(states, with_batch(log_likelihood, batch, 0), final, cross_cov)


def _flatten(result: FilterResult) -> tuple[list[Any], None]:
    cross = [] if result.cross_cov is None else [result.cross_cov]
    return [result.states, result.log_likelihood, result.final, *cross], None


def _unflatten(children: Iterable[Any], _: None) -> FilterResult:
    return FilterResult(*children)


register_pytree_node(FilterResult, _flatten, _unflatten)
