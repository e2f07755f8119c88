"""The pass over a step's data by a compiled kernel, for exponential terms and one screen."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchkf.kernels.codegen.buffers import launch
from torchkf.radio.frame import Frame
from torchkf.radio.jones.algebra import to_correlations
from torchkf.radio.jones.screen import ScreenTerm
from torchkf.radio.jones.term import JonesTerm
from torchkf.radio.kernels.fit import FitKernel, moment_tables
from torchkf.radio.kernels.points import ResidualKernel
from torchkf.radio.solver.evidence.engine import CHUNK_ELEMENTS, Engine, Spectra
from torchkf.radio.solver.evidence.exponents import Exponents, is_exponent
from torchkf.radio.solver.evidence.fit import GATE
from torchkf.radio.solver.evidence.noise import NoiseSampler, channels_apart
from torchkf.radio.solver.evidence.snapshot import Reducer, Snapshot
from torchkf.radio.solver.evidence.sums import Sums, Tally
from torchkf.radio.state import StateLayout


def has_kernel(terms: Sequence[JonesTerm]) -> bool:
    """Whether `CompiledEngine` can serve this chain."""
    others = [term for term in terms if not is_exponent(term)]
    return len(others) < 2 and all(isinstance(term, ScreenTerm) for term in others)


class CompiledEngine(Engine):
    """The twin of `ClosedFormEngine` and, with a screen, of `DiagonalEngine`."""

    def __init__(self, terms: Sequence[JonesTerm], layout: StateLayout, reducer: Reducer, band: Tensor) -> None:
        super().__init__(terms, layout, reducer, band)
        frequencies = reducer.equation.observation.frequencies
        self.exponents = Exponents(terms, layout, reducer.equation.observation, self.hands)
        self.screen = next((term for term in terms if isinstance(term, ScreenTerm)), None)
        self.name = name = self.screen.quantities[0].name if self.screen else ""
        slopes, index, shared = self.exponents.column_slopes(), self.exponents.index, self.exponents.shared
        common = torch.cat([layout.index.get(name, index[0, :0]), index.new_tensor([layout.size])])
        by_baseline, by_station = (
            torch.cat([self.exponents.column_places(p, q), common.expand(len(p), -1)], -1)
            for p, q in (self.ends, [torch.arange(layout.stations)] * 2)
        )
        dispersion = self.screen.slope(frequencies) * layout.units[name] if self.screen else 0 * frequencies
        self.kernel = FitKernel(screen=self.screen is not None)
        self.fixed = {"first": self.first, "second": self.second, "slopes": slopes, "index": by_baseline}
        self.fixed["dispersion"] = dispersion.repeat_interleave(len(self.hands))
        ends = [*(~shared).tolist(), *[2] * int((~shared).sum())]
        if self.screen is None:
            self.fixed |= moment_tables(slopes, ends) | {"own_index": by_station, "exponents": self.exponents.slopes}
        self.sizes = {
            "baselines": len(by_baseline),
            "stations": layout.stations,
            "directions": len(reducer.equation.directions),
            "elements": slopes.shape[1],
            "products": len(self.hands),
            "columns": by_baseline.shape[1],
            "slope_columns": len(slopes),
            "terms": len(self.exponents.slopes),
            "screen_columns": len(common) - 1,
            "size": layout.size + 1,
            "apart": channels_apart(len(frequencies)) * len(self.hands),
            "moments": len(self.fixed.get("spans", ())),
        }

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
        gram, table = (torch.from_numpy(np.zeros(x)) for x in ((size, size), (self.layout.stations, len(Tally))))
        launch(
            self.kernel,
            self.sizes | {"parts": 0 if summed is None else summed.shape[1]},
            **self.fixed,
            state=state.contiguous(),
            jones=self._jones(state, snapshot.frame),
            model=self._sky(snapshot),
            basis=self.screen.basis(snapshot.frame).contiguous() if self.screen else None,
            data=snapshot.data,
            weight=snapshot.weight,
            raw=snapshot.raw,
            hand_noise=snapshot.hand_noise,
            excused=snapshot.excused,
            limits=torch.from_numpy(np.multiply(levels.numpy(), GATE, dtype=float)),
            locked=locked.contiguous(),
            previous=sampler.previous if sampler else None,
            current=sampler.opened(snapshot) if sampler else None,
            gram=gram,
            tallies=table,
            spectra=summed,
        )
        return Sums(gram, table, self._grouped(summed))

    def residuals(self, points: Tensor, snapshot: Snapshot, root: Tensor, dtype: torch.dtype) -> Iterator[Tensor]:
        kernel = ResidualKernel(self.screen is not None, "float" if dtype == torch.float32 else "double")
        values, slopes, count = points.mT[self.exponents.index], self.exponents.slopes, self.sizes["elements"]
        sizes = self.sizes | {"points": len(points), "stations": len(values), "slope_count": len(slopes)}
        tec = self.screen.basis(snapshot.frame) @ points.mT[self.layout.slices[self.name]] if self.screen else None
        inputs = {"values": values.contiguous(), "slopes": slopes, "tec": tec, "root": root.float().contiguous()}
        inputs |= {"data": snapshot.data, "model": self._sky(snapshot)}
        run = max(1, CHUNK_ELEMENTS // (len(points) * len(self.first)))
        for start in range(0, count, run):
            stop = min(start + run, count)
            chunk = points.new_empty(len(points), (stop - start) * len(self.first) * 2, dtype=dtype)
            launch(kernel, sizes | {"start": start, "stop": stop}, residuals=chunk, **(self.fixed | inputs))
            yield chunk

    def _jones(self, state: Tensor, frame: Frame) -> Tensor | None:
        if self.screen is None:
            return None
        gains = self.exponents.gains(state)
        screen = self.screen({self.name: state[self.layout.slices[self.name]] * self.layout.units[self.name]}, frame)
        return (screen[..., None] * gains.view(len(gains), 1, -1, len(self.hands))).contiguous()

    def _sky(self, snapshot: Snapshot) -> Tensor | None:
        """(baseline, direction, element), unless the data have been divided by it."""
        model = snapshot.model
        return model if model is None or self.reducer.merged else to_correlations(model, self.hands)
