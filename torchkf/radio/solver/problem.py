"""A calibration problem: the equation, its state, and the evaluation of data at a state."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory
from torchkf.filters.compiled.eligibility import are_plain
from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.frame import Frame
from torchkf.radio.jones.screen import TecScreen
from torchkf.radio.jones.term import JonesTerm
from torchkf.radio.solver.bases import Basis, find_bases, mask_of
from torchkf.radio.solver.evidence.chunked import ChunkedEngine
from torchkf.radio.solver.evidence.closed_form import ClosedFormEngine
from torchkf.radio.solver.evidence.columns import ColumnEngine, DiagonalEngine
from torchkf.radio.solver.evidence.compiled import CompiledEngine, has_kernel
from torchkf.radio.solver.evidence.engine import Engine, Spectra
from torchkf.radio.solver.evidence.exponents import independent_blocks, is_exponent
from torchkf.radio.solver.evidence.noise import NoiseSampler
from torchkf.radio.solver.evidence.snapshot import Reducer, Snapshot
from torchkf.radio.solver.evidence.sums import Sums
from torchkf.radio.solver.ranks import Ranks
from torchkf.radio.solver.terms import Scale, Wrap, natural_units
from torchkf.radio.state import StateLayout
from torchkf.visibilities.data import Observation, Visibilities
from torchkf.visibilities.sky.model import SkyModel

SEARCH_CHANNELS = 512


class Steering(NamedTuple):
    """The ``gain`` (n, n) from a step's Re(G^H W r) to its correction, if the ``trusted`` stations are as before."""

    gain: Tensor
    trusted: Tensor


