"""From visibilities to an image and back, with the w term.

A source of flux S at (l, m, n) has the visibility ``S exp(+2 pi j (u l + v m + w (n - 1)))``. ducc0's w-gridder (Arras
et al., 2021) does the work on a CPU. Its twin in plain torch, a non-uniform Fourier transform in three dimensions with
the kernel of Barnett, Magland and af Klinteberg (2019), runs on any device, and where ducc0 is not installed.
"""

import math
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.imaging.synthesis.field import Raster

ACCURACY = 1e-4
_SUPPORT, _SHARPNESS = 6, 2.3 * 6
_CHUNK = 1 << 17


def to_image(
    raster: Raster,
    uvw: Tensor,
    frequencies: Tensor,
    values: Tensor,
    *,
    accuracy: float = ACCURACY,
    compiled: bool = True,
) -> Tensor:
    """The real part of the sum of ``values`` (row, channel) times each pixel's conjugate fringe, (side, side).

    ``uvw`` (row, 3) is in metres. Values that are zero cost nothing.
    """
    if not (compiled and _ducc_applies(values)):
        return _Transform(raster, uvw, frequencies, values != 0).to_image(values)
    from ducc0.wgridder import vis2dirty

    side, inner = _padded(raster)
    arguments = _arguments(raster, uvw, frequencies, values != 0, accuracy)
    image = vis2dirty(vis=values.contiguous().numpy(), npix_x=side, npix_y=side, **arguments)
    return torch.from_numpy(image)[inner, inner].contiguous()


def to_visibilities(
    raster: Raster, uvw: Tensor, frequencies: Tensor, image: Tensor, wanted: Tensor, *, compiled: bool = True
) -> Tensor:
    """The visibilities (row, channel) of a point source at every pixel of ``image``; zero where not ``wanted``."""
    if not (compiled and _ducc_applies(image)):
        return _Transform(raster, uvw, frequencies, wanted).to_visibilities(image)
    from ducc0.wgridder import dirty2vis

    side, inner = _padded(raster)
    padded = image.new_zeros(side, side)
    padded[inner, inner] = image
    return torch.from_numpy(dirty2vis(dirty=padded.numpy(), **_arguments(raster, uvw, frequencies, wanted, ACCURACY)))


def _ducc_applies(values: Tensor) -> bool:
    return values.device.type == "cpu" and not values.requires_grad and find_spec("ducc0") is not None


def _padded(raster: Raster) -> tuple[int, slice]:
    """ducc0 takes an even side of at least 32."""
    side = max(raster.side + raster.side % 2, 32)
    start = side // 2 - raster.side // 2
    return side, slice(start, start + raster.side)


def _arguments(raster: Raster, uvw: Tensor, frequencies: Tensor, used: Tensor, accuracy: float) -> dict[str, Any]:
    # ducc0's fringe is exp(-2 pi j (u x + v y - w (n - 1))), with x along the first axis.
    turned = torch.stack([-uvw[:, 1], uvw[:, 0], uvw[:, 2]], -1)
    return {
        "uvw": turned.numpy(),
        "freq": frequencies.numpy(),
        "mask": used.contiguous().numpy().view(np.uint8),
        "pixsize_x": raster.pitch,
        "pixsize_y": raster.pitch,
        "epsilon": accuracy,
        "do_wgridding": True,
        "divide_by_n": False,
        "nthreads": torch.get_num_threads(),
    }


def _kernel(offsets: Tensor) -> Tensor:
    """At distances in cells."""
    return (_SHARPNESS * ((1 - (2 * offsets / _SUPPORT).square()).clamp(min=0).sqrt() - 1)).exp()


