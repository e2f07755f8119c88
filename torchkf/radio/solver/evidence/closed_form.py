"""The information of gains, phases, clocks and TEC in closed form, with no Jacobian.

With log g_p = sum of a_j(nu) x_pj, the derivative of a visibility is a_j m at its first station and conj(a_j) m at its
second. So a baseline's whole block of J is one matrix product of w |m|^2 with the products of the slopes.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchkf.radio.frame import Frame
from torchkf.radio.jones.term import JonesTerm
from torchkf.radio.solver.evidence.chunked import ChunkedEngine
from torchkf.radio.solver.evidence.exponents import Exponents
from torchkf.radio.solver.evidence.fit import BaselineFit
from torchkf.radio.solver.evidence.snapshot import Reducer, Snapshot
from torchkf.radio.state import StateLayout


class ClosedFormEngine(ChunkedEngine):
    """For chains that are all `Exponents`, on data divided by their model."""

    rounds = 2

    def __init__(self, terms: Sequence[JonesTerm], layout: StateLayout, reducer: Reducer, band: Tensor) -> None:
        super().__init__(terms, layout, reducer, band)
        self.exponents = Exponents(terms, layout, reducer.equation.observation, self.hands)
        slopes, size = self.exponents.slopes, layout.size + 1
        # The blocks of the first station, of the second, and between the two.
        same, across = (slopes.conj()[:, None] * slopes).real / 2, (slopes[:, None] * slopes).real
        self.products = torch.cat([same, same, across]).flatten(0, 1).mT.contiguous()
        # Re(conj(a) t) at the first station and Re(a t) at the second, for t as real and imaginary parts.
        self.projection = torch.view_as_real(torch.cat([slopes, slopes.conj()])).flatten(1).mT.contiguous()
        p, q = self.exponents.index[self.first], self.exponents.index[self.second]
        blocks = [(row[:, :, None] * size + column[:, None]).flatten(1) for row, column in ((p, p), (q, q), (p, q))]
        self.places_in_state, self.rough_projection = torch.cat([p, q], -1), self.projection.float()
        self.places_in_gram = torch.cat([*blocks, layout.size * size + p, layout.size * size + q], -1)

    def linearise(self, state: Tensor, frame: Frame) -> Tensor:
        return self.exponents.gains(state, frame.dtype).unflatten(-1, (-1, len(self.hands)))

    def predict(self, stations: Tensor, snapshot: Snapshot, rows: slice) -> Tensor:
        left, right = self.at_ends(stations, rows)
        return (left * right.conj())[:, None]

    def pull(
        self, stations: Tensor, snapshot: Snapshot, rows: slice, parts: Tensor, model: Tensor, weighted: Tensor
    ) -> tuple[Tensor, Tensor]:
        cross = torch.view_as_real(weighted * model.conj()).flatten(1)
        return self.places_in_state[rows], cross @ self.rough_projection

    def accumulate(self, gram: Tensor, stations: Tensor, snapshot: Snapshot, rows: slice, fit: BaselineFit) -> None:
        # Double precision from here on: clock and TEC differ by as little as 1e-7 of J in a narrow band.
        parts = [fit.strength.flatten(1).double() @ self.products, fit.cross.flatten(1).double() @ self.projection]
        entries = torch.cat(parts, -1) * fit.gates.used[:, 0]
        gram.view(-1).index_add_(0, self.places_in_gram[rows].flatten(), entries.flatten())
