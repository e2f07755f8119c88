"""Builds a kernel from a recursion, and runs it on tensors with as many threads as torch uses."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkf.kernels.codegen import machine
from torchkf.kernels.codegen.lanes import LaneSpace
from torchkf.kernels.codegen.matrix import Owner
from torchkf.kernels.codegen.rows import RowSpace
from torchkf.kernels.codegen.shared_lanes import SharedLaneSpace
from torchkf.kernels.codegen.space import Space

Recursion = Callable[[Space], None]


class Variant(NamedTuple):
    """Which machine code to make: for any size, or for ``sizes`` alone, with or without ``shared`` covariances."""

    dtype: torch.dtype
    width: int
    sizes: tuple[tuple[str, int], ...] = ()
    shared: bool = False

    def space(self) -> Space:
        real = {torch.float32: "float", torch.float64: "double"}[self.dtype]
        if not self.sizes:
            return RowSpace(real, self.width)
        return (SharedLaneSpace if self.shared else LaneSpace)(real, self.width, dict(self.sizes))


def vector_width(dtype: torch.dtype) -> int:
    return machine.vector_bytes() // dtype.itemsize


class Kernel:
    """A compiled recursion. It trusts its caller to pass tensors of the right shapes."""

    def __init__(self, recursion: Recursion, variant: Variant) -> None:
        space = variant.space()
        with space.each_task():
            recursion(space)
        self._function = machine.load(space.module())
        self._slots, self._item_size = space.slots, variant.dtype.itemsize

    def __call__(self, sizes: Mapping[str, int], arrays: Mapping[str, Tensor | None], threads: int) -> None:
        """Run every task.

        Arrays that belong to sequences are (groups, members, steps, size). The others are (groups or tasks, steps,
        rows, columns). One sequence's vector, and each matrix, is contiguous. Leading axes of length 1 broadcast.
        """
        entries = [0]
        for name, owner in self._slots.items():
            entries += [sizes[name]] if owner is None else _describe(arrays.get(name), owner)
        table = np.array(entries, dtype=np.int64)
        size = self._function(table.ctypes.data, None) * self._item_size
        # Threads made for the call need no care after a fork, and are few beside the work that justifies them.
        jobs = [(table, np.zeros(size + 64, np.uint8), arrays) for _ in range(threads)]
        helpers = []
        with contextlib.suppress(RuntimeError):  # if no more threads can start, the others take their tasks
            for job in jobs[1:]:
                helper = threading.Thread(target=self._work, args=job)
                helper.start()
                helpers.append(helper)
        self._work(*jobs[0])
        for helper in helpers:
            helper.join()

    def _work(self, table: np.ndarray, workspace: np.ndarray, arrays: object) -> None:
        """Holds ``arrays`` so that they outlive the kernel even if the calling thread is interrupted."""
        self._function(table.ctypes.data, (workspace.ctypes.data + 63) // 64 * 64)


@functools.cache
def compiled(recursion: Recursion, variant: Variant) -> Kernel:
    return Kernel(recursion, variant)


def _describe(array: Tensor | None, owner: Owner) -> list[int]:
    """The address, and the strides between groups, steps and rows."""
    if array is None:
        return [0, 0, 0, 0]
    outer, second, third, _ = (
        0 if size == 1 else stride for size, stride in zip(array.shape, array.stride(), strict=True)
    )
    return [array.data_ptr(), outer, third, second] if owner == "sequence" else [array.data_ptr(), outer, second, third]
