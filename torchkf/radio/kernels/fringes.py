"""The visibilities of point and Gaussian sources, by baseline. The twin is `radio.fourier.by_baseline`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.kernels.codegen.buffers import Buffer, launch
from torchkf.kernels.codegen.elementary import exp, phasor
from torchkf.kernels.codegen.space import Space
from torchkf.kernels.codegen.values import Type, Value
from torchkf.radio.kernels.spectra import Complex, ComplexRows, vectors

_FRESH = 32  # vectors after which a fringe is found anew, before the rounding of its products adds up
_MOST_FIELDS = 1 << 18  # stations x sources x channels that are worth keeping, and stay in the cache
_TOLERANCE = 1e-8  # turns by which a baseline's fringe may differ from the product of its stations'


def summed_fringes(
    uvw: Tensor,
    waves: Tensor,
    offsets: Tensor,
    taper: Tensor,
    brightness: Tensor,
    member: Tensor,
    *,
    directions: int,
    ends: Tensor,
    stations: int,
) -> Tensor:
    """Complex64 (baseline, direction, channel, packed), each source going to the direction that it is a ``member`` of.

    ``waves`` (channel,) is in turns a metre, ``offsets`` (source, 3) and ``taper`` (source, 2, 3) multiply ``uvw``
    (baseline, 3), and ``brightness`` is complex64 (source, channel, packed). ``ends`` (2, baseline) are the stations.
    """
    sources, channels, packed = brightness.shape
    if uvw.shape != (ends.shape[1], 3):
        raise InputError(f"uvw has shape {tuple(uvw.shape)}; expected ({ends.shape[1]}, 3)")
    total = brightness.new_empty(len(uvw), directions, channels, packed)
    inputs = {"uvw": uvw, "waves": waves, "axes": torch.cat([offsets[:, None], taper], 1), "member": member}
    sizes = {"baselines": len(uvw), "sources": sources, "directions": directions, "channels": channels}
    inputs |= {"brightness": brightness, "ends": ends, "highest": waves.max()}
    sizes["stations"] = stations if stations * sources * channels <= _MOST_FIELDS else 0
    grid = waves.numpy(force=True)
    even = channels > 8 and bool(np.abs(np.diff(grid, 2)).max() < 1e-13 * grid.max())
    launch(_Fringes(packed, even), sizes, total=total, **{name: x.contiguous() for name, x in inputs.items()})
    return total


@dataclass(frozen=True)
class _Fringes:
    """Where a baseline's uvw is the difference of its stations', so is a fringe the product of theirs.

    Elsewhere, with ``even`` channels, it is the last vector's times a fixed phasor. Both spare most of the sines.
    """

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
        fields = _Fields(space)
        for baseline in space.code.loop(0, space.argument("baselines")):
            for rows in sums:
                rows.matrix.set(0.0)
            factorises = fields.hold_for(baseline)
            for source in space.code.loop(0, sources):
                direction, quick = (
                    Buffer(space, "member", "i64")[source],
                    factorises & (fields.shaped[0, source] <= 0.0),
                )
                add = partial(self._add, brightness, sums, source, direction)
                with space.when(quick):
                    first, second = (end * sources + source for end in fields.ends(baseline))
                    for start, _ in vectors(space, channels):
                        add(start, fields.rows[first, start].times_conjugate(fields.rows[second, start]))
                with space.when(~quick):
                    self._each_fringe(space, baseline, source, add)
            for direction in space.range(directions):
                for start, left in vectors(space, channels):
                    parts = [part for rows in sums for part in rows[direction, start]]
                    place = (baseline * directions + direction) * channels + start
                    Buffer(space, "total", "float").store(place, left, *parts)

    def _add(
        self,
        brightness: list[ComplexRows],
        sums: list[ComplexRows],
        source: Value,
        direction: Value,
        start: Value,
        fringe: Complex,
    ) -> None:
        for rows, total in zip(brightness, sums, strict=True):
            flux = rows[source, start]
            # Only the cross-hands of a full matrix can be complex.
            total[direction, start] += fringe * (flux if self.packed == 4 else flux.real)

    def _each_fringe(self, space: Space, baseline: Value, source: Value, add: Callable[[Value, Complex], None]) -> None:
        uvw, axes = Buffer(space, "uvw"), Buffer(space, "axes")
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
                        add(start, fringe)


class _Fields:
    """The fringes ``rows`` (station x source, channel) of the stations, which the first baselines that link them place.

    ``shaped`` (1, source) is positive for a Gaussian, whose taper is no product. With no "stations" there are none.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.stations, sources = space, space.argument("stations"), space.argument("sources")
        with space.code.at_entry():
            count = self.stations * sources
        self.rows, self.shaped = ComplexRows(space, count, space.argument("channels")), space.matrix(1, sources)
        self.places = space.matrix(self.stations, 4).set(0.0)  # u, v, w, and 1 once it has them
        axes, grid, self.reach = Buffer(space, "axes"), Buffer(space, "waves"), space.code.variable(Type("double"), 0.0)
        with space.when(self.stations > 0):
            self._place()
            for source in space.code.loop(0, sources):
                self.shaped[0, source] = sum(
                    (abs(axes[9 * source + k]) for k in range(4, 9)), abs(axes[9 * source + 3])
                )
                for k in range(3):
                    self.reach.set(self.reach.get().at_least(abs(axes[9 * source + k])))
                for station in space.code.loop(0, self.stations):
                    u, v, w = (self.places[station, k] * axes[9 * source + k] for k in range(3))
                    for start, left in vectors(space, space.argument("channels")):
                        self.rows[station * sources + source, start] = Complex(
                            *phasor(grid.load(start, left)[0] * (u + v + w))
                        )
            self.reach.set(self.reach.get() * Buffer(space, "highest")[0])

    def ends(self, baseline: Value) -> list[Value]:
        return [Buffer(self.space, "ends", "i64")[baseline + k * self.space.argument("baselines")] for k in range(2)]

    def _place(self) -> None:
        space, places, uvw = self.space, self.places, Buffer(self.space, "uvw")
        for baseline in space.code.loop(0, space.argument("baselines")):
            (p, q), own = self.ends(baseline), [uvw[3 * baseline + k] for k in range(3)]
            with space.when((places[p, 3] * places[q, 3] < 1.0) & (abs(own[0]) + abs(own[1]) + abs(own[2]) > 0.0)):
                second_is_new = places[q, 3] < 1.0
                for k, length in enumerate(own):
                    places[q, k] = second_is_new.select(places[p, k] - length, places[q, k])
                    places[p, k] = second_is_new.select(places[p, k], places[q, k] + length)
                places[p, 3] = places[q, 3] = 1.0

    def hold_for(self, baseline: Value) -> Value:
        """Whether they give this baseline's fringes."""
        space, turns = self.space, self.space.code.variable(self.reach.type, 1.0)
        with space.when(self.stations > 0):
            (p, q), uvw = self.ends(baseline), Buffer(space, "uvw")
            u, v, w = (abs(self.places[p, k] - self.places[q, k] - uvw[3 * baseline + k]) for k in range(3))
            turns.set((u + v + w) * self.reach.get())
        return turns.get() < _TOLERANCE
