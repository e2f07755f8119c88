"""An observation's description, and its visibilities one time step at a time."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

# Place of each correlation in the 2 x 2 coherency matrix: (hand of antenna 1, hand of antenna 2).
HANDS = {
    "XX": (0, 0), "XY": (0, 1), "YX": (1, 0), "YY": (1, 1),
    "RR": (0, 0), "RL": (0, 1), "LR": (1, 0), "LL": (1, 1),
    "I": (0, 0),
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Layout:
    """Station names, and their ITRF positions (station, 3) in metres, float64."""

    names: tuple[str, ...]
    positions: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class Observation:
    """What stays the same over an observation. Real tensors are float64.

    Attributes:
        stations: unique names of every listed station, with data or not.
        positions: (station, 3) ITRF, metres.
        antenna1, antenna2: (baseline,) station indices, with ``antenna1 < antenna2``, in lexical order.
        phase_centre: J2000 right ascension and declination, radians.
        frequencies: (channel,) Hz, ascending over all sub-bands.
        correlations: names from `HANDS`, in the order of the data's last axis.
        times: (step,) ascending mid-points, UTC seconds since MJD 0.
        interval: integration time of a step, seconds.
        channel_widths: (channel,) Hz, positive.
        telescope: the array's name, which may be empty.
    """

    stations: tuple[str, ...]
    positions: Tensor
    antenna1: Tensor
    antenna2: Tensor
    phase_centre: tuple[float, float]
    frequencies: Tensor
    correlations: tuple[str, ...]
    times: Tensor
    interval: float
    channel_widths: Tensor
    telescope: str = ""

    @property
    def circular(self) -> bool:
        """Whether the feeds are circular (R, L) and not linear (X, Y)."""
        return self.correlations[0][0] in "RL"

    @property
    def hands(self) -> tuple[tuple[int, int], ...]:
        """Row and column of each correlation in the 2 x 2 coherency matrix."""
        return tuple(HANDS[name] for name in self.correlations)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(baseline, channel, correlation) of one time step."""
        return len(self.antenna1), len(self.frequencies), len(self.correlations)

    def to(self, device: torch.device | str) -> "Observation":
        """A copy on ``device``. The times stay on the host, where the loop over steps reads them."""
        names = ("positions", "antenna1", "antenna2", "frequencies", "channel_widths")
        return replace(self, **{name: getattr(self, name).to(device) for name in names})


@dataclass(frozen=True, eq=False)
class Visibilities:
    """One time step, dense over the baselines, channels and correlations of its `Observation`.

    Attributes:
        step: index into ``Observation.times``.
        time: UTC seconds since MJD 0.
        data: (baseline, channel, correlation) complex; finite, and 0 where the weight is 0.
        weight: same shape, real; relative inverse variance, 0 for flagged or missing data.
        uvw: (baseline, 3) metres, float64, as stored; 0 for a baseline that has no row at this step.
        model: like ``data``, from a model column, if one was asked for.
    """

    step: int
    time: float
    data: Tensor
    weight: Tensor
    uvw: Tensor
    model: Tensor | None = None

    def to(self, device: torch.device | str) -> "Visibilities":
        """A copy on ``device``."""
        model = None if self.model is None else self.model.to(device)
        return Visibilities(
            self.step, self.time, self.data.to(device), self.weight.to(device), self.uvw.to(device), model
        )
