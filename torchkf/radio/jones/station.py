"""Terms whose logarithm is linear in a station's own values: gain, phase, clock and TEC. Signs are the H5parm's."""

import math

import torch
from torch import Tensor

from torchkf.radio.frame import Frame
from torchkf.radio.jones.term import JonesTerm, Quantity, Values

TEC_PHASE = -8.44797245e9  # rad Hz / TECU

FEEDS = ("first", "second")


def clock_slope(frequencies: Tensor) -> Tensor:
    """Radians a second of clock offset, (channel,)."""
    return 2 * math.pi * frequencies


def tec_slope(frequencies: Tensor) -> Tensor:
    """Radians a TECU, (channel,)."""
    return TEC_PHASE / frequencies


def exponential(logarithm: Tensor) -> Tensor:
    """The complex exponential by real functions, which are vectorised where the complex one is not."""
    size = logarithm.real.exp()
    return torch.complex(size * logarithm.imag.cos(), size * logarithm.imag.sin())


class ExponentialTerm(JonesTerm):
    """exp(sum of slope(frequency) x value). The solver has a closed form for chains of these."""

    def slopes(self, frequencies: Tensor) -> list[Tensor]:
        """For each quantity, the complex derivative (channel,) of the term's logarithm."""
        raise NotImplementedError

    def forward(self, values: Values, frame: Frame) -> Tensor:
        parts = []
        for quantity, slope in zip(self.quantities, self.slopes(frame.frequencies), strict=True):
            value = values[quantity.name] if quantity.labels else values[quantity.name][..., None]
            if quantity.per == "patch":
                value = value[..., frame.directions.patch, :]
            else:
                value = value[..., None, :] if quantity.per == "station" else value[..., None, None, :]
            parts.append(value[..., None, :] * slope[:, None])
        jones = exponential(sum(parts[1:], parts[0]))
        return jones[..., 0] if self.kind == "scalar" else jones


class Clock(ExponentialTerm):
    """exp(2 pi i nu t) with ``clock`` t (..., station) in seconds (Tasse 2014, eq. 31)."""

    def __init__(self, *, sigma: float = 100e-9) -> None:
        super().__init__()
        self.quantities = (Quantity("clock", sigma, relative=True),)

    def slopes(self, frequencies: Tensor) -> list[Tensor]:
        return [1j * clock_slope(frequencies)]


class Tec(ExponentialTerm):
    """exp(-8.448e9 i T / nu) with ``tec`` T (..., station) in TECU, the same in every direction."""

    def __init__(self, *, sigma: float = 0.5) -> None:
        super().__init__()
        self.quantities = (Quantity("tec", sigma, relative=True, spatial=True),)

    def slopes(self, frequencies: Tensor) -> list[Tensor]:
        return [1j * tec_slope(frequencies)]


class Phase(ExponentialTerm):
    """exp(i phi) with ``phase`` (..., station) in radians, or ``patch_phase`` (..., station, patch)."""

    def __init__(self, *, per_patch: bool = False) -> None:
        super().__init__()
        self.direction_dependent = per_patch
        name = "patch_phase" if per_patch else "phase"
        self.quantities = (Quantity(name, 10.0, "patch" if per_patch else "station", relative=True, table="phase"),)

    def slopes(self, frequencies: Tensor) -> list[Tensor]:
        return [1j * torch.ones_like(frequencies)]


class Gain(ExponentialTerm):
    """A complex gain for each feed, exp(a + i phi), with ``log_amplitude`` and ``gain_phase`` (..., station, 2).

    With ``per_patch`` they are ``patch_log_amplitude`` and ``patch_gain_phase``, (..., station, patch, 2).
    """

    kind = "diagonal"

    def __init__(self, *, per_patch: bool = False) -> None:
        super().__init__()
        self.direction_dependent = per_patch
        prefix, per = ("patch_", "patch") if per_patch else ("", "station")
        self.quantities = (
            Quantity(f"{prefix}log_amplitude", 2.0, per, FEEDS, "pol", table="amplitude", logarithmic=True),  # type: ignore[arg-type]
            Quantity(f"{prefix}gain_phase", 10.0, per, FEEDS, "pol", relative=True, table="phase"),  # type: ignore[arg-type]
        )

    def slopes(self, frequencies: Tensor) -> list[Tensor]:
        one = torch.ones_like(frequencies)
        return [one + 0j, 1j * one]
