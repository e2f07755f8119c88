"""A step's data cleaned, scaled, divided by their model and merged. The twin is the solver's `Reducer`."""

from __future__ import annotations

from dataclasses import dataclass

from torchkf.kernels.codegen.buffers import Buffer
from torchkf.kernels.codegen.space import Space
from torchkf.kernels.codegen.values import Value
from torchkf.radio.kernels.singles import Singles, in_singles, narrowed, widened
from torchkf.radio.kernels.spectra import Complex, Totals, positive, vectors

LARGEST = 1e24
"""A w |y|^2 beyond this is no measurement, and would overflow the sums."""
FAINTEST = 1e-16
"""A w |model|^2 under this counts as no model, since single precision cannot divide by it."""

Datum = tuple[Complex, Value]


@dataclass(frozen=True)
class Reduction:
    """Of the ``stored`` correlations it takes the one or two ``columns``, whose models are at ``places`` of ``packed``.

    Reads "data", "weight", "model" and the two "factors" on data and weights. Writes "reduced", "reduced_weight",
    "raw" and, if it is given, "hand_noise". All are shaped as in the solver's `Snapshot`.
    """

    stored: int
    columns: tuple[int, ...]
    packed: int
    places: tuple[int, ...]
    merged: bool
    divided: bool

    def __call__(self, space: Space) -> None:
        space, channels = in_singles(space), space.argument("channels")
        # The weights' factor is applied as two roots, since it may lie beyond the range of single precision.
        factors = narrowed(Buffer(space, "factors")[0]), narrowed(Buffer(space, "factors")[1].through("sqrt"))
        for baseline in space.code.loop(0, space.argument("baselines")):
            raw = Totals(space, 4)
            for start, left in vectors(space, channels):
                place = baseline * channels + start
                hands, models = self._hands(space, place, left, factors), self._models(space, baseline, start, left)
                late = self.merged and self.packed == 1  # hands that share a model are divided by it once, merged
                if self.divided and not late:
                    hands = [_divided(hand, model) for hand, model in zip(hands, models, strict=True)]
                if self.merged and len(hands) == 2:
                    _write_hand_noise(Singles(space, "hand_noise"), place, left, *hands)
                    hands = [_merged(*hands)]
                if self.divided and late:
                    hands = [_divided(hands[0], models[0])]
                for (y, w), u in zip(hands, models, strict=False):
                    cross, power = (y.real, 1.0) if self.divided else (y.times_conjugate(u).real, u.power())
                    raw.add(positive(w), w * y.power().at_most(1e36), w * cross, w * power)
                Singles(space, "reduced").store(place, left, *(part for y, _ in hands for part in y))
                Singles(space, "reduced_weight").store(place, left, *(w for _, w in hands))
            for column, total in enumerate(raw.values()):
                Buffer(space, "raw")[4 * baseline + column] = widened(total)

    def _hands(self, space: Space, place: Value, left: Value, factors: tuple[Value, Value]) -> list[Datum]:
        data = Singles(space, "data").load(place, left, 2 * self.stored)
        weights = Singles(space, "weight").load(place, left, self.stored)
        hands = []
        for column in self.columns:
            y, w = Complex(*data[2 * column : 2 * column + 2]) * factors[0], weights[column] * factors[1] * factors[1]
            strength = w * y.power()
            usable = (strength > 0.0) & (strength < LARGEST)
            hands.append((y.where(usable), usable.select(w, 0.0)))
        return hands

    def _models(self, space: Space, baseline: Value, start: Value, left: Value) -> list[Complex]:
        """Each hand's, summed over the directions."""
        directions, channels = space.argument("directions"), space.argument("channels")
        sums = [space.code.variable(space.vector, 0.0) for _ in range(2 * self.packed)]
        for direction in space.range(directions):
            place = (baseline * directions + direction) * channels + start
            for total, part in zip(sums, Singles(space, "model").load(place, left, len(sums)), strict=True):
                total.set(total.get() + part)
        models = [Complex(sums[2 * place].get(), sums[2 * place + 1].get()) for place in self.places]
        return [model.where(model.power() < float("inf")) for model in models]


def _reciprocal(values: Value) -> Value:
    return 1.0 / values.at_least(1e-30)


def _divided(hand: Datum, model: Complex) -> Datum:
    power = model.power()
    weight = hand[1] * power
    usable = weight > FAINTEST
    return (hand[0].times_conjugate(model) * _reciprocal(power)).where(usable), usable.select(weight, 0.0)


def _merged(first: Datum, second: Datum) -> Datum:
    total = first[1] + second[1]
    return first[0] + (second[0] - first[0]) * (second[1] * _reciprocal(total)), total


def _write_hand_noise(target: Buffer, place: Value, left: Value, first: Datum, second: Datum) -> None:
    with target.space.when(target.present):
        weight = first[1] * _reciprocal(first[1] + second[1]) * second[1]
        target.store(place, left, (first[0] - second[0]).power() * weight)
