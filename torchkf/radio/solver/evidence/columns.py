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

from torchkf.radio.frame import Frame
from torchkf.radio.jones.algebra import multiply, sandwich, to_correlations
from torchkf.radio.jones.screen import ScreenTerm
from torchkf.radio.jones.station import ExponentialTerm
from torchkf.radio.jones.term import JonesTerm, Quantity, Values, chain
from torchkf.radio.solver.evidence.chunked import ChunkedEngine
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
        self.index = torch.cat([self._places(quantity, patch) for quantity in layout.quantities.values()], -1)
        self.index = torch.nn.functional.pad(self.index, (0, 1), value=layout.size)  # the residual
        self.width = max(len(patch), self.index.shape[-1])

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

    def columns(self, stations: Stations, snapshot: Snapshot, rows: slice, fit: BaselineFit) -> Iterator[Tensor]:
        """Runs (baseline, column, channel, product) of the Jacobian, in the order of ``index``."""
        for name, quantity in self.layout.quantities.items():
            for derivative in stations.derivatives[name]:
                at_first = self._between(derivative, stations.jones, snapshot, rows)
                yield from self._sides(
                    quantity, snapshot.frame, at_first, self._between(stations.jones, derivative, snapshot, rows)
                )

    def accumulate(self, gram: Tensor, stations: Stations, snapshot: Snapshot, rows: slice, fit: BaselineFit) -> None:
        columns = torch.cat([*self.columns(stations, snapshot, rows, fit), fit.residual[:, None]], 1)
        weight = (fit.weight * fit.used[:, None, None] / 2)[..., None].expand(-1, -1, -1, 2).flatten(1)
        # The products are in double precision so that J stays positive along directions that the data hardly see.
        real = torch.view_as_real(columns).flatten(2).double()
        blocks = (real * weight[:, None]) @ real.mT
        blocks[:, -1, -1] = 0
        index = self.index[rows]
        gram.view(-1).index_add_(0, (index[:, :, None] * len(gram) + index[:, None]).flatten(), blocks.flatten())

    def _sides(self, quantity: Quantity, frame: Frame, at_first: Tensor, at_second: Tensor) -> Sequence[Tensor]:
        """Columns from the derivatives (baseline, direction, channel, product) at a baseline's two ends."""
        sides = [at_first + at_second] if quantity.per == "array" else [at_first, at_second]
        sides = [side if quantity.per == "patch" or side.shape[1] == 1 else side.sum(1, keepdim=True) for side in sides]
        if quantity.per != "window":
            return sides
        inside = frame.windows == torch.arange(self.windows, device=at_first.device)[:, None]
        return [side * inside[..., None] for side in sides]


class DiagonalEngine(ColumnEngine):
    """For scalar and diagonal terms. These commute, so a column is the model times a logarithmic derivative."""

    def linearise(self, state: Tensor, frame: Frame) -> Stations:
        values, exact = self.layout.unpack(state), replace(frame, dtype=torch.complex128)
        factors, derivatives = [], dict[str, Tensor]()
        for term in self.terms:
            factors.append(term.packed(values, frame).to(self.reducer.dtype))
            if isinstance(term, ExponentialTerm):
                derivatives |= self._slopes(term, frame)
            elif not isinstance(term, ScreenTerm):
                reciprocal = torch.where(factors[-1] == 0, 0, 1 / factors[-1])
                for quantity in term.quantities:
                    change = self._differences(partial(term.packed, frame=exact), values, quantity.name)
                    derivatives[quantity.name] = self._products(change * reciprocal)
        return Stations(self._products(reduce(multiply, sorted(factors, key=Tensor.numel))), derivatives)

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
        left = stations.jones.index_select(0, self.first[rows])
        right = stations.jones.conj_physical().index_select(0, self.second[rows])
        parts = left.mul_(right) * self._products(snapshot.model[rows])
        return parts.expand(*parts.shape[:-1], len(self.hands))

    def columns(self, stations: Stations, snapshot: Snapshot, rows: slice, fit: BaselineFit) -> Iterator[Tensor]:
        p, q = self.first[rows], self.second[rows]
        for term in self.terms:
            if isinstance(term, ScreenTerm):
                yield self._screen_columns(term, snapshot.frame, rows, fit)
                continue
            model = fit.parts if term.direction_dependent else fit.model[:, None]
            for quantity in term.quantities:
                for slope in stations.derivatives[quantity.name]:
                    ends = (slope, slope) if len(slope) == 1 else (slope[p], slope[q])
                    yield from self._sides(quantity, snapshot.frame, model * ends[0], model * ends[1].conj())

    def _screen_columns(self, screen: ScreenTerm, frame: Frame, rows: slice, fit: BaselineFit) -> Tensor:
        """A screen's phase is linear in its values, so its columns are one small real matrix product a baseline."""
        basis = screen.basis(frame) * self.layout.units[screen.quantities[0].name]
        difference = (basis[self.first[rows]] - basis[self.second[rows]]).to(fit.weight.dtype).mT
        turned = fit.parts * (1j * screen.slope(frame.frequencies)).to(self.reducer.dtype)[:, None]
        columns = difference @ torch.view_as_real(turned.contiguous()).flatten(2)
        return torch.view_as_complex(columns.unflatten(-1, (*turned.shape[2:], 2)))
