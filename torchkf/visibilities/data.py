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


@dataclass(frozen=True)
class Field:
    """A place on the sky that was observed: its number and name in the file, and its J2000 centre in radians."""

    number: int
    name: str
    phase_centre: tuple[float, float]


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
        windows: (channel,) the spectral window of each channel, counted from 0 by lowest frequency. Windows that
            overlap have their channels interleaved. None means a single window.
        fields: the fields that were read from files, if any. ``phase_centre`` is that of the first.

    Example:
        >>> from torchkf.radio import Scenario, simulate
        >>> observation = simulate(Scenario(stations=4, channels=3, steps=2)).observation
        >>> observation.shape, observation.correlations
        ((6, 3, 4), ('XX', 'XY', 'YX', 'YY'))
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
    windows: Tensor | None = None
    fields: tuple[Field, ...] = ()

    @property
    def channel_windows(self) -> Tensor:
        """(channel,) ``windows``, or zeros if that is None."""
        return torch.zeros_like(self.frequencies, dtype=torch.int64) if self.windows is None else self.windows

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
        names = ("positions", "antenna1", "antenna2", "frequencies", "channel_widths", "windows")
        return replace(self, **{name: array.to(device) for name in names if (array := getattr(self, name)) is not None})

    def for_field(self, index: int) -> "Observation":
        """A copy whose phase centre is that of ``fields[index]``."""
        return replace(self, phase_centre=self.fields[index].phase_centre) if self.fields or index else self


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
        field: index into ``Observation.fields``.
        scan: the scan's number in the file.
    """

    step: int
    time: float
    data: Tensor
    weight: Tensor
    uvw: Tensor
    model: Tensor | None = None
    field: int = 0
    scan: int = 0

    def to(self, device: torch.device | str) -> "Visibilities":
        """A copy on ``device``."""
        if self.model is None and device == self.data.device == self.weight.device == self.uvw.device:
            return replace(self)
        model = None if self.model is None else self.model.to(device)
        return replace(
            self, data=self.data.to(device), weight=self.weight.to(device), uvw=self.uvw.to(device), model=model
        )
