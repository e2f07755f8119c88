"""The visibilities of point and Gaussian sources, by baseline. The twin is `radio.fourier.by_baseline`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.kernels.codegen.buffers import Buffer, launch
from torchkf.kernels.codegen.elementary import exp, phasor
from torchkf.kernels.codegen.space import Space
from torchkf.kernels.codegen.values import Value
from torchkf.radio.kernels.fields import MOST_FIELDS, FieldProducts
from torchkf.radio.kernels.spectra import Complex, ComplexRows, new_buffer, vectors

_FRESH = 32  # vectors after which a fringe is found anew, before the rounding of its products adds up


class SkySum:
    """Sums of a fixed sky over the baselines between ``ends`` (2, baseline), each source in its ``member`` direction.

    ``waves`` (channel,) is in turns a metre, ``offsets`` (source, 3) and ``taper`` (source, 2, 3) multiply uvw, and
    ``brightness`` is complex64 (source, channel, packed).
    """

    def __init__(
        self,
        ends: Tensor,
        waves: Tensor,
        offsets: Tensor,
        taper: Tensor,
        brightness: Tensor,
        member: Tensor,
        directions: int,
    ) -> None:
        (sources, channels, packed), (member, order) = brightness.shape, member.sort(stable=True)
        inputs = {"ends": ends.long(), "waves": waves, "axes": torch.cat([offsets[:, None], taper], 1)[order]}
        inputs |= {"member": member, "bounds": torch.searchsorted(member, torch.arange(directions + 1))}
        inputs["brightness"] = brightness[order]
        inputs["reach"] = waves.max() * offsets.abs().max() if sources else waves[:1]
        self.inputs, stations = (
            {name: x.contiguous() for name, x in inputs.items()},
            int(ends.max()) + 1 if ends.numel() else 0,
        )
        self.sizes = {"baselines": ends.shape[1], "sources": sources, "directions": directions, "channels": channels}
        self.sizes["stations"], self.shape = stations, (ends.shape[1], directions, channels, packed)
        grid = waves.numpy(force=True)
        self.kernel = _Fringes(packed, channels > 8 and bool(np.abs(np.diff(grid, 2)).max() < 1e-13 * grid.max()))
        self.factorises = not taper.any() and 0 < stations * sources * channels <= MOST_FIELDS

    def __call__(self, uvw: Tensor) -> Tensor:
        """Complex64 (baseline, direction, channel, packed) for ``uvw`` (baseline, 3)."""
        if uvw.shape != (self.shape[0], 3):
            raise InputError(f"uvw has shape {tuple(uvw.shape)}; expected ({self.shape[0]}, 3)")
        total, pending = new_buffer(self.shape, np.complex64), np.ones(len(uvw))
        tensors = self.inputs | {"uvw": uvw.contiguous(), "total": total, "pending": torch.from_numpy(pending)}
        if self.factorises:
            launch(FieldProducts(self.shape[-1]), self.sizes, **tensors)
        if pending.any():
            launch(self.kernel, self.sizes, **tensors)
        return total


@dataclass(frozen=True)
class _Fringes:
    """With ``even`` channels a fringe is the last vector's times a fixed phasor, which spares most of the sines."""

    packed: int
    even: bool

    def __call__(self, space: Space) -> None:
        sources, directions, channels = (space.argument(name) for name in ("sources", "directions", "channels"))
        brightness = [ComplexRows(space, sources, channels) for _ in range(self.packed)]
        for source in space.range(sources):
            for start, left in vectors(space, channels):
                parts = Buffer(space, "brightness", "float").load(source * channels + start, left, 2 * self.packed)
                for rows, real, imag in zip(brightness, parts[::2], parts[1::2], strict=True):
                    rows[source, start] = Complex(real, imag)
        sums = [ComplexRows(space, directions, channels) for _ in range(self.packed)]
        for baseline in space.code.loop(0, space.argument("baselines")):
            with space.when(Buffer(space, "pending")[baseline] > 0.0):
                for rows in sums:
                    rows.matrix.set(0.0)
                for source in space.code.loop(0, sources):
                    self._add(space, baseline, source, brightness, sums)
                for direction in space.range(directions):
                    for start, left in vectors(space, channels):
                        summed = [part for rows in sums for part in rows[direction, start]]
                        place = (baseline * directions + direction) * channels + start
                        Buffer(space, "total", "float").store(place, left, *summed)

    def _add(
        self, space: Space, baseline: Value, source: Value, brightness: list[ComplexRows], sums: list[ComplexRows]
    ) -> None:
        uvw, axes, direction = Buffer(space, "uvw"), Buffer(space, "axes"), Buffer(space, "member", "i64")[source]
        u, v, w = (uvw[3 * baseline + k] for k in range(3))
        path, major, minor = (
            u * axes[9 * source + k] + v * axes[9 * source + k + 1] + w * axes[9 * source + k + 2] for k in (0, 3, 6)
        )
        width = major * major + minor * minor
        channels, lanes, grid = space.argument("channels"), space.vector.width, Buffer(space, "waves")
        for shaped in (False, True):
            with space.when(width > 0.0 if shaped else ~(width > 0.0)):
                if self.even:
                    turn = Complex(*phasor(space.code.broadcast((grid[lanes] - grid[0]) * path, space.vector)))
                    now = [space.code.variable(space.vector, 0.0) for _ in range(2)]
                for block in space.code.loop(0, channels, _FRESH * lanes):
                    if self.even:
                        for part, value in zip(now, phasor(grid.load(block, channels - block)[0] * path), strict=True):
                            part.set(value)
                    for start in space.code.loop(block, (block + _FRESH * lanes).at_most(channels), lanes):
                        (waves,) = grid.load(start, channels - start)
                        fringe = Complex(*([part.get() for part in now] if self.even else phasor(waves * path)))
                        for part, value in zip(now, fringe * turn, strict=True) if self.even else ():
                            part.set(value)
                        if shaped:
                            fringe = fringe * exp((waves * waves * -width).at_least(-60.0))
                        for rows, total in zip(brightness, sums, strict=True):
                            flux = rows[source, start]
                            # Only the cross-hands of a full matrix can be complex.
                            total[direction, start] += fringe * (flux if self.packed == 4 else flux.real)
