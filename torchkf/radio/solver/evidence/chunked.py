"""The pass over a step's data in plain torch, a run of baselines at a time."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchkf.radio.frame import Frame
from torchkf.radio.solver.evidence.engine import CHUNK_ELEMENTS, Engine, Spectra
from torchkf.radio.solver.evidence.fit import GATE, BaselineFit
from torchkf.radio.solver.evidence.noise import NoiseSampler
from torchkf.radio.solver.evidence.snapshot import Snapshot, by_baseline, power
from torchkf.radio.solver.evidence.sums import Sums, Tally

_DEVICE_ELEMENTS = 1 << 24  # a device has no cache to stay within, and pays for each launch


class ChunkedEngine(Engine):
    """A subclass supplies the model and its derivatives for a run of baselines."""

    width = 1  # working elements for each datum

    @abstractmethod
    def linearise(self, state: Tensor, frame: Frame) -> Any:
        """Whatever the other two methods need of the stations at this state."""

    @abstractmethod
    def predict(self, stations: Any, snapshot: Snapshot, rows: slice) -> Tensor:
        """The model (baseline, direction, channel, product)."""

    @abstractmethod
    def accumulate(self, gram: Tensor, stations: Any, snapshot: Snapshot, rows: slice, fit: BaselineFit) -> None:
        """Add these baselines' part of a matrix that with its transpose is `Sums.gram`, but for its last element."""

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
        size, summed = self.layout.size + 1, self._new_spectra(snapshot, spectra)
        half, table = state.new_zeros(size, size), state.new_zeros(self.layout.stations, len(Tally))
        stations, ends = self.linearise(state, snapshot.frame), self.ends
        elements = CHUNK_ELEMENTS if state.is_cpu else _DEVICE_ELEMENTS
        run = max(1, elements // (self.width * snapshot.data[0].numel()))
        limits, held = (GATE * levels).float()[ends].amax(0)[:, None, None], locked.float()[ends]
        for start in range(0, len(self.first), run):
            rows = slice(start, start + run)
            used = held[0, rows] * held[1, rows]
            fit = BaselineFit(self.predict(stations, snapshot, rows), snapshot, rows, limits[rows], used)
            self.accumulate(half, stations, snapshot, rows, fit)
            noise = [] if sampler is None else sampler.tallies(fit, snapshot, rows, limits[rows])
            tallies = by_baseline(*fit.tallies(), *noise)
            half[-1, -1].add_((tallies[:, Tally.MISFIT] * used).sum(), alpha=0.5)
            tallies = tallies.detach() if noise else pad(tallies.detach(), (0, Tally.SEEN - Tally.CHANNEL_NOISE))
            both = torch.cat([tallies * held[:, rows, None].flip(0), snapshot.raw[rows].expand(2, -1, -1)], -1)
            table.index_add_(0, ends[:, rows].flatten(), both.flatten(0, 1))
            if summed is not None:
                self._add_spectra(summed, fit, snapshot, rows, locked)
        return Sums(half + half.mT, table, self._grouped(summed))

    def _add_spectra(self, spectra: Tensor, fit: BaselineFit, snapshot: Snapshot, rows: slice, locked: Tensor) -> None:
        parts = fit.model[:, None] if spectra.shape[1] == 1 else fit.parts
        if self.patches > 1:
            parts = fit.parts.new_zeros(len(fit.parts), self.patches, *fit.parts.shape[2:])
            parts.index_add_(1, snapshot.frame.directions.patch, fit.parts)
        cross = snapshot.data[rows, None] * parts.conj()
        terms = (torch.stack([cross.real, cross.imag, power(parts)], 2) * fit.weight[:, None, None]).double()
        p, q = self.first[rows], self.second[rows]
        spectra.index_add_(0, p, terms * locked[q].view(-1, 1, 1, 1, 1))
        spectra.index_add_(0, q, terms * (locked[p].view(-1, 1, 1) * spectra.new_tensor([1, -1, 1]))[..., None, None])
