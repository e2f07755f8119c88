"""Arranges a batch as the kernels take it: groups of sequences that share one covariance recursion.

This works on NumPy's views of the tensors, which cost a fraction of torch's: a whole call may take a millisecond.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkf.filters.compiled import eligibility
from torchkf.filters.compiled.eligibility import Declined, why_no_machine_code
from torchkf.kernels.codegen.kernel import Borrowed, address, allocate
from torchkf.kernels.kalman.plan import make_plan
from torchkf.kernels.kalman.system import is_vector

_MOST_SEEN = 256


class BatchLayout:
    """Splits the ``batch`` axes into those along which the covariances differ, and those along which they do not.

    Vectors, (..., S, size), become (groups, members, S, size). Matrices, (..., S, a, b), become (groups, S, a, b).
    """

    on_host = True

    def __init__(self, batch: Sequence[int], cov_batch: Sequence[int]) -> None:
        self.batch, self.cov_batch = tuple(batch), (1,) * (len(batch) - len(cov_batch)) + tuple(cov_batch)
        self._own = [axis for axis, size in enumerate(self.cov_batch) if size > 1]
        self._shared = [axis for axis, size in enumerate(self.cov_batch) if size == 1]
        self._order = [*self._own, *self._shared]
        self.in_order = self._order == sorted(self._order)
        self.groups = math.prod(self.cov_batch)
        self.members = math.prod(self.batch) // self.groups
        self._seen: dict[tuple[Any, ...], tuple[Any, ...]] = {}  # how tensors that needed no copy were arranged

    def plan(self, like: Any, steps: int, states: int, observations: int, *, unrolled: bool) -> Any:
        return make_plan(like.dtype, self.groups, self.members, steps, states, observations, unrolled=unrolled)

    def allocate(self, like: Any, *shape: int) -> Any:
        return allocate(like.dtype, *shape)

    def arrange(self, name: str, tensor: Tensor) -> Any:
        return (self.vectors if is_vector(name) else self.matrices)(tensor.numpy(force=True))

    def borrow(self, name: str, tensor: Tensor) -> Any:
        """`arrange`, for an array that only a kernel reads. A tensor like an earlier one then needs no views."""
        key = name, tensor.shape, tensor.stride(), tensor.dtype, tensor.is_neg()
        if (known := self._seen.get(key)) is not None:
            return Borrowed(tensor, *known)
        array = self.arrange(name, tensor)
        if self.is_in_place(array, tensor):
            if len(self._seen) >= _MOST_SEEN:
                self._seen.clear()
            self._seen[key] = array.shape, array.strides, array.dtype, array.itemsize
        return array

    def is_in_place(self, arranged: Any, tensor: Tensor) -> bool:
        """Whether the kernels stride over the tensor as it lies, and not over a copy."""
        return isinstance(arranged, Borrowed) or address(arranged) == tensor.data_ptr()

    def restore_totals(self, array: Any) -> Tensor:
        """One number for each sequence, (...)."""
        return torch.from_numpy((array if self.in_order else self.restore_vectors(array)).reshape(self.batch))

    def restore(self, name: str, array: Any) -> Tensor:
        return torch.from_numpy((self.restore_vectors if is_vector(name) else self.restore_matrices)(array))

    def has_nan(self, *arrays: Any) -> bool:
        return any(math.isnan(array.min()) for array in arrays)

    def add(self, totals: dict[str, Any], terms: Mapping[str, Any]) -> None:
        for name, term in terms.items():
            totals[name] += term

    def summed(self, gradients: Mapping[str, tuple[Tensor, torch.Size]]) -> dict[str, Tensor]:
        """Each gradient, summed over the batch to the shape of its input."""
        return {name: gradient.sum_to_size(shape) for name, (gradient, shape) in gradients.items()}

    def vectors(self, array: np.ndarray) -> np.ndarray:
        rank, tail = len(self.batch), array.shape[-2:]
        if array.size == math.prod(tail):
            return _dense_within(array.reshape(1, 1, *tail), 1)
        if self.in_order and array.shape[:-2] == self.batch:
            return _dense_within(array.reshape(self.groups, self.members, *tail), 1)
        array = array.reshape((1,) * (rank + 2 - array.ndim) + array.shape)
        own, shared = (
            [self.batch[axis] for axis in axes] if any(array.shape[axis] > 1 for axis in axes) else [1] * len(axes)
            for axes in (self._own, self._shared)
        )
        array = _broadcast(array.transpose(*self._order, rank, rank + 1), (*own, *shared, *tail))
        return _dense_within(array.reshape(math.prod(own), math.prod(shared), *tail), 1)

    def matrices(self, array: np.ndarray) -> np.ndarray:
        tail = array.shape[-3:]
        if array.size > math.prod(tail):
            array = _broadcast(array, self.cov_batch + tail)
        return _dense_within(array.reshape(-1, *tail), 2)

    def restore_vectors(self, array: np.ndarray) -> np.ndarray:
        if self.in_order:
            return array.reshape(*self.batch, *array.shape[-2:])
        order = self._order
        array = array.reshape(*(self.batch[axis] for axis in order), *array.shape[-2:])
        return np.ascontiguousarray(array.transpose(*map(order.index, range(len(order))), -2, -1))

    def restore_matrices(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(*self.cov_batch, *array.shape[-3:])


def layout_for(y: Tensor, states: int, batch: Sequence[int], cov_batch: Sequence[int]) -> BatchLayout:
    """Raises `Declined` where no kernel can run."""
    if eligibility.is_on_gpu(y):
        from torchkf.filters.compiled.gpu_layout import GpuLayout
        from torchkf.filters.compiled.trial import check_gpu

        check_gpu(y.device, max(states, y.shape[-1]))
        return GpuLayout(batch)
    if not y.is_cpu:
        raise Declined(f"there are no kernels for the device {y.device.type}")
    if reason := why_no_machine_code():
        raise Declined(reason)
    return _host_layout(tuple(batch), tuple(cov_batch))


_host_layout = functools.lru_cache(maxsize=64)(BatchLayout)


def _broadcast(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return array if array.shape == shape else np.broadcast_to(array, shape)


def _dense_within(array: np.ndarray, axes: int) -> np.ndarray:
    """Make each vector or matrix contiguous, without writing out the copies that a broadcast stands for."""
    if array.flags.c_contiguous or array[(0,) * (array.ndim - axes)].flags.c_contiguous:
        return array
    distinct = tuple(slice(1 if stride == 0 else None) for stride in array.strides[:-axes])
    return np.broadcast_to(np.ascontiguousarray(array[distinct]), array.shape)
