"""What a pass over a sequence returns."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import GetAttrKey, register_pytree_node

from torchkf._support.errors import InputError
from torchkf.linalg.basics import with_batch
from torchkf.linalg.tracing import has_values
from torchkf.models.gaussian import Gaussian, step_of

# Up to this many numbers, each sequence gets a covariance of its own: the copy costs less than the call.
_LARGEST_COPY = 1 << 14


class FilterResult:
    """The beliefs at every step of a filtered or smoothed sequence.

    Attributes:
        log_likelihood: (...), of the whole sequence.
        cross_cov: Cov(x[t], x[t+1]) given all the data, (..., T - 1, n, n); from ``smooth(cross_cov=True)``.
        predicted: Each step's belief before its observation, a `Gaussian` (..., T, n); from ``details=True``.
        gain: The Kalman gains (..., T, n, m), with zeros for a missing entry; from ``details=True``. None if the
            observation is structured, changes in size, or is complex while the state is real.
        step_log_likelihood: Each step's share (..., T) of the log-likelihood; from ``details=True``.
    """

    predicted: Gaussian | None = None
    gain: Tensor | None = None
    step_log_likelihood: Tensor | None = None
    _version: int | None = None  # of a shared ``cov``, when it was handed out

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
        """(..., T, n, n), formed when first read. In a large batch, sequences with equal ones share their memory.

        Raises:
            InputError: Shared memory has been written to, which changed every sequence. Clone it before writing.
        """
        if self._cov is None and torch.is_grad_enabled() and not torch.is_inference_mode_enabled():
            self._form_cov()
        elif self._cov is None:
            # A first look with gradients switched off must not cost later readers theirs.
            with torch.inference_mode(False), torch.enable_grad():
                self._form_cov()
        else:
            self._check_unwritten()
        assert self._cov is not None
        return self._cov

    def _form_cov(self) -> None:
        cov = self.states.cov
        if has_values(cov) and 0 in cov.stride():
            if cov.numel() <= _LARGEST_COPY:
                cov = cov.contiguous()
            elif not cov.is_inference() and any(n > 1 and not s for n, s in zip(cov.shape, cov.stride(), strict=True)):
                self._version = cov._version
        self._cov = cov

    def _check_unwritten(self) -> None:
        if self._version is not None and self._cov is not None and self._cov._version != self._version:
            raise InputError(
                "cov was changed in place, and the sequences of this batch share it, so all of them changed: "
                "write to cov.clone() instead"
            )

    @property
    def variance(self) -> Tensor:
        """The diagonal of ``cov`` (..., T, n), without forming it."""
        self._check_unwritten()
        return self.states.variance

    @property
    def scale(self) -> Tensor:
        """A factor of ``cov`` (..., T, n, k): for the square-root forms, the one that was carried."""
        return self.states.scale

    @property
    def final(self) -> Gaussian:
        """The belief at the last step, to go on from."""
        if self._final is None:
            with torch.inference_mode(False), torch.enable_grad():
                self._final = step_of(self.states, -1)
        return self._final

    def __getstate__(self) -> dict[str, Any]:
        """A copy's tensors count their writes anew, so it forms ``cov`` again."""
        self._check_unwritten()
        return self.__dict__ if self._version is None else self.__dict__ | {"_cov": None, "_version": None}

    def __repr__(self) -> str:
        return f"FilterResult(mean of shape {tuple(self.mean.shape)}, log_likelihood={self.log_likelihood})"


def assemble(
    states: Gaussian, log_likelihood: Tensor, final: Gaussian | None, cross_cov: Tensor | None = None
) -> FilterResult:
    """A result whose fields all have the whole batch. With no ``final``, it is cut from the states when it is read."""
    batch = states.mean.shape[:-2]
    cross_cov = None if cross_cov is None else with_batch(cross_cov, batch, 3)
    return FilterResult(states, with_batch(log_likelihood, batch, 0), final, cross_cov)


_OPTIONAL = ("cross_cov", "predicted", "gain", "step_log_likelihood")


def _flatten_with_keys(result: FilterResult) -> tuple[list[tuple[Any, Any]], list[str]]:
    present = [name for name in _OPTIONAL if getattr(result, name) is not None]
    names = ["states", "log_likelihood", "final", *present]
    return [(GetAttrKey(name), getattr(result, name)) for name in names], present


def _flatten(result: FilterResult) -> tuple[list[Any], list[str]]:
    children, present = _flatten_with_keys(result)
    return [child for _, child in children], present


def _unflatten(children: Iterable[Any], present: list[str]) -> FilterResult:
    states, log_likelihood, final, *others = children
    result = FilterResult(states, log_likelihood, final)
    for name, child in zip(present, others, strict=True):
        setattr(result, name, child)
    return result


register_pytree_node(
    FilterResult,
    _flatten,
    _unflatten,
    serialized_type_name="torchkf.FilterResult",
    flatten_with_keys_fn=_flatten_with_keys,
)
