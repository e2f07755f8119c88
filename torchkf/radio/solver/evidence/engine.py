"""What every way of passing over a step's data has in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Literal

import torch
from torch import Tensor

from torchkf.radio.jones.algebra import to_correlations
from torchkf.radio.jones.term import JonesTerm, chain
from torchkf.radio.solver.evidence.noise import NoiseSampler
from torchkf.radio.solver.evidence.snapshot import Reducer, Snapshot
from torchkf.radio.solver.evidence.sums import Sums
from torchkf.radio.state import StateLayout

CHUNK_ELEMENTS = 1 << 18

Spectra = Literal["by group", "by direction"] | None


class Engine(ABC):
    """Evaluates `Sums` for a chain of terms.

    Attributes:
        patches, windows, feeds: the numbers of those that have phases of their own. Their product is the number
            of groups in the spectra.
        hands: the place in the coherency matrix of each of a snapshot's products.
    """

    def __init__(self, terms: Sequence[JonesTerm], layout: StateLayout, reducer: Reducer, band: Tensor) -> None:
        self.terms, self.layout, self.reducer = terms, layout, reducer
        observation = reducer.equation.observation
        self.ends = torch.stack([observation.antenna1, observation.antenna2]).long()
        self.first, self.second = self.ends.unbind()
        self.band, self.places = len(band), torch.bucketize(observation.frequencies, (band[1:] + band[:-1]) / 2)
        self.feeds = 2 if any(quantity.axis == "pol" for quantity in layout.quantities.values()) else 1
        self.patches = layout.patches if any(part.per == "patch" for part in layout.quantities.values()) else 1
        self.windows = layout.windows if any(part.per == "window" for part in layout.quantities.values()) else 1
        self.hands = reducer.products

    @abstractmethod
    def evaluate(
        self,
        snapshot: Snapshot,
        state: Tensor,
        locked: Tensor,
        levels: Tensor,
        *,
        spectra: Spectra = None,
        sampler: NoiseSampler | None = None,
    ) -> Sums:
        """Sums at ``state`` (n,), without data whose w |r|^2 exceeds `GATE` times their stations' ``levels``."""

    def model(self, state: Tensor, snapshot: Snapshot, channels: slice = slice(None)) -> Tensor:
        """(..., baseline, channel, product) at ``state`` (..., n), like the snapshot's data."""
        equation, values, frame = self.reducer.equation, self.layout.unpack(state), snapshot.frame.band(channels)
        if snapshot.model is None:
            jones = equation.jones(values, frame).select(-3, 0)
            packed = jones.index_select(-3, self.first) * jones.conj_physical().index_select(-3, self.second)
        else:
            packed = equation.packed(values, frame, coherencies=snapshot.model[:, :, channels])
        if wraps := self.terms[len(equation.terms) :]:  # the tracker's own, which the equation does not have
            jones = chain(wraps, values, frame).select(-3, 0)
            packed = packed * (jones.index_select(-3, self.first) * jones.conj_physical().index_select(-3, self.second))
        return packed if self.reducer.merged else to_correlations(packed, self.hands)

    def residuals(self, points: Tensor, snapshot: Snapshot, root: Tensor, dtype: torch.dtype) -> Iterator[Tensor]:
        """Real and imaginary parts, in chunks (point, m), of ``root`` times the residuals at ``points`` (point, n)."""
        run = max(1, CHUNK_ELEMENTS // (len(points) * len(self.first)))
        for start in range(0, snapshot.data.shape[1], run):
            channels = slice(start, start + run)
            residuals = (snapshot.data[:, channels] - self.model(points, snapshot, channels)).mul_(root[:, channels])
            yield torch.view_as_real(residuals).flatten(1).to(dtype)

    def _new_spectra(self, snapshot: Snapshot, spectra: Spectra) -> Tensor | None:
        """Zeros (station, part of the model, 3, channel, product) in which to add up the spectra, if any."""
        parts = len(snapshot.frame.directions) if spectra == "by direction" else self.patches
        shape = self.layout.stations, parts, 3, *snapshot.data.shape[1:]
        return self.layout.unit.new_zeros(shape) if spectra else None

    def _grouped(self, spectra: Tensor | None) -> Tensor | None:
        """Those sums as `Sums.spectra`: by window and feed, and on the channels of the search."""
        if spectra is None:
            return None
        feeds = [[row == column == feed or self.feeds == 1 for row, column in self.hands] for feed in range(self.feeds)]
        own = torch.einsum("sdxfh,gh->sdgfx", spectra, spectra.new_tensor(feeds))
        places = self.places + self.band * self.reducer.equation.observation.channel_windows * (self.windows > 1)
        binned = own.new_zeros(*own.shape[:3], self.windows * self.band, 3).index_add_(3, places, own)
        return binned.unflatten(3, (self.windows, -1)).transpose(2, 3).flatten(1, 3)
