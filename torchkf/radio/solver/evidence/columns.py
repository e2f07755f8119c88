"""The information of any chain, from each baseline's few non-zero columns of the Jacobian.

A baseline depends only on its two stations' values and on the shared ones. Its columns are made a run of baselines at
a time and reduced at once to small Gram matrices, so the M x N Jacobian never exists.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchkf.radio.frame import Frame
from torchkf.radio.jones.algebra import sandwich, to_correlations
from torchkf.radio.jones.screen import ScreenTerm
from torchkf.radio.jones.station import ExponentialTerm, exponential
from torchkf.radio.jones.term import JonesTerm, Quantity, Values, chain
from torchkf.radio.solver.evidence.chunked import ChunkedEngine
from torchkf.radio.solver.evidence.exponents import Exponents, is_exponent
from torchkf.radio.solver.evidence.fit import BaselineFit
from torchkf.radio.solver.evidence.snapshot import Reducer, Snapshot
from torchkf.radio.state import StateLayout

_NUDGE = 1e-5  # of a unit of the state: central differences in double precision are then good to 1e-10


class Stations(NamedTuple):
    """The chain (station, direction, channel, packed), and by quantity its derivatives along a new first axis."""

    jones: Tensor
    derivatives: dict[str, Tensor]


class ColumnEngine(ChunkedEngine):
    """For any chain, full 2 x 2 matrices included."""

    def __init__(self, terms: Sequence[JonesTerm], layout: StateLayout, reducer: Reducer, band: Tensor) -> None:
        super().__init__(terms, layout, reducer, band)
        patch = reducer.equation.directions.patch
        self.index = torch.cat(self._all_places(patch), -1)
        index = pad(self.index, (0, 1), value=layout.size)  # the residual
        self.width, self.places_in_gram = max(len(patch), index.shape[-1]), (index * (layout.size + 1), index)

    def _all_places(self, patch: Tensor) -> list[Tensor]:
        return [self._places(quantity, patch) for quantity in self.layout.quantities.values()]

    def _places(self, quantity: Quantity, patch: Tensor) -> Tensor:
        """(baseline, column): where in the state this quantity's columns belong."""
        index = self.layout.index[quantity.name]
        if quantity.per == "array":
            return index.expand(len(self.first), -1)
        index = index if quantity.labels else index[..., None]
        index = index[:, patch].mT if quantity.per == "patch" else index
        index = index.mT if quantity.per == "window" else index
        return torch.stack([index[self.first], index[self.second]], 2).flatten(1)

    def linearise(self, state: Tensor, frame: Frame) -> Stations:
        values, exact = self.layout.unpack(state), replace(frame, dtype=torch.complex128)
        whole = partial(chain, self.terms, frame=exact)
        derivatives = {name: self._differences(whole, values, name) for name in values}
        return Stations(whole(values).to(self.reducer.dtype), derivatives)

    def _differences(self, function: Callable[[Values], Tensor], values: Values, name: str) -> Tensor:
        """Derivatives by each component of a quantity, nudged at all stations and patches at once."""
        labels = self.layout.quantities[name].labels
        nudges = torch.eye(max(1, len(labels)), dtype=torch.float64, device=values[name].device) * (
            _NUDGE * self.layout.units[name]
        )
        sides = [
            function({**values, name: values[name] + nudge}) - function({**values, name: values[name] - nudge})
            for nudge in (nudges if labels else nudges[0])
        ]
        return (torch.stack(sides) / (2 * _NUDGE)).to(self.reducer.dtype)

    def predict(self, stations: Stations, snapshot: Snapshot, rows: slice) -> Tensor:
        return self._between(stations.jones, stations.jones, snapshot, rows)

    def _between(self, left: Tensor, right: Tensor, snapshot: Snapshot, rows: slice) -> Tensor:
        assert snapshot.model is not None
        packed = sandwich(left[self.first[rows]], snapshot.model[rows], right[self.second[rows]])
        return to_correlations(packed, self.hands)

    def columns(
        self, stations: Stations, snapshot: Snapshot, rows: slice, parts: Tensor, model: Tensor
    ) -> Iterator[Tensor]:
        """Runs (baseline, column, channel, product) of the Jacobian, in the order of ``index``."""
        for name, quantity in self.layout.quantities.items():
            for derivative in stations.derivatives[name]:
                at_first = self._between(derivative, stations.jones, snapshot, rows)
                yield from self._sides(
                    quantity, snapshot.frame, at_first, self._between(stations.jones, derivative, snapshot, rows)
                )

    def accumulate(self, gram: Tensor, stations: Stations, snapshot: Snapshot, rows: slice, fit: BaselineFit) -> None:
        columns = torch.cat([*self.columns(stations, snapshot, rows, fit.parts, fit.model), fit.residual[:, None]], 1)
        # The products are in double precision so that J stays positive along directions that the data hardly see.
        real, weight = torch.view_as_real(columns).double(), (fit.weight * fit.gates.used)[:, None, ..., None]
        blocks = (real * weight).flatten(2) @ real.flatten(2).mT
        blocks[:, -1, -1].zero_()
        row, column = self.places_in_gram
        gram.view(-1).index_add_(0, (row[rows, :, None] + column[rows, None]).flatten(), blocks.flatten(), alpha=0.5)

    def pull(
        self, stations: Stations, snapshot: Snapshot, rows: slice, parts: Tensor, model: Tensor, weighted: Tensor
    ) -> tuple[Tensor, Tensor]:
        columns = torch.view_as_real(torch.cat([*self.columns(stations, snapshot, rows, parts, model)], 1))
        return self.index[rows], columns.flatten(2) @ torch.view_as_real(weighted).flatten(1)[..., None]

    def _sides(self, quantity: Quantity, frame: Frame, at_first: Tensor, at_second: Tensor) -> Sequence[Tensor]:
        """Columns from the derivatives (baseline, direction, channel, product) at a baseline's two ends."""
        sides = [at_first + at_second] if quantity.per == "array" else [at_first, at_second]
        sides = [side if quantity.per == "patch" or side.shape[1] == 1 else side.sum(1, keepdim=True) for side in sides]
        if quantity.per != "window":
            return sides
        inside = frame.windows == torch.arange(self.windows, device=at_first.device)[:, None]
        return [side * inside[..., None] for side in sides]


