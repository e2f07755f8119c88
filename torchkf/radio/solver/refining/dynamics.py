"""The second pass's model of change: a random walk about a drift that is itself a random walk."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchkf._support.errors import InputError
from torchkf.models.processes import LocalTrend
from torchkf.radio.jones.term import Quantity
from torchkf.radio.state import StateLayout
from torchkf.radio.turbulence import turbulence_modes

FIRST_RATE_VARIANCE = 9.0  # (natural units a step)^2
_FIRST_LEVEL = 0.03**2  # natural units^2 a step: where a learnable noise starts unless told
_FIRST_RATE = 1e-3  # of the level, in a step
_CLOSEST = 1e-5  # the least variance of a mode, which is that of stations a metre apart


def drifts(quantity: Quantity) -> bool:
    """Whether it gets a rate. Amplitudes have no steady trend, and per-patch values are too many to double."""
    return not quantity.logarithmic and quantity.per != "patch" and not quantity.constant


class ProcessNoise(NamedTuple):
    """The covariances (..., k, k) that the values and their rates gain in a second, in the quantities' own units."""

    level: Tensor
    rate: Tensor


def drifting_places(layout: StateLayout, *, trends: bool) -> list[int]:
    """The elements of the state that get a rate."""
    parts = [part for name, part in layout.slices.items() if trends and drifts(layout.quantities[name])]
    return [place for part in parts for place in range(part.start, part.stop)]


def local_trend(level: Tensor, rate: Tensor, drifting: Sequence[int]) -> LocalTrend:
    """k values that gain ``level`` (..., k, k), then the rates of those at ``drifting``, which gain ``rate``."""
    k, r = level.shape[-1], len(drifting)
    return LocalTrend(pad(level, (0, r, 0, r)) + pad(rate, (k, 0, k, 0)), drifting, range(k, k + r))


class StationModes(NamedTuple):
    """`turbulence_modes` of some stations: ``patterns`` (station, mode), and their ``log_variance`` (mode,)."""

    patterns: Tensor
    log_variance: Tensor

    @classmethod
    def of(cls, positions: Tensor, among: Tensor) -> "StationModes":
        """The patterns are zero at the stations that the mask ``among`` leaves out."""
        patterns, power = turbulence_modes(positions[among])
        strength, whole = power.clamp_min(_CLOSEST).log(), patterns.new_zeros(len(positions), len(power))
        return cls(whole.index_copy(0, among.nonzero()[:, 0], patterns), strength)

    def covariance(self, variances: Tensor, reference: int) -> Tensor:
        """(station, station) of the values less the reference's, for ``variances`` (mode,)."""
        relative = self.patterns - self.patterns[reference]
        return relative * variances @ relative.mT


class Dynamics(nn.Module):
    """The process noises that are given or learned, where the others are fitted to each sequence.

    All stations share a quantity's noise. For a ``spatial`` quantity the noise of each of the array's modes is that
    times a power of the mode's variance in turbulence. The powers start at 0, which leaves the stations independent.

    Attributes:
        log_level, log_rate: by quantity, the logarithms of the variances that a value and its rate gain in a second.
        log_slope: by ``spatial`` quantity, the two powers.
    """

    patterns: Tensor
    strength: Tensor

    def __init__(
        self,
        layout: StateLayout,
        modes: StationModes,
        tick: float,
        given: Mapping[str, float | tuple[float, float]],
        *,
        learnable: bool,
        trends: bool,
    ) -> None:
        super().__init__()
        varying = [name for name, quantity in layout.quantities.items() if not quantity.constant]
        if unknown := set(given) - set(varying):
            raise InputError(f"process_noise names '{min(unknown)}'; the quantities that vary are {', '.join(varying)}")
        self.log_level, self.log_rate, self.log_slope = nn.ParameterDict(), nn.ParameterDict(), nn.ParameterDict()
        self.register_buffer("patterns", modes.patterns, persistent=False)
        self.register_buffer("strength", modes.log_variance - modes.log_variance.mean(), persistent=False)
        self.fixed: dict[str, tuple[float, float]] = {}
        for name in varying if learnable else given:
            quantity, start = layout.quantities[name], given.get(name, _FIRST_LEVEL * layout.units[name] ** 2 / tick)
            pair = start if isinstance(start, tuple | list) else (start, learnable * _FIRST_RATE * start / tick**2)
            level, rate = map(float, pair)
            if not all(0 <= variance < math.inf and (variance > 0 or not learnable) for variance in (level, rate)):
                raise InputError(f"the process noise of {name} must be {'positive' if learnable else 'zero or more'}")
            if not learnable:
                self.fixed[name] = level, rate
                continue
            self.log_level[name] = nn.Parameter(layout.unit.new_tensor(math.log(level)))
            if trends and drifts(quantity):
                self.log_rate[name] = nn.Parameter(layout.unit.new_tensor(math.log(rate)))
            if quantity.spatial:
                self.log_slope[name] = nn.Parameter(layout.unit.new_zeros(1 + (name in self.log_rate)))
        self.complete = learnable or len(given) == len(varying)

    def variances(self) -> dict[str, tuple[Tensor, Tensor]]:
        """By quantity, what a value and its rate gain in a second."""
        zero = self.strength.new_zeros((), dtype=torch.float64)
        found = {name: (zero + level, zero + rate) for name, (level, rate) in self.fixed.items()}
        for name, level in self.log_level.items():
            found[name] = level.double().exp(), self.log_rate[name].double().exp() if name in self.log_rate else zero
        return found

    def forward(self, layout: StateLayout, reference: int, fitted: ProcessNoise) -> ProcessNoise:
        """``fitted``, with these quantities' blocks replaced."""
        result = list(fitted)
        for name, pair in self.variances().items():
            part = layout.slices[name]
            around = (part.start, layout.size - part.stop) * 2
            for which, variance in enumerate(pair):
                block = variance * self._shape(layout, name, which, reference)
                result[which] = result[which] * pad(torch.zeros_like(block), around, value=1.0) + pad(block, around)
        return ProcessNoise(*result)

    def _shape(self, layout: StateLayout, name: str, which: int, reference: int) -> Tensor:
        quantity, count = layout.quantities[name], layout.index[name].numel()
        if not quantity.relative or quantity.per == "array":
            return torch.diag(layout.unit.new_ones(count))
        slope = self.log_slope[name][which % len(self.log_slope[name])].double() if name in self.log_slope else 0.0
        modes = StationModes(self.patterns.double(), self.strength.double())
        between = modes.covariance((slope * modes.log_variance).exp(), reference)
        return torch.kron(between, torch.diag(layout.unit.new_ones(count // layout.stations)))
