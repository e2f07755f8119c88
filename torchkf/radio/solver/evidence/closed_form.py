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

    def __init__(self, terms: Sequence[JonesTerm], layout: StateLayout, reducer: Reducer, band: Tensor) -> None:
        super().__init__(terms, layout, reducer, band)
        self.exponents = Exponents(terms, layout, reducer.equation.observation, self.hands)
        slopes, self.index = self.exponents.slopes, self.exponents.index
        self.same = (slopes.conj()[:, None] * slopes).real.flatten(0, 1).mT.contiguous()
        self.across = (slopes[:, None] * slopes).real.flatten(0, 1).mT.contiguous()
        # Re(conj(a) t) at the first station and Re(a t) at the second, for t as real and imaginary parts.
        both = torch.cat([slopes, slopes.conj()])
        self.projection = torch.view_as_real(both).flatten(1).mT.contiguous()

    def linearise(self, state: Tensor, frame: Frame) -> Tensor:
        return self.exponents.gains(state, frame.dtype).unflatten(-1, (-1, len(self.hands)))

    def predict(self, stations: Tensor, snapshot: Snapshot, rows: slice) -> Tensor:
        left, right = stations.index_select(0, self.first[rows]), stations.conj_physical()
        return left.mul_(right.index_select(0, self.second[rows]))[:, None]

    def accumulate(self, gram: Tensor, stations: Tensor, snapshot: Snapshot, rows: slice, fit: BaselineFit) -> None:
        p, q, used = self.first[rows], self.second[rows], fit.used[:, None]
        count, k = self.index.shape
        # Double precision from here on: clock and TEC differ by as little as 1e-7 of J in a narrow band.
        strength = fit.strength.flatten(1).double()
        same, across = (strength @ self.same) * used, (strength @ self.across) * used
        at_first, at_second = ((fit.cross.flatten(1).double() @ self.projection) * used).split(k, -1)
        blocks = gram.new_zeros(count, count, k * k)
        blocks[p, q] = blocks[q, p] = across
        blocks.diagonal().mT.index_add_(0, p, same).index_add_(0, q, same)
        vector = gram.new_zeros(count, k).index_add_(0, p, at_first).index_add_(0, q, at_second).flatten()
        matrix = blocks.view(count, count, k, k).transpose(1, 2).reshape(count * k, count * k)
        index = self.index.flatten()
        gram.index_add_(0, index, gram.new_zeros(len(index), len(gram)).index_add_(1, index, matrix))
        gram[-1].index_add_(0, index, vector)
        gram[:, -1].index_add_(0, index, vector)