class DiagonalEngine(ColumnEngine):
    """For scalar and diagonal terms. These commute, so a column is the model times a logarithmic derivative.

    The `Exponents` among them are taken together, and their columns come first.
    """

    def __init__(self, terms: Sequence[JonesTerm], layout: StateLayout, reducer: Reducer, band: Tensor) -> None:
        observation = reducer.equation.observation
        self.exponents = Exponents(terms, layout, observation, reducer.products)
        self.others = [term for term in terms if not is_exponent(term)]
        super().__init__(terms, layout, reducer, band)
        self.slopes = self.exponents.column_slopes().to(reducer.dtype).unflatten(-1, (-1, len(self.hands)))
        self.dispersions = {  # (channel, 1) the derivative of a screen's logarithm
            name: 1j * layout.units[name] * term.slope(observation.frequencies)[:, None]
            for term in self.others
            if isinstance(term, ScreenTerm)
            for name in [term.quantities[0].name]
        }
        self.rough_dispersions = {name: slope.to(reducer.dtype) for name, slope in self.dispersions.items()}

    def _all_places(self, patch: Tensor) -> list[Tensor]:
        others = [self._places(quantity, patch) for term in self.others for quantity in term.quantities]
        return [self.exponents.column_places(self.first, self.second), *others]

    def linearise(self, state: Tensor, frame: Frame) -> Stations:
        logarithm = self.exponents.logarithms(state).unflatten(-1, (1, -1, len(self.hands)))
        factors, derivatives = [], dict[str, Tensor]()
        for term in self.others:
            if isinstance(term, ScreenTerm):
                name = term.quantities[0].name
                seen = term.basis(frame) @ state[self.layout.slices[name]]
                logarithm = torch.addcmul(logarithm, seen[..., None, None], self.dispersions[name])
                continue
            values, exact = self.layout.unpack(state), replace(frame, dtype=torch.complex128)
            factors.append(term.packed(values, frame).to(self.reducer.dtype))
            if isinstance(term, ExponentialTerm):
                derivatives |= self._slopes(term, frame)
            else:
                reciprocal = torch.where(factors[-1] == 0, 0, 1 / factors[-1])
                for quantity in term.quantities:
                    change = self._differences(partial(term.packed, frame=exact), values, quantity.name)
                    derivatives[quantity.name] = self._products(change * reciprocal)
        jones = [exponential(logarithm).to(self.reducer.dtype), *map(self._products, factors)]
        return Stations(reduce(torch.mul, sorted(jones, key=Tensor.numel)), derivatives)

    def _products(self, packed: Tensor) -> Tensor:
        return packed if packed.shape[-1] == 1 else to_correlations(packed, self.hands)

    def _slopes(self, term: ExponentialTerm, frame: Frame) -> dict[str, Tensor]:
        derivatives = {}
        for quantity, slope in zip(term.quantities, term.slopes(frame.frequencies), strict=True):
            feeds = torch.eye(max(1, len(quantity.labels)), device=slope.device)[:, None, None, None]
            each = (slope * self.layout.units[quantity.name]).to(self.reducer.dtype)[:, None]
            derivatives[quantity.name] = self._products(feeds * each)
        return derivatives

    def predict(self, stations: Stations, snapshot: Snapshot, rows: slice) -> Tensor:
        assert snapshot.model is not None
        left, right = self.at_ends(stations.jones, rows)
        return left * right.conj() * self._products(snapshot.model[rows])

    def columns(
        self, stations: Stations, snapshot: Snapshot, rows: slice, parts: Tensor, model: Tensor
    ) -> Iterator[Tensor]:
        p, q = self.first[rows], self.second[rows]
        yield model[:, None] * self.slopes
        for term in self.others:
            if isinstance(term, ScreenTerm):
                yield self._screen_columns(term, snapshot.frame, rows, parts)
                continue
            own = parts if term.direction_dependent else model[:, None]
            for quantity in term.quantities:
                for slope in stations.derivatives[quantity.name]:
                    ends = (slope, slope) if len(slope) == 1 else (slope[p], slope[q])
                    yield from self._sides(quantity, snapshot.frame, own * ends[0], own * ends[1].conj())

    def _screen_columns(self, screen: ScreenTerm, frame: Frame, rows: slice, parts: Tensor) -> Tensor:
        """A screen's phase is linear in its values, so its columns are one small real matrix product a baseline."""

        def between() -> Tensor:
            return torch.sub(*self.at_ends(screen.basis(frame), rows)).to(parts.dtype.to_real()).mT

        whole = len(parts) == len(self.first)
        difference = frame.remember((screen, parts.dtype), between) if whole else between()
        turned = parts * self.rough_dispersions[screen.quantities[0].name]
        columns = difference @ torch.view_as_real(turned.contiguous()).flatten(2)
        return torch.view_as_complex(columns.unflatten(-1, (*turned.shape[2:], 2)))
