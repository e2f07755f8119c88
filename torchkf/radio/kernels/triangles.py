"""Symmetric matrices as the rows of their lower triangles, which is how they are kept on disk."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchkf.kernels.codegen.buffers import Buffer, launch
from torchkf.kernels.codegen.space import Space
from torchkf.kernels.codegen.transposes import transposed
from torchkf.kernels.codegen.values import INDEX, Value
from torchkf.radio.kernels.spectra import new_buffer, vectors


class Triangles:
    """For float64 matrices (size, size), each of which takes ``length`` numbers. ``compiled`` needs the CPU."""

    def __init__(self, size: int, device: torch.device, *, compiled: bool) -> None:
        self.size, self.length, self.device, self.compiled = size, size * (size + 1) // 2, device, compiled

    @cached_property
    def diagonal(self) -> Tensor:
        """(size,) the places of the diagonal among those numbers."""
        return torch.arange(1, self.size + 1, device=self.device).cumsum(0) - 1

    @cached_property
    def _places(self) -> tuple[Tensor, Tensor]:
        (rows, columns), whole = np.tril_indices(self.size), np.zeros((self.size, self.size), np.int64)
        whole[rows, columns] = whole[columns, rows] = np.arange(self.length)
        return torch.from_numpy(rows * self.size + columns), torch.from_numpy(whole).to(self.device)

    def packed(self, matrices: Tensor) -> Tensor:
        """(..., length) from (..., size, size)."""
        if not self.compiled:
            return matrices.flatten(-2)[..., self._places[0].to(matrices.device)]
        batch = matrices.shape[:-2]
        rows, sizes = new_buffer((*batch, self.length)), self._sizes(batch.numel(), 0, self.length)
        launch(_pack, sizes, matrices=matrices.contiguous(), rows=rows)
        return rows

    def unpacked(self, records: Tensor, start: int = 0) -> Tensor:
        """(count, size, size) from the numbers at ``start`` of each of the ``records`` (count, any)."""
        if not self.compiled:
            return records[:, start:][:, self._places[1]]
        matrices = new_buffer((len(records), self.size, self.size))
        launch(_unpack, self._sizes(len(records), start, records.shape[1]), matrices=matrices, rows=records)
        return matrices

    def _sizes(self, count: int, start: int, stride: int) -> dict[str, int]:
        return {"count": count, "size": self.size, "start": start, "stride": stride}


def _each(space: Space) -> Iterator[tuple[Value, Value]]:
    """The number of each matrix, and where its rows begin."""
    for number in space.code.loop(0, space.argument("count")):
        yield number, number * space.argument("stride") + space.argument("start")


def _pack(space: Space) -> None:
    size, matrices, rows = space.argument("size"), Buffer(space, "matrices"), Buffer(space, "rows")
    for number, first in _each(space):
        for i in space.code.loop(0, size):
            # A row may run over into the next, which is written later, and that spares it a masked store.
            length = (i + space.vector.width).at_most(size * (size + 1) // 2 - i * (i + 1) // 2)
            for j, left in vectors(space, i + 1):
                values = matrices.load((number * size + i) * size + j, left)
                rows.store(first + i * (i + 1) // 2 + j, length - j, *values)


def _unpack(space: Space) -> None:
    """By square blocks, each of which is stored below the diagonal and transposed above it."""
    size, matrices, rows = space.argument("size"), Buffer(space, "matrices"), Buffer(space, "rows")
    width, lanes = space.vector.width, space.code.vector("i64", range(space.vector.width))
    whole = space.code.broadcast(width, INDEX)
    for number, first in _each(space):
        for i, height in vectors(space, size):
            # The last row stands in for any that are missing below it.
            below, corner = [(i + k).at_most(size - 1) for k in range(width)], number * size * size
            starts = [first + row * (row + 1) // 2 for row in below]
            for j in space.code.loop(0, i, width):
                block = [rows.load(start + j, whole)[0] for start in starts]
                for k, flipped in enumerate(transposed(block)):
                    matrices.store(corner + below[k] * size + j, whole, block[k])
                    matrices.store(corner + (j + k) * size + i, height, flipped)
            block = [rows.load(start + i, row + 1 - i)[0] for start, row in zip(starts, below, strict=True)]
            for k, flipped in enumerate(transposed(block)):
                with space.when(height > k):
                    matrices.store(corner + (i + k) * size + i, height, (lanes > k).select(flipped, block[k]))
