"""One pass over a step's data for scalar and diagonal Jones terms. The twin is the solver's `Engine.evaluate`.

An *element* is a channel and product. A baseline's elements stay in the first-level cache from the model to the sums.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchkf.kernels.codegen.buffers import Buffer
from torchkf.kernels.codegen.elementary import exp, log, phasor
from torchkf.kernels.codegen.space import Matrix, Space
from torchkf.kernels.codegen.values import Value
from torchkf.radio.kernels.singles import SingleRows, Singles, in_singles, narrowed, widened
from torchkf.radio.kernels.spectra import Complex, ComplexRows, RealRows, Totals, positive, vectors

SMALL_RESIDUAL = 1e-3
"""A w |r|^2 under this times w |m|^2 is no outlier, however quiet the other baselines are."""
UNLOCKED = 25.0
"""Nor is one under this times w |m|^2 on the baseline of a station that is still being searched for."""
LOG_FLOOR = 1e-14
_TALLIES, _RAW = 12, 4
_TOGETHER = 4  # moments that are summed at once, since one sum alone waits for each of its additions
_FACTORS = 8  # vectors whose product cannot overflow, and so share one logarithm


@dataclass(frozen=True)
class FitKernel:
    """With ``screen`` there is a "model" for each direction; without, the data have been divided by theirs.

    Reads the snapshot's "data", "weight", "model", "raw", "hand_noise" and "excused"; "first" and "second" (baseline,);
    and the stations' "limits" on w |r|^2, and whether they are "locked". With a screen it reads "jones" (station,
    direction, element). Without, a station's gain is the exponential of the "exponents" (j, element) times the
    elements of the "state" that its first columns name.

    The Jacobian's columns are the model times each of the "slopes" (slope, element), then those of the screen's
    "basis" (station, direction, coefficient) with its phase "dispersion" (element,), then the residual. "index"
    (baseline, column) places them in "gram". Without a screen the columns are never formed: see `moment_tables`.

    Fills "gram" and "tallies", which must be zero, and "spectra" (station, 1 or direction, 3, element) if they are
    given. With "current" it samples the noise, against the "previous" step if that is given.
    """

    screen: bool

    def __call__(self, space: Space) -> None:
        count = space.argument("elements")
        slopes = ComplexRows(space, space.argument("slope_columns"), count)
        for j in space.range(slopes.matrix.rows) if self.screen else ():
            for start, left in vectors(space, count):
                slopes[j, start] = Complex(*Buffer(space, "slopes").load(j * count + start, left, 2))
        weights = RealRows(space, space.argument("moments"), count)
        for moment in space.code.loop(0, weights.matrix.rows):
            for start, left in vectors(space, count):
                (weights[moment, start],) = Buffer(space, "weights").load(moment * count + start, left)
        with space.code.at_entry():
            ends = 2 * space.argument("stations")
        by_end = space.matrix(ends, weights.matrix.rows).set(0.0)
        gains = None if self.screen else _gains(space)
        for number in space.code.loop(0, space.argument("baselines")):
            baseline = _Baseline(space, number, gains)
            baseline.add_tallies(0, tallies := baseline.compare())
            with space.when(Buffer(space, "current", "float").present):
                baseline.add_tallies(_TALLIES // 2, baseline.sample_noise())
            with space.when(Buffer(space, "spectra").present):
                baseline.add_spectra()
            with space.when(baseline.locked[0] * baseline.locked[1] > 0.0):
                baseline.add_information(slopes) if self.screen else baseline.add_moments(weights, by_end, tallies[3])
        for station in () if self.screen else space.code.loop(0, space.argument("stations")):
            for end in range(2):
                _add_entries(space, end, by_end.row(2 * station + end), "own_index", station)
        _add_transpose(space)


def _gains(space: Space) -> SingleRows:
    """(station, element). The phases are found in double precision."""
    count, terms, lanes = space.argument("elements"), space.argument("terms"), space.vector.width
    exponents, gains = ComplexRows(space, terms, count, spare=1), SingleRows(space, space.argument("stations"), count)
    for j in space.range(terms):
        for start, left in vectors(space, count):
            exponents[j, start] = Complex(*Buffer(space, "exponents").load(j * count + start, left, 2))
    values, logarithm = space.matrix(1, terms), ComplexRows(space, 1, count, spare=1)
    for station in space.code.loop(0, space.argument("stations")):
        for j in space.range(terms):
            place = Buffer(space, "own_index", "i64")[station * space.argument("columns") + j]
            values[0, j] = Buffer(space, "state")[place]
        logarithm.matrix.set(values @ exponents.matrix)
        for start, _ in vectors(in_singles(space), count):
            low, high = (
                Complex(*phasor(z.imag * (1 / math.tau))) * exp(z.real.at_least(-700.0).at_most(700.0))
                for z in (logarithm[0, start], logarithm[0, start + lanes])
            )
            parts = (narrowed(one).joined(narrowed(other)) for one, other in zip(low, high, strict=True))
            gains[station, start] = Complex(*parts)
    return gains


def _add_transpose(space: Space) -> None:
    """In place, by bands whose columns share a line of the cache."""
    gram, size = Buffer(space, "gram"), space.argument("size")
    for band in space.code.loop(0, size, 8):
        for j in space.code.loop(band, size):
            for i in space.code.loop(band, (band + 8).at_most(j + 1)):
                gram[j * size + i] = gram[i * size + j] = gram[j * size + i] + gram[i * size + j]


def moment_tables(slopes: Tensor, ends: Sequence[int]) -> dict[str, Tensor]:
    """What `FitKernel` needs to find a baseline's information from a few sums over its elements.

    Each entry of the information is the sum of w |m|^2, or of a part of w r conj(m), times a product of the ``slopes``
    (column, element). Most products are zero or alike. The distinct ones are the rows of "weights" (moment, element),
    and "spans" (moment, 3) say which of the three they multiply, and over what elements. An entry is "factors"
    (entry,) times a moment; "targets" (entry, 3) are that moment and the entry's two columns.

    ``ends`` (column,) are 1 or 2 for a baseline's first or second station, and 0 for a shared value. The entries of the
    first alone, of the second alone and of both begin at "groups". A station's own are placed once, by "own_index"
    (station, column), from the sum of its baselines' moments.
    """
    values, count = slopes.numpy(force=True), len(slopes)
    support = torch.view_as_real(slopes).flatten(1).ne(0).double()
    pairs = (support @ support.mT).triu().nonzero().tolist()
    products = [(0, (values[a].conj() * values[b]).real, a, b) for a, b in pairs]
    products += [(part, (x.real, x.imag)[part - 1], a, count) for a, x in enumerate(values) for part in (1, 2)]
    owners = [*ends, 0]
    groups = [max(owners[a] | owners[b], 1) - 1 for *_, a, b in products]
    known: dict[tuple[int, bytes], int] = {}
    weights: list[np.ndarray] = []
    spans, targets, factors, counts = [], [], [], [0] * 4
    for group, (source, row, a, b) in sorted(zip(groups, products, strict=True), key=lambda pair: pair[0]):
        if len(used := row.nonzero()[0]):
            sign = float(np.sign(row[used[0]]))
            moment = known.setdefault((source, (row * sign + 0.0).tobytes()), len(known))
            if moment == len(weights):
                weights.append(row * sign)
                spans.append([source, used[0], used[-1] + 1])
            counts[group + 1] += 1
            targets.append([moment, a, b])
            factors.append(sign / (1 + (a == b)))
    spare = -len(weights) % _TOGETHER
    weights, spans = weights + [0 * weights[-1]] * spare, spans + spans[-1:] * spare
    tables = {"weights": weights, "spans": spans, "targets": targets, "factors": factors, "groups": np.cumsum(counts)}
    return {name: torch.from_numpy(np.array(table)) for name, table in tables.items()}


def _add_entries(space: Space, group: int, moments: Matrix, index: str, row: Value) -> None:
    gram, columns, size = Buffer(space, "gram"), Buffer(space, index, "i64"), space.argument("size")
    targets, groups, first = (
        Buffer(space, "targets", "i64"),
        Buffer(space, "groups", "i64"),
        row * space.argument("columns"),
    )
    for entry in space.code.loop(groups[group], groups[group + 1]):
        moment, a, b = (targets[3 * entry + k] for k in range(3))
        gram[columns[first + a] * size + columns[first + b]] += moments[0, moment] * Buffer(space, "factors")[entry]


class _Baseline:
    def __init__(self, space: Space, number: Value, gains: SingleRows | None) -> None:
        self.gains, screen = gains, gains is None
        self.space, self.number, self.screen, self.count = space, number, screen, space.argument("elements")
        self.ends = [Buffer(space, name, "i64")[number] for name in ("first", "second")]
        self.locked = [Buffer(space, "locked", "i8")[end].differs(0).select(1.0, 0.0) for end in self.ends]
        self.limit = Buffer(space, "limits")[self.ends[0]].at_least(Buffer(space, "limits")[self.ends[1]])
        self.least = (1.0 - self.locked[0] * self.locked[1]) * UNLOCKED + SMALL_RESIDUAL
        self.directions = space.argument("directions") if screen else 1
        # w |m|^2, then the two parts of w r conj(m). These and the rest are zero where the gate has closed.
        self.sums = RealRows(space, 3, self.count, spare=1)
        # With a screen, times the root of the weight:
        self.model, self.residual = ComplexRows(space, 1, self.count), ComplexRows(space, 1, self.count)
        self.parts = ComplexRows(space, self.directions, self.count) if screen else self.model
        # Without a screen the residuals are found in single precision, as the data are, and only the sums in double.
        self.lanes = space if screen else in_singles(space)

    def _floats(self, name: str) -> Buffer:
        return Buffer(self.space, name, "float") if self.screen else Singles(self.lanes, name)

    def _doubles(self, values: Value) -> list[Value]:
        width = self.space.vector.width
        return [values] if self.screen else [widened(values.part(start, width, width)) for start in (0, width)]

    def _load(self, name: str, row: Value, start: Value, left: Value) -> Complex:
        return Complex(*self._floats(name).load(row * self.count + start, left, 2))

    def _predict(self, start: Value, left: Value) -> Complex:
        if self.gains is not None:
            first, second = (self.gains[end, start] for end in self.ends)
            return first.times_conjugate(second)
        sums = [self.space.code.variable(self.space.vector, 0.0) for _ in range(2)]
        for d in self.space.range(self.directions):
            first, second = (self._load("jones", end * self.directions + d, start, left) for end in self.ends)
            part = first.times_conjugate(second) * self._load("model", self.number * self.directions + d, start, left)
            self.parts[d, start] = part
            for total, term in zip(sums, part, strict=True):
                total.set(total.get() + term)
        return Complex(*(total.get() for total in sums))

    def compare(self) -> list[Value]:
        """The first six tallies."""
        space, totals, lanes = self.space, Totals(self.lanes, 5), self.space.vector.width
        logarithms, product = Totals(space, 1), space.code.variable(space.vector, 1.0)
        for block in space.code.loop(0, self.count, _FACTORS * lanes):
            product.set(space.code.broadcast(1.0, space.vector))
            for start in space.code.loop(
                block, (block + _FACTORS * lanes).at_most(self.count), self.lanes.vector.width
            ):
                for factor in self._doubles(self._compare(start, self.count - start, totals)):
                    product.set(product.get() * factor)
            logarithms.add(log(product.get()))
        count, *rest = totals.values() if self.screen else map(widened, totals.values())
        return [count, *logarithms.values(), *rest]

    def _compare(self, start: Value, left: Value, totals: Totals) -> Value:
        """Add one vector to the other five, and give the factor of which its logarithms are wanted."""
        space, model, place = self.space, self._predict(start, left), self.number * self.count + start
        (weight,), excused = self._floats("weight").load(place, left), self._floats("excused")
        (wider,) = excused.load(place, excused.present.select(left, 0))
        residual, valid = self._load("data", self.number, start, left) - model, positive(weight)
        misfit, strength = (weight * residual.power().at_most(1e36)).at_most(1e36), weight * model.power()
        least, limit = (x if self.screen else narrowed(x) for x in (self.least, self.limit))
        kept = (misfit <= (strength * (wider + least)).at_least(limit)).select(valid, 0.0)
        cross, strength = residual.times_conjugate(model) * (weight * kept), strength * kept
        totals.add(valid, kept, misfit * kept, strength, cross.real)
        for row, values in enumerate([strength, *cross]):
            for half, part in enumerate(self._doubles(values)):
                self.sums[row, start + half * space.vector.width] = part
        if self.screen:
            root = (weight * kept).through("sqrt")
            self.model[0, start], self.residual[0, start] = model * root, residual * root
            for d in space.range(self.directions):
                self.parts[d, start] *= root
        return (weight > 0.0).select(misfit + LOG_FLOOR, 1.0)

    def add_tallies(self, first: int, values: list[Value]) -> None:
        tallies, raw = Buffer(self.space, "tallies"), Buffer(self.space, "raw")
        for end, other_locked in zip(self.ends, self.locked[::-1], strict=True):
            row = end * (_TALLIES + _RAW)
            for column, value in enumerate(values, first):
                tallies[row + column] += value * other_locked
            for column in () if first else range(_RAW):
                tallies[row + (_TALLIES + column)] += raw[self.number * _RAW + column]

    def sample_noise(self) -> list[Value]:
        """The other six: see the solver's `NoiseSampler`."""
        space, products = self.space, self.space.argument("products")
        white, totals = ComplexRows(space, 1, self.count, spare=3), Totals(space, 6)
        for start, left in vectors(space, self.count):
            strength = self.sums[0, start]
            white[0, start] = turned = Complex(self.sums[1, start], self.sums[2, start]) * (
                1.0 / strength.at_least(1e-30).through("sqrt")
            )
            Buffer(space, "current", "float").store(self.number * self.count + start, left, *turned)
        leading = (space.code.vector("i64", range(space.vector.width)) & 1).equals(0)
        merged, previous = Buffer(space, "hand_noise", "float"), Buffer(space, "previous", "float")
        for start, left in vectors(space, self.count):
            # A tensor that was left out is read with every lane masked.
            (given,) = merged.load(self.number * self.count + start, merged.present.select(left, 0))
            before = previous.load(self.number * self.count + start, previous.present.select(left, 0), 2)
            here, earlier = white[0, start], Complex(*before)
            hands = leading.select(_half_square(here, white[0, start + products - 1]), 0.0)
            hands = hands + (given <= self.limit).select(given, 0.0)
            squares = _half_square(here, white[0, start + space.argument("apart")]), hands, _half_square(here, earlier)
            totals.add(*(term for square in squares for term in (square, positive(square))))
        return totals.values()

    def add_spectra(self) -> None:
        space, spectra, groups = self.space, Buffer(self.space, "spectra"), self.space.argument("parts")
        for group in space.range(groups):
            for start, left in vectors(space, self.count):
                strength, cross = self.sums[0, start], Complex(self.sums[1, start], self.sums[2, start])
                cross = Complex(cross.real + strength, cross.imag)
                if self.screen:
                    model = self.model[0, start]
                    part = Complex(*map((groups > 1).select, self.parts[group, start], model))
                    strength, cross = part.power(), (self.residual[0, start] + model).times_conjugate(part)
                for end, other_locked, sign in zip(self.ends, self.locked[::-1], (1.0, -1.0), strict=True):
                    for k, term in enumerate([cross.real, cross.imag * sign, strength]):
                        place = ((end * groups + group) * 3 + k) * self.count + start
                        spectra.store(place, left, spectra.load(place, left)[0] + term * other_locked)

    def add_moments(self, weights: RealRows, by_end: Matrix, misfit: Value) -> None:
        space, size, moments = self.space, self.space.argument("size"), self.space.argument("moments")
        spans = Buffer(space, "spans", "i64")
        found = space.matrix(1, moments)
        for group in space.code.loop(0, moments, _TOGETHER):
            own = [group + k for k in range(_TOGETHER)]
            sources, firsts, lasts = ([spans[3 * moment + k] for moment in own] for k in range(3))
            first, last, totals = reduce(Value.at_most, firsts), reduce(Value.at_least, lasts), Totals(space, len(own))
            for start in space.code.loop(first & -space.vector.width, last, space.vector.width):
                totals.add(*(weights[a, start] * self.sums[b, start] for a, b in zip(own, sources, strict=True)))
            for moment, total in zip(own, totals.values(), strict=True):
                found[0, moment] = total
        for end, station in enumerate(self.ends):
            by_end.row(2 * station + end).apply(operator.add, by_end.row(2 * station + end), found)
        _add_entries(space, 2, found, "index", self.number)
        Buffer(space, "gram")[size * size - 1] += misfit * 0.5

    def add_information(self, slopes: ComplexRows) -> None:
        space, width, size = self.space, self.space.argument("columns"), self.space.argument("size")
        columns = ComplexRows(space, width, self.count)
        for start, _ in vectors(space, self.count):
            model = self.model[0, start]
            for j in space.range(slopes.matrix.rows):
                columns[j, start] = model * slopes[j, start]
            columns[width - 1, start] = self.residual[0, start]
        self._screen_columns(columns, slopes.matrix.rows)
        block, transposed = space.matrix(width, width), space.matrix(columns.matrix.columns, width)
        space.multiply(block, columns.matrix @ transposed.set_transposed(columns.matrix), upper=True)
        gram, index = Buffer(space, "gram"), Buffer(space, "index", "i64")
        for i in space.code.loop(0, width):
            row = index[self.number * width + i] * size
            block[i, i] = block[i, i] * 0.5
            for j in space.code.loop(i, width):
                gram[row + index[self.number * width + j]] += block[i, j]

    def _screen_columns(self, columns: ComplexRows, first: Value | int) -> None:
        """A screen's phase is linear in its values, so its columns are one small real matrix product."""
        space, coefficients = self.space, self.space.argument("screen_columns")
        for start, left in vectors(space, self.count):
            (slope,) = Buffer(space, "dispersion").load(start, left)
            for d in space.range(self.directions):
                part = self.parts[d, start]
                self.parts[d, start] = Complex(part.imag * -slope, part.real * slope)
        one, other = (
            Buffer(space, "basis").read(space.matrix(self.directions, coefficients), end) for end in self.ends
        )
        columns.matrix.row(first, coefficients).set(one.apply(lambda p, q: p - q, one, other).T @ self.parts.matrix)


def _half_square(one: Complex, other: Complex) -> Value:
    return (one - other).power() * positive(one.power() * other.power()) * 0.5