class CalibrationProblem:
    """What is solved for, and from what.

    The data stay on the observation's device. The tracker, which branches on values, works on the host: its
    ``layout``, ``bases`` and ``blocks`` are there, and `evaluate` is its way to the data.

    Attributes:
        equation: the caller's terms, and an overall scale if they have none.
        solved: the layout of the equation's quantities.
        layout: the tracker's: the same, followed by each station's ``wrap`` where whole turns are in doubt.
        bases: how the phases and amplitudes follow the values of ``layout``.
        blocks: the indices of parts of that state which no data tie together, if it is large enough to be split.
        solved_blocks: those of the solved state.
        channels, band: the number of channels of all processes, and the frequencies on which fringes are searched.
        snapshot_bytes: about the size of a step's snapshots on all processes together.
        compiled, compiled_on_host: whether kernels are used, where there are any, on the data and by the tracker.
        steers: whether `evaluate` takes a `Steering`, which spares a device the wait for a second linearisation.
        tick: the usual time between steps, seconds.
    """

    def __init__(
        self,
        observation: Observation,
        sky: SkyModel | None,
        terms: Sequence[JonesTerm],
        *,
        directions: str = "auto",
        compiled: bool = True,
        band: Tensor | None = None,
        ranks: Ranks | None = None,
        units: Mapping[str, float] | None = None,
    ) -> None:
        self.observation, self.ranks = observation, ranks or Ranks()
        _check(observation, terms, self.ranks)
        whole = (observation.frequencies if band is None else band).to(observation.frequencies)
        self.channels, self.band = len(whole), _binned(whole.unique())
        self.compiled = compiled and are_plain([observation.frequencies], torch.float64)
        self.device, self.compiled_on_host = whole.device, compiled and are_plain([whole.cpu()], torch.float64)
        terms = [term.bound(observation, whole, sky) for term in terms]
        self.equation = MeasurementEquation(
            observation, sky, terms, directions=directions, compiled=compiled, dtype=torch.complex64
        )
        if not any(term.frees_scale(self.equation.directions) for term in terms):
            self.equation.terms.append(Scale())  # type: ignore[attr-defined]
        chain = list(self.equation.terms)
        self._check_memory(chain)
        units = dict(units or natural_units(self.equation, chain, self.band))
        self.bases = find_bases(self.equation, chain, units, self.band)
        if self.bases.slopes and not self.bases.offsets and any(x.quantity.per != "array" for x in self.bases.slopes):
            chain.append(Wrap())
            self.bases.offsets.extend(find_bases(self.equation, chain[-1:], units, self.band).offsets)
        stations, patches, windows = self.equation.sizes
        self.solved, self.layout = (
            StateLayout(
                [part for term in own for part in term.quantities], stations, patches, units, self.band, windows
            )
            for own in (self.equation.terms, chain)
        )
        self.snapshot_bytes = 8 * len(observation.antenna1) * self.channels * (4 + len(self.equation.directions))
        self._shared = int(self.solved.station.lt(0).sum())
        outline = [self.channels, float(whole.sum()), len(observation.antenna1), self.layout.size]
        self.ranks.check_same(whole.new_tensor(outline), "channels, baselines or terms")
        self.reducer = Reducer(self.equation, divided=all(map(is_exponent, chain)), compiled=self.compiled)
        kind = CompiledEngine if self.compiled and has_kernel(chain) else _plain_kind(chain)
        self.engine: Engine = kind(chain, self.layout, self.reducer, self.band)
        blocks = independent_blocks(chain, self.layout, observation, self.engine.hands)
        self.solved_blocks = blocks and [index[index < self.solved.size] for index in blocks]
        self.layout, self.blocks = self.layout.to(torch.device("cpu")), blocks and [index.cpu() for index in blocks]
        self.steers = self.device.type != "cpu" and self.ranks.size == 1
        self.tick = usual_step(observation.times, observation.interval)

    def _check_memory(self, chain: Sequence[JonesTerm]) -> None:
        baselines, channels, correlations = self.observation.shape
        sizes = self.equation.sizes
        states = sum(torch.Size(part.shape(*sizes)).numel() for term in chain for part in term.quantities)
        step = baselines * channels * (60 * correlations + 24 * len(self.equation.directions))
        check_memory(
            step + 16 * 8 * (1.5 * states) ** 2,
            f"calibrating {states:,} parameters in {len(self.equation.directions):,} direction(s)",
            "group the sky model into fewer patches, average in frequency, or share the sub-bands out with torchrun",
        )

    def find_units(self, step: Visibilities) -> bool:
        """Take the scale of the data and of the weights from this step. False if it has nothing usable."""
        sums = self.ranks.add(self.reducer.size_sums(step))
        if sums[0] > 0:
            self.reducer.set_units(sums, free_scale=self._scale_holder is not None)
        return bool(sums[0] > 0)

    @property
    def _scale_holder(self) -> Basis | None:
        return min(self.bases.amplitudes, key=lambda basis: basis.quantity.per == "patch", default=None)

    def parameters(self, stations: np.ndarray) -> float:
        """About how many numbers are determined by the data of the stations that this mask (station,) picks."""
        return self._shared + (self.solved.size - self._shared) / self.solved.stations * np.count_nonzero(stations)

    def offset(self) -> Tensor:
        """(n,) of the solved state: what to add to it to undo the data's normalisation."""
        offset = torch.zeros_like(self.solved.unit)
        if (basis := self._scale_holder) is not None:
            name = basis.quantity.name
            offset[self.solved.slices[name]] = math.log(self.reducer.scale) / (
                2 * float(basis.slope[0]) * self.solved.units[name]
            )
        return offset

    def evaluate(
        self,
        snapshots: Sequence[Snapshot],
        state: Tensor,
        locked: Tensor,
        levels: Tensor,
        *,
        spectra: Spectra = None,
        sampler: NoiseSampler | None = None,
        moves: Tensor | None = None,
        steering: Steering | None = None,
    ) -> Sums:
        """`Engine.evaluate`, summed over these steps and over all processes. ``moves`` (step, n) add to the state.

        The arguments and the result are on the host, and a device is waited for once. With ``steering`` it first
        moves the state toward the fit of the one step, and the sums say where that led.
        """
        evaluate = partial(self.engine.evaluate, locked=locked, levels=levels, spectra=spectra, sampler=sampler)
        if self.device.type != "cpu":
            for snapshot in snapshots:
                self._send_geometry(snapshot.frame)
        if steering is not None:
            (snapshot,) = snapshots
            state = self._steered(snapshot, state, steering, levels)
            return replace(evaluate(snapshot, state), state=state).on_host()
        states = [state] if moves is None else (state + moves).unbind()
        sent = states if state.device == self.device else [x.to(self.device, non_blocking=True) for x in states]
        each = map(evaluate, snapshots, itertools.cycle(sent))
        return reduce(add, each).over(self.ranks).on_host()

    def _steered(self, snapshot: Snapshot, state: Tensor, steering: Steering, levels: Tensor) -> Tensor:
        engine, gain = self.engine, steering.gain
        assert isinstance(engine, ChunkedEngine)
        if engine.rounds == 1:  # an error of phase looks like a loss of amplitude, and no second round would mend that
            gain = gain * ~mask_of(self.bases.amplitudes, self.layout)[:, None]
        return engine.steered(snapshot, state, gain, steering.trusted, levels)

    def _send_geometry(self, frame: Frame) -> None:
        """A screen's basis is a hundred operations on a few numbers, so the host finds it for the device."""
        for term in self.equation.terms:
            if type(term) is TecScreen:
                frame.remember(term, partial(self._basis, term, frame.time))

    def _basis(self, screen: TecScreen, time: float) -> Tensor:
        return screen.basis(replace(self._host_frame, time=time, _known={})).to(self.device, non_blocking=True)

    @cached_property
    def _host_frame(self) -> Frame:
        host = torch.device("cpu")
        return Frame(
            self.observation.to(host), self.equation.directions.to(host), 0.0, self.layout.unit.new_zeros(0, 3)
        )


