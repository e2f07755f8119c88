"""The pass over a step's data by a compiled kernel, for gains, phases, clocks, TEC and a screen."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchkf.kernels.codegen.buffers import launch
from torchkf.kernels.radio.fit import Fit
from torchkf.radio.jones.algebra import to_correlations
from torchkf.radio.jones.screen import TecScreen
from torchkf.radio.jones.station import tec_slope
from torchkf.radio.jones.term import JonesTerm
from torchkf.radio.solver.evidence.engine import Engine, Spectra
from torchkf.radio.solver.evidence.exponents import Exponents, is_exponent
from torchkf.radio.solver.evidence.fit import GATE
from torchkf.radio.solver.evidence.noise import NoiseSampler
from torchkf.radio.solver.evidence.snapshot import Reducer, Snapshot
from torchkf.radio.solver.evidence.sums import Sums, Tally
from torchkf.radio.state import StateLayout


def has_kernel(terms: Sequence[JonesTerm]) -> bool:
    """Whether `CompiledEngine` can serve this chain."""
    return all(is_exponent(term) or isinstance(term, TecScreen) for term in terms)


class CompiledEngine(Engine):
    """The twin of `ClosedFormEngine` and, with a screen, of `DiagonalEngine`."""

    def __init__(self, terms: Sequence[JonesTerm], layout: StateLayout, reducer: Reducer, band: Tensor) -> None:
        super().__init__(terms, layout, reducer, band)
        frequencies = reducer.equation.observation.frequencies
        self.exponents = Exponents(terms, layout, frequencies, self.hands)
        self.screen = next((term for term in terms if isinstance(term, TecScreen)), None)
        slopes, index, shared = self.exponents.slopes, self.exponents.index, self.exponents.shared
        slopes = torch.cat([slopes + slopes.conj() * shared[:, None], slopes[~shared].conj()])
        common = torch.cat([layout.index.get("screen", index[0, :0]), index.new_tensor([layout.size])])
        index = torch.cat([index[self.first], index[self.second][:, ~shared], common.expand(len(self.first), -1)], -1)
        dispersion = tec_slope(frequencies).repeat_interleave(len(self.hands)) * layout.units.get("screen", 0.0)
        self.kernel = Fit(screen=self.screen is not None)
        self.fixed = {"first": self.first, "second": self.second, "slopes": slopes, "index": index}
        self.fixed["dispersion"] = dispersion
        self.sizes = {
            "baselines": len(index),
            "directions": len(reducer.equation.directions),
            "elements": slopes.shape[1],
            "products": len(self.hands),
            "columns": index.shape[1],
            "slope_columns": len(slopes),
            "screen_columns": len(common) - 1,
            "size": layout.size + 1,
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
        size, heard = self.layout.size + 1, self._new_spectra(snapshot, spectra)
        half, table = state.new_zeros(size, size), state.new_zeros(self.layout.stations, len(Tally))
        launch(
            self.kernel,
            self.sizes | {"parts": 0 if heard is None else heard.shape[1]},
            **self.fixed,
            **self._model(state, snapshot),
            data=snapshot.data,
            weight=snapshot.weight,
            raw=snapshot.raw,
            hand_noise=snapshot.hand_noise,
            limits=GATE * levels.double(),
            locked=locked.contiguous(),
            previous=sampler.previous if sampler else None,
            current=sampler.opened(snapshot) if sampler else None,
            gram=half,
            tallies=table,
            spectra=heard,
        )
        return Sums(half + half.mT, table, self._grouped(heard))

    def _model(self, state: Tensor, snapshot: Snapshot) -> dict[str, Tensor]:
        gains, frame, model = self.exponents.gains(state), snapshot.frame, snapshot.model
        if self.screen is None:
            return {"jones": gains}
        assert model is not None
        values = {"screen": state[self.layout.slices["screen"]] * self.layout.units["screen"]}
        jones = self.screen(values, frame)[..., None] * gains.view(len(gains), 1, -1, len(self.hands))
        model = model if self.reducer.merged else to_correlations(model, self.hands)
        return {"jones": jones.contiguous(), "model": model, "basis": self.screen.basis(frame).contiguous()}
