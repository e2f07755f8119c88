"""Arranges a batch as the kernels take it: groups of sequences that share one covariance recursion."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


class Layout:
    """Splits the ``batch`` axes into those along which the covariances differ, and those along which they do not.

    Vectors, (..., S, size), become (groups, members, S, size). Matrices, (..., S, a, b), become (groups, S, a, b).
    """

    def __init__(self, batch: Sequence[int], cov_batch: Sequence[int]) -> None:
        self.batch, self.cov_batch = tuple(batch), (1,) * (len(batch) - len(cov_batch)) + tuple(cov_batch)
        self._own = [axis for axis, size in enumerate(self.cov_batch) if size > 1]
        self._shared = [axis for axis, size in enumerate(self.cov_batch) if size == 1]
        self.groups = math.prod(self.cov_batch)
        self.members = math.prod(self.batch) // self.groups

    def vectors(self, tensor: Tensor) -> Tensor:
        rank = len(self.batch)
        tensor = tensor.reshape((1,) * (rank + 2 - tensor.ndim) + tensor.shape)
        sizes, merged = [], []
        for axes in self._own, self._shared:
            varies = any(tensor.shape[axis] > 1 for axis in axes)
            part = [self.batch[axis] if varies else 1 for axis in axes]
            sizes, merged = [*sizes, *part], [*merged, math.prod(part)]
        tensor = tensor.permute(*self._own, *self._shared, rank, rank + 1).expand(*sizes, -1, -1)
        return _dense_within(tensor.reshape(*merged, *tensor.shape[-2:]), 1)

    def matrices(self, tensor: Tensor) -> Tensor:
        if math.prod(tensor.shape[:-3]) > 1:
            tensor = tensor.expand(*self.cov_batch, -1, -1, -1)
        return _dense_within(tensor.reshape(-1, *tensor.shape[-3:]), 2)

    def restore_vectors(self, tensor: Tensor) -> Tensor:
        order = [*self._own, *self._shared]
        tensor = tensor.view(*(self.batch[axis] for axis in order), *tensor.shape[-2:])
        return tensor.movedim(list(range(len(order))), order).contiguous()

    def restore_matrices(self, tensor: Tensor) -> Tensor:
        return tensor.view(*self.cov_batch, *tensor.shape[-3:])


def _dense_within(tensor: Tensor, axes: int) -> Tensor:
    """Make each vector or matrix contiguous, without writing out the copies that a broadcast stands for."""
    tensor = tensor.resolve_neg()
    if tensor.is_contiguous() or tensor[(0,) * (tensor.ndim - axes)].is_contiguous():
        return tensor
    distinct = tuple(slice(1 if stride == 0 else None) for stride in tensor.stride()[:-axes])
    return tensor[distinct].contiguous().expand(tensor.shape)


def gap_batch(y: Tensor) -> tuple[int, ...] | None:
    """The batch shape of y (..., T, m), with 1 where the sequences have the same gaps; None if it has no gaps."""
    values = y.detach().resolve_neg().numpy()
    # The minimum is the quickest single pass that notices a NaN.
    if not np.isnan(values.min()):
        return None
    gaps = np.isnan(values)
    for axis in range(y.ndim - 2):
        first = gaps.take([0], axis)
        if (gaps == first).all():
            gaps = first
    return gaps.shape[:-2]


def allocate(dtype: torch.dtype, *shape: int) -> Tensor:
    """Uninitialised memory. NumPy asks for huge pages, which halves the time of filling a large result."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return torch.from_numpy(memory[start : start + size].view(f"f{dtype.itemsize}").reshape(shape))
