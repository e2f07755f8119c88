"""The pass over a step's data in plain torch, a run of baselines at a time."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchkf.radio.frame import Frame
from torchkf.radio.solver.evidence.engine import CHUNK_ELEMENTS, Engine, Spectra
from torchkf.radio.solver.evidence.fit import GATE, BaselineFit, Gates, summed
from torchkf.radio.solver.evidence.noise import NoiseSampler
from torchkf.radio.solver.evidence.snapshot import Snapshot, by_baseline, power
from torchkf.radio.solver.evidence.sums import Sums, Tally

_DEVICE_ELEMENTS = 1 << 24  # a device has no cache to stay within, and pays for each launch


class ChunkedEngine(Engine):
    """A subclass supplies the model and its derivatives for a run of baselines."""

    width = 1  # working elements for each datum
    rounds = 1  # of `steered`

    @abstractmethod
    def linearise(self, state: Tensor, frame: Frame) -> Any:
        """Whatever the other two methods need of the stations at this state."""

    @abstractmethod
    def predict(self, stations: Any, snapshot: Snapshot, rows: slice) -> Tensor:
        """The model (baseline, direction, channel, product)."""

    @abstractmethod
    def accumulate(self, gram: Tensor, stations: Any, snapshot: Snapshot, rows: slice, fit: BaselineFit) -> None:
        """Add these baselines' part of a matrix that with its transpose is `Sums.gram`, but for its last element."""

    @abstractmethod
    def pull(
        self, stations: Any, snapshot: Snapshot, rows: slice, parts: Tensor, model: Tensor, weighted: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Places in the state (baseline, column), and there Re(G^H r) in single precision, for ``weighted`` r."""

    def at_ends(self, values: Tensor, rows: slice) -> tuple[Tensor, ...]:
        """The stations' ``values`` at the first and at the second ends of these baselines."""
        if not values.is_cpu:  # one launch, which on a CPU is the slower way
            return values[self.ends[:, rows]].unbind()
        return tuple(values.index_select(0, ends[rows]) for ends in self.ends)

    def _runs(self, snapshot: Snapshot) -> list[slice]:
        elements = CHUNK_ELEMENTS if snapshot.data.is_cpu else _DEVICE_ELEMENTS
        run = max(1, elements // (self.width * snapshot.data[0].numel()))
        return [slice(start, start + run) for start in range(0, len(self.first), run)]

    @cached_property
    def _host_ends(self) -> Tensor:
        return self.ends.cpu()

    def steered(self, snapshot: Snapshot, state: Tensor, gain: Tensor, trusted: Tensor, levels: Tensor) -> Tensor:
        """The state after `rounds` of Newton's method with a fixed ``gain`` (n, n), taken without a look at any value.

        Only baselines between ``trusted`` stations count, and there only residuals that their ``levels`` and the
        model's own size allow. All the arguments but the snapshot are on the host.
        """
        ends, size, runs, weights = self._host_ends, len(state), self._runs(snapshot), dict[int, Tensor]()
        scatter = torch.where(trusted, (GATE * levels).sqrt(), torch.nan).float()[ends].amax(0)
        scatter = scatter.to(self.ends.device, non_blocking=True)[:, None, None]
        table = torch.cat([gain, torch.stack([state, 0 * state])]).to(self.ends.device, non_blocking=True)
        gain, state, zeros = table[:size], table[size], table[size + 1]
        for _ in range(self.rounds):
            stations, pull = self.linearise(state, snapshot.frame), zeros
            for rows in runs:
                model = summed(parts := self.predict(stations, snapshot, rows))
                residual, weight = snapshot.data[rows] - model, snapshot.weight[rows]
                if rows.start not in weights:
                    weights[rows.start] = weight * (
                        residual.abs() <= model.abs().addcdiv_(scatter[rows], weight.sqrt())
                    )
                places, own = self.pull(stations, snapshot, rows, parts, model, residual * weights[rows.start])
                pull = pull.index_add(0, places.flatten(), own.flatten().double())
            state = state.addmv(gain, pull)
        return state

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
        size, found = self.layout.size + 1, self._new_spectra(snapshot, spectra)
        half, table = state.new_zeros(size, size), state.new_zeros(self.layout.stations, len(Tally))
        stations, ends = self.linearise(state, snapshot.frame), self.ends
        gates = Gates.of(ends if locked.device == ends.device else self._host_ends, locked, levels, ends.device)
        for rows in self._runs(snapshot):
            fit = BaselineFit(self.predict(stations, snapshot, rows), snapshot, rows, gates.during(rows))
            self.accumulate(half, stations, snapshot, rows, fit)
            noise = [] if sampler is None else sampler.tallies(fit, snapshot, rows)
            tallies = by_baseline(*fit.tallies(), *noise)
            half[-1:, -1].addmv_(tallies[None, :, Tally.MISFIT], fit.gates.used[:, 0, 0].double(), alpha=0.5)
            tallies = tallies.detach() if noise else pad(tallies.detach(), (0, Tally.SEEN - Tally.CHANNEL_NOISE))
            both = torch.cat([tallies * fit.gates.partner, snapshot.raw[rows].expand(2, -1, -1)], -1)
            table.index_add_(0, ends[:, rows].flatten(), both.flatten(0, 1))
            if found is not None:
                self._add_spectra(found, fit, snapshot, rows)
        return Sums(half + half.mT, table, self._grouped(found))

    def _add_spectra(self, spectra: Tensor, fit: BaselineFit, snapshot: Snapshot, rows: slice) -> None:
        parts = fit.model[:, None] if spectra.shape[1] == 1 else fit.parts
        if self.patches > 1:
            parts = fit.parts.new_zeros(len(fit.parts), self.patches, *fit.parts.shape[2:])
            parts.index_add_(1, snapshot.frame.directions.patch, fit.parts)
        cross = snapshot.data[rows, None] * parts.conj()
        terms = (torch.stack([cross.real, cross.imag, power(parts)], 2) * fit.weight[:, None, None]).double()
        of_first, of_second = fit.gates.partner[..., None, None, None]
        spectra.index_add_(0, self.first[rows], terms * of_first)
        spectra.index_add_(0, self.second[rows], terms * (of_second * spectra.new_tensor([1, -1, 1])[:, None, None]))
