"""The pass over a step's data that all measurement equations share: residuals, the gate and the tallies."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torchkf.radio.frame import Frame
from torchkf.radio.jones.algebra import to_correlations
from torchkf.radio.jones.term import JonesTerm, Values
from torchkf.radio.solver.evidence.noise import NoiseSampler
from torchkf.radio.solver.evidence.snapshot import Reducer, Snapshot, power
from torchkf.radio.solver.evidence.sums import Sums, Tally
from torchkf.radio.state import StateLayout

GATE = 14.0  # normal noise exceeds this many times its mean power once in a million
CHUNK_ELEMENTS = 1 << 18

Spectra = Literal["by group", "by direction"] | None


class Engine:
    """Evaluates `Sums`. A subclass supplies the model and its derivatives for a run of baselines.

    Attributes:
        feeds, patches: the numbers of feeds and of patches that have phases of their own. Their product is the
            number of groups in the spectra.
    """

    def __init__(self, terms: Sequence[JonesTerm], layout: StateLayout, reducer: Reducer, band: Tensor) -> None:
        self.terms, self.layout, self.reducer = terms, layout, reducer
        observation = reducer.equation.observation
        self.first, self.second = observation.antenna1, observation.antenna2
        self.band, self.places = len(band), torch.bucketize(observation.frequencies, (band[1:] + band[:-1]) / 2)
        self.feeds = 2 if any(quantity.axis == "pol" for quantity in layout.quantities.values()) else 1
        self.patches = layout.patches if any(part.per == "patch" for part in layout.quantities.values()) else 1
        self.hands = ((0, 0),) if reducer.merged else reducer.hands
        self.width = 1  # working elements for each datum

    def linearise(self, state: Tensor, frame: Frame) -> Any:
        """Whatever the other two methods need of the stations at this state."""
        raise NotImplementedError

    def predict(self, stations: Any, snapshot: Snapshot, rows: slice) -> Tensor:
        """The model (baseline, direction, channel, product)."""
        raise NotImplementedError

    def accumulate(self, gram: Tensor, stations: Any, snapshot: Snapshot, rows: slice, fit: "Fit") -> None:
        """Add these baselines' part of `Sums.gram`, apart from its last element."""
        raise NotImplementedError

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
        size, count = self.layout.size + 1, self.layout.stations
        groups = self.feeds * (len(snapshot.frame.directions) if spectra == "by direction" else self.patches)
        sums = Sums(
            state.new_zeros(size, size),
            state.new_zeros(count, len(Tally)),
            state.new_zeros(count, groups, self.band, 3) if spectra else None,
        )
        stations = self.linearise(state, snapshot.frame)
        run = max(1, CHUNK_ELEMENTS // (self.width * snapshot.data[0].numel()))
        for start in range(0, len(self.first), run):
            rows = slice(start, start + run)
            p, q = self.first[rows], self.second[rows]
            limit = (GATE * torch.maximum(levels[p], levels[q])).float()[:, None, None]
            fit = Fit(self.predict(stations, snapshot, rows), snapshot, rows, limit, locked[p] & locked[q])
            self.accumulate(sums.gram, stations, snapshot, rows, fit)
            tallies = fit.tallies(None if sampler is None else sampler.tallies(fit, snapshot, rows, limit))
            sums.gram[-1, -1] += tallies[:, Tally.MISFIT] @ fit.used.double()
            for own, other in ((p, q), (q, p)):
                sums.stations.index_add_(0, own, torch.cat([tallies * locked[other, None], snapshot.raw[rows]], -1))
            if sums.spectra is not None:
                self._add_spectra(sums.spectra, fit, snapshot, rows, locked)
        return sums

    def models(self, values: Values, snapshot: Snapshot) -> Iterator[tuple[slice, Tensor]]:
        """For many ``values`` (point, ...): runs of channels, and their models (point, baseline, channel, product)."""
        equation, points = self.reducer.equation, len(next(iter(values.values())))
        run = max(1, CHUNK_ELEMENTS // (points * len(self.first)))
        for start in range(0, snapshot.data.shape[1], run):
            channels = slice(start, start + run)
            frame = snapshot.frame.band(channels)
            if snapshot.model is None:
                jones = equation.jones(values, frame)[:, :, 0]
                packed = jones.index_select(1, self.first) * jones.conj_physical().index_select(1, self.second)
            else:
                packed = equation.packed(values, frame, coherencies=snapshot.model[:, :, channels])
            yield channels, packed if self.reducer.merged else to_correlations(packed, self.hands)

    def _add_spectra(self, spectra: Tensor, fit: "Fit", snapshot: Snapshot, rows: slice, locked: Tensor) -> None:
        parts = fit.model[:, None] if spectra.shape[1] == self.feeds else fit.parts
        if self.patches > 1:
            parts = fit.parts.new_zeros(len(fit.parts), self.patches, *fit.parts.shape[2:])
            parts.index_add_(1, snapshot.frame.directions.patch, fit.parts)
        cross = snapshot.data[rows, None] * parts.conj()
        terms = torch.stack([cross.real, cross.imag, power(parts)], -1) * fit.weight[:, None, ..., None]
        feeds = [[row == column == feed or self.feeds == 1 for row, column in self.hands] for feed in range(self.feeds)]
        terms = torch.einsum("bdfhx,gh->bdgfx", terms.double(), spectra.new_tensor(feeds)).flatten(1, 2)
        p, q = self.first[rows], self.second[rows]
        own = terms.new_zeros(len(spectra), *terms.shape[1:]).index_add_(0, p, terms * locked[q, None, None, None])
        own.index_add_(0, q, terms * (locked[p, None, None, None] * spectra.new_tensor([1, -1, 1])))
        spectra.index_add_(2, self.places, own)


def passes(misfit: Tensor, strength: Tensor, limit: Tensor) -> Tensor:
    """The gate on w |r|^2. A residual under 3 % of the model is no outlier, however quiet the other baselines are."""
    return misfit <= torch.maximum(limit, 1e-3 * strength)


class Fit:
    """A run of baselines against their model. Arrays are (baseline, channel, product).

    Attributes:
        parts: the model by direction, (baseline, direction, channel, product).
        weight: zero where the gate has closed.
        used: (baseline,) whether both stations are locked.
        strength, cross: w |m|^2 and w r conj(m).
    """

    def __init__(self, parts: Tensor, snapshot: Snapshot, rows: slice, limit: Tensor, used: Tensor) -> None:
        self.parts, self.used, self.given = parts, used, snapshot.weight[rows]
        self.model = parts[:, 0] if parts.shape[1] == 1 else parts.sum(1)
        self.residual = snapshot.data[rows] - self.model
        self.misfit = self.given * power(self.residual)
        strength = self.given * power(self.model)
        self.kept = self.given.sign() * passes(self.misfit, strength, limit)
        self.weight = self.given * self.kept
        self.strength = strength * self.kept
        self.cross = torch.view_as_real((self.residual * self.model.conj()).mul_(self.weight))

    def tallies(self, noise: Tensor | None) -> Tensor:
        """(baseline, the first columns of `Tally`)."""
        valid = self.given.sign()
        logarithm = (self.misfit + 1e-14).log() * valid
        columns = (valid, logarithm, self.kept, self.misfit * self.kept, self.strength, self.cross[..., 0])
        table = torch.stack([column.sum((1, 2)) for column in columns], -1)
        return torch.cat([table, table.new_zeros(len(table), 6) if noise is None else noise], -1).double()
