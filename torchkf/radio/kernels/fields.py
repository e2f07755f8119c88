"""The visibilities of point sources as products of the stations' own fringes, which spares nearly all the sines.

That holds for a baseline whose uvw is the difference of its stations'. The others are left to `fringes`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from torchkf.kernels.codegen.buffers import Buffer
from torchkf.kernels.codegen.elementary import phasor
from torchkf.kernels.codegen.space import Matrix, Space
from torchkf.kernels.codegen.values import INDEX, Value
from torchkf.radio.kernels.singles import SingleRows, Singles, in_singles, narrowed
from torchkf.radio.kernels.spectra import Complex, Totals, vectors

MOST_FIELDS = 1 << 20
"""Stations x sources x channels that are worth keeping."""
_TOLERANCE = 1e-8  # turns by which a baseline's fringe may differ from the product


@dataclass(frozen=True)
class FieldProducts:
    """Writes "total" and clears "pending" for the baselines that it serves. The inputs are those of `SkySum`.

    The sources are in the order of their directions, which begin at "bounds". "reach" is the most turns a metre.
    """

    packed: int

    def __call__(self, space: Space) -> None:
        sources, directions, channels = (space.argument(name) for name in ("sources", "directions", "channels"))
        singles, places, bounds = in_singles(space), _placed(space), Buffer(space, "bounds", "i64")
        fields, last = _fields(space, places), space.code.variable(INDEX, -1)
        weighted = [SingleRows(space, sources, channels) for _ in range(self.packed)]
        for baseline in space.code.loop(0, space.argument("baselines")):
            (p, q), own = _ends(space, baseline), _uvw(space, baseline)
            u, v, w = (abs(places[p, k] - places[q, k] - length) for k, length in enumerate(own))
            with space.when((u + v + w) * Buffer(space, "reach")[0] < _TOLERANCE):
                Buffer(space, "pending")[baseline] = space.code.broadcast(0.0, u.type)
                with space.when(p.differs(last.get())):  # baselines mostly come by their first station
                    last.set(p)
                    self._weigh(space, fields, p, weighted)
                for direction in space.range(directions):
                    for start, left in vectors(singles, channels):
                        totals = Totals(singles, 2 * self.packed)
                        for source in space.code.loop(bounds[direction], bounds[direction + 1]):
                            other, sums = fields[q * sources + source, start], totals.vectors()
                            totals.set(*_added(sums, [rows[source, start] for rows in weighted], other))
                        place = (baseline * directions + direction) * channels + start
                        Singles(singles, "total").store(place, left, *totals.vectors())

    def _weigh(self, space: Space, fields: SingleRows, station: Value, weighted: list[SingleRows]) -> None:
        """The station's fields times the sources' brightness."""
        sources, channels, singles = space.argument("sources"), space.argument("channels"), in_singles(space)
        for source in space.range(sources):
            for start, left in vectors(singles, channels):
                parts = Singles(singles, "brightness").load(source * channels + start, left, 2 * self.packed)
                for rows, real, imag in zip(weighted, parts[::2], parts[1::2], strict=True):
                    # Only the cross-hands of a full matrix can be complex.
                    flux = Complex(real, imag) if self.packed == 4 else real
                    rows[source, start] = fields[station * sources + source, start] * flux


def _added(sums: list[Value], own: list[Complex], other: Complex) -> Iterator[Value]:
    """The ``sums`` with each of ``own`` times the conjugate of ``other``, in fused operations alone."""
    for real, imag, one in zip(sums[::2], sums[1::2], own, strict=True):
        yield real + one.real * other.real + one.imag * other.imag
        yield imag + one.imag * other.real - one.real * other.imag


def _ends(space: Space, baseline: Value) -> list[Value]:
    return [Buffer(space, "ends", "i64")[baseline + k * space.argument("baselines")] for k in range(2)]


def _uvw(space: Space, baseline: Value) -> list[Value]:
    return [Buffer(space, "uvw")[3 * baseline + k] for k in range(3)]


def _placed(space: Space) -> Matrix:
    """(station, 4): its u, v and w by the first baseline that links it, and whether there is one."""
    places = space.matrix(space.argument("stations"), 4).set(0.0)
    for baseline in space.code.loop(0, space.argument("baselines")):
        (p, q), own = _ends(space, baseline), _uvw(space, baseline)
        with space.when((places[p, 3] * places[q, 3] < 1.0) & (abs(own[0]) + abs(own[1]) + abs(own[2]) > 0.0)):
            second_is_new = places[q, 3] < 1.0
            for k, length in enumerate(own):
                places[q, k] = second_is_new.select(places[p, k] - length, places[q, k])
                places[p, k] = second_is_new.select(places[p, k], places[q, k] + length)
            places[p, 3] = places[q, 3] = 1.0
    return places


def _fields(space: Space, places: Matrix) -> SingleRows:
    """(station x source, channel). The phases are found in double precision."""
    sources, channels, lanes = space.argument("sources"), space.argument("channels"), space.vector.width
    with space.code.at_entry():
        count = places.rows * sources
    fields, axes, grid = SingleRows(space, count, channels), Buffer(space, "axes"), Buffer(space, "waves")
    for station in space.code.loop(0, places.rows):
        for source in space.code.loop(0, sources):
            u, v, w = (places[station, k] * axes[9 * source + k] for k in range(3))
            for start, left in vectors(in_singles(space), channels):
                low, high = (phasor(grid.load(start + half, left - half)[0] * (u + v + w)) for half in (0, lanes))
                parts = (narrowed(one).joined(narrowed(other)) for one, other in zip(low, high, strict=True))
                fields[station * sources + source, start] = Complex(*parts)
    return fields