def usual_step(times: Tensor, interval: float) -> float:
    """The usual time between steps, seconds."""
    return max(float(times.diff().median()) if len(times) > 1 else 0.0, interval) or 1.0


def plain_engine(equation: MeasurementEquation, layout: StateLayout, band: Tensor, dtype: torch.dtype) -> Engine:
    """The twin of a problem's engine that autograd can follow, on the tracker's ``layout``. It reads no values."""
    wrapped = len(layout.quantities) > len(equation.quantities)
    chain = [*equation.terms, *([Wrap()] if wrapped else [])]
    reducer = Reducer(equation, divided=all(map(is_exponent, chain)), compiled=False, dtype=dtype)
    return _plain_kind(chain)(chain, layout, reducer, band)


def _plain_kind(chain: Sequence[JonesTerm]) -> type[ClosedFormEngine | ColumnEngine]:
    if all(map(is_exponent, chain)):
        return ClosedFormEngine
    return ColumnEngine if any(term.kind == "full" for term in chain) else DiagonalEngine


def _check(observation: Observation, terms: Sequence[JonesTerm], ranks: Ranks) -> None:
    names, first, second = observation.correlations, observation.antenna1, observation.antenna2
    if len(set(observation.hands)) < len(names) or not any(row == column for row, column in observation.hands):
        raise InputError(
            f"calibration needs distinct correlations, one a parallel hand; the data have {', '.join(names)}"
        )
    if ranks.size > 1 and any(part.per == "window" for term in terms for part in term.quantities):
        raise InputError("gains for each window need no torchrun: calibrate each file by itself, or all in one process")
    if (
        first.shape != second.shape
        or not ((first >= 0) & (first < second) & (second < len(observation.stations))).all()
    ):
        raise InputError("each baseline needs 0 <= antenna1 < antenna2 < the number of stations")


def _binned(frequencies: Tensor) -> Tensor:
    """The frequencies, or if there are many the means of those in each of `SEARCH_CHANNELS` equal bins."""
    if len(frequencies) <= SEARCH_CHANNELS:
        return frequencies
    place = (frequencies - frequencies[0]) / (frequencies[-1] - frequencies[0]) * (SEARCH_CHANNELS - 1)
    _, member, counts = place.round().unique(return_inverse=True, return_counts=True)
    return frequencies.new_zeros(len(counts)).index_add(0, member, frequencies) / counts