def _kernel_transform(cycles: Tensor) -> Tensor:
    """At frequencies in cycles a cell, by Gauss-Legendre quadrature."""
    nodes, weights = (cycles.new_tensor(part[12:]) * _SUPPORT / 2 for part in np.polynomial.legendre.leggauss(24))
    total = torch.zeros_like(cycles)
    for node, weight in zip(nodes, 2 * weights * _kernel(nodes), strict=True):
        total = total + weight * (math.tau * node * cycles).cos()
    return total


class _Transform:
    """Spreads each visibility over a few cells of a grid of twice the image's side, and over a few planes of w."""

    def __init__(self, raster: Raster, uvw: Tensor, frequencies: Tensor, used: Tensor) -> None:
        self.used, self.size, axis = used, 2 * max(raster.side, _SUPPORT), raster.axis.to(uvw.device)
        u, v, w = (uvw[:, None] * (frequencies / SPEED_OF_LIGHT)[:, None])[used].unbind(-1)
        depth = (1 - axis[:, None].square() - axis.square()).clamp(min=0).sqrt() - 1
        middle = float(depth.min()) / 2
        spacing = 1 / max(-4 * middle, 1e-12)
        self.cells = torch.stack([v * raster.pitch * self.size, -u * raster.pitch * self.size, w / spacing], -1)
        self.centring, self.cycles = (1j * math.tau * middle * w).exp(), (depth - middle) * spacing
        across = _kernel_transform(axis / (raster.pitch * self.size))
        self.correction = 1 / (across[:, None] * across * _kernel_transform(self.cycles))
        self.kept = (torch.arange(raster.side, device=uvw.device) - raster.side // 2) % self.size
        self.first = (self.cells - _SUPPORT / 2).ceil().long()

    def _planes(self) -> Iterator[tuple[int, Tensor]]:
        """Each plane of w, and the visibilities that reach it."""
        first = self.first[:, 2]
        for plane in (first.unique()[:, None] + torch.arange(_SUPPORT, device=first.device)).unique().tolist():
            yield plane, ((first <= plane) & (plane < first + _SUPPORT)).nonzero()[:, 0]

    def _footprints(self, plane: int, index: Tensor) -> tuple[Tensor, Tensor]:
        """The flat cells and the kernel's values there, (visibility, support * support) each."""
        near = self.first[index, :2, None] + torch.arange(_SUPPORT, device=index.device)
        rows, columns = _kernel(near - self.cells[index, :2, None]).unbind(1)
        values = (rows * _kernel(plane - self.cells[index, 2:]))[:, :, None] * columns[:, None]
        near = near % self.size
        return (near[:, 0, :, None] * self.size + near[:, 1, None]).flatten(1), values.flatten(1)

    def to_image(self, values: Tensor) -> Tensor:
        flat, image = values[self.used] * self.centring.conj(), torch.zeros_like(self.cycles)
        for plane, members in self._planes():
            grid = flat.new_zeros(self.size**2)
            for index in members.split(_CHUNK):
                cells, kernel = self._footprints(plane, index)
                grid.index_add_(0, cells.flatten(), (kernel * flat[index, None]).flatten())
            part = torch.fft.fft(torch.fft.fft(grid.view(self.size, -1))[:, self.kept], dim=0)[self.kept]
            image = image + (part * (-1j * math.tau * plane * self.cycles).exp()).real
        return (image * self.correction).to(values.real.dtype)

    def to_visibilities(self, image: Tensor) -> Tensor:
        flat = torch.zeros_like(self.centring)
        for plane, members in self._planes():
            grid = flat.new_zeros(self.size, self.size)
            grid[self.kept[:, None], self.kept] = image * self.correction * (1j * math.tau * plane * self.cycles).exp()
            grid = torch.fft.ifft2(grid, norm="forward").flatten()
            for index in members.split(_CHUNK):
                cells, kernel = self._footprints(plane, index)
                flat.index_add_(0, index, (grid[cells] * kernel).sum(-1))
        flat = (flat * self.centring).to(image.dtype.to_complex())
        return flat.new_zeros(self.used.shape).masked_scatter(self.used, flat)
