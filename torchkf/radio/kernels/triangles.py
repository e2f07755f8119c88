"""Symmetric matrices as the rows of their lower triangles, which is how they are kept on disk."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchkf.kernels.codegen.buffers import Buffer, launch
from torchkf.kernels.codegen.space import Space
from torchkf.radio.kernels.spectra import vectors

_BAND = 8  # rows whose columns share a line of the cache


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
        """(count, length) from (count, size, size)."""
        if not self.compiled:
            return matrices.flatten(1)[:, self._places[0].to(matrices.device)]
        rows, sizes = matrices.new_empty(len(matrices), self.length), self._sizes(len(matrices), 0, self.length)
        launch(_pack, sizes, matrices=matrices.contiguous(), rows=rows)
        return rows

    def unpacked(self, records: Tensor, start: int = 0) -> Tensor:
        """(count, size, size) from the numbers at ``start`` of each of the ``records`` (count, any)."""
        if not self.compiled:
            return records[:, start:][:, self._places[1]]
        matrices = records.new_empty(len(records), self.size, self.size)
        launch(_unpack, self._sizes(len(records), start, records.shape[1]), matrices=matrices, rows=records)
        return matrices

    def _sizes(self, count: int, start: int, stride: int) -> dict[str, int]:
        return {"count": count, "size": self.size, "start": start, "stride": stride}


def _copy(space: Space, *, packing: bool) -> None:
    size, matrices, rows = space.argument("size"), Buffer(space, "matrices"), Buffer(space, "rows")
    for number in space.code.loop(0, space.argument("count")):
        first, corner = number * space.argument("stride") + space.argument("start"), number * size * size
        for band in space.code.loop(0, size, _BAND):
            end = (band + _BAND).at_most(size)
            for i in space.code.loop(band, end):
                for j, left in vectors(space, i + 1):
                    places = [(matrices, corner + i * size + j), (rows, first + i * (i + 1) // 2 + j)]
                    (source, there), (target, here) = places if packing else places[::-1]
                    target.store(here, left, *source.load(there, left))
            for j in () if packing else space.code.loop(0, end):
                for i in space.code.loop(band.at_least(j + 1), end):
                    matrices[corner + j * size + i] = matrices[corner + i * size + j]


def _pack(space: Space) -> None:
    _copy(space, packing=True)


def _unpack(space: Space) -> None:
    _copy(space, packing=False)
