"""Terms whose logarithm is linear in a station's own values: gain, phase, clock and TEC. Signs are the H5parm's."""

import math

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.radio.directions import Directions
from torchkf.radio.frame import Frame
from torchkf.radio.jones.term import JonesTerm, Quantity, Values
from torchkf.visibilities.solutions.chain import TEC_PHASE

FEEDS = ("first", "second")


def clock_slope(frequencies: Tensor) -> Tensor:
    """Radians a second of clock offset, (channel,)."""
    return 2 * math.pi * frequencies


def tec_slope(frequencies: Tensor) -> Tensor:
    """Radians a TECU, (channel,)."""
    return TEC_PHASE / frequencies


def exponential(logarithm: Tensor) -> Tensor:
    """The complex exponential by real functions, which are vectorised on a CPU where the complex one is not."""
    if not logarithm.is_cpu:
        return logarithm.exp()
    size = logarithm.real.exp()
    return torch.complex(size * logarithm.imag.cos(), size * logarithm.imag.sin())


class ExponentialTerm(JonesTerm):
    """exp(sum of slope(frequency) x value). The solver has a closed form and a kernel for chains of these.

    A subclass sets ``quantities`` and writes `slopes`. A quantity with labels has one for each feed, or a single one.
    """

    def slopes(self, frequencies: Tensor) -> list[Tensor]:
        """For each quantity, the complex derivative (channel,) of the term's logarithm."""
        raise NotImplementedError

    def frees_scale(self, directions: Directions) -> bool:
        slopes = self.slopes(directions.lmn.new_tensor([1e8, 2e8]))
        return any(slope[0] == slope[1] != 0 and not (slope + 0j).imag.any() for slope in slopes)

    def forward(self, values: Values, frame: Frame) -> Tensor:
        parts = []
        for quantity, slope in zip(self.quantities, self.slopes(frame.frequencies), strict=True):
            value = values[quantity.name] if quantity.labels else values[quantity.name][..., None]
            if quantity.per == "patch":
                value = value[..., frame.directions.patch, None, :]
            elif quantity.per == "window":
                value = value[..., None, frame.windows, :]
            else:
                value = value[..., None, None, :] if quantity.per == "station" else value[..., None, None, None, :]
            parts.append(value * slope[:, None])
        jones = exponential(sum(parts[1:], parts[0]))
        return jones[..., 0] if self.kind == "scalar" else jones


class Clock(ExponentialTerm):
    """exp(2 pi i nu t) with ``clock`` t (..., station) in seconds (Tasse 2014, eq. 31)."""

    def __init__(self, *, sigma: float = 100e-9) -> None:
        super().__init__()
        self.quantities = (Quantity("clock", sigma, relative=True, reach=20.0),)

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
    """exp(i phi) with ``phase`` (..., station) in radians, or ``patch_phase`` (..., station, patch).

    With ``constant`` it keeps one value for the whole run, and ``_offset`` is added to its name.
    """

    def __init__(self, *, per_patch: bool = False, constant: bool = False) -> None:
        super().__init__()
        self.direction_dependent = per_patch
        name = ("patch_phase" if per_patch else "phase") + "_offset" * constant
        self.quantities = (
            Quantity(name, 10.0, "patch" if per_patch else "station", relative=True, table="phase", constant=constant),
        )

    def slopes(self, frequencies: Tensor) -> list[Tensor]:
        return [1j * torch.ones_like(frequencies)]


class Gain(ExponentialTerm):
    """A complex gain for each feed, exp(a + i phi), with ``log_amplitude`` and ``gain_phase`` (..., station, 2).

    With ``per_patch`` they are ``patch_log_amplitude`` and ``patch_gain_phase``, (..., station, patch, 2). With
    ``per_window`` their names begin with ``window_``, and they are (..., station, spectral window, 2).
    """

    kind = "diagonal"

    def __init__(self, *, per_patch: bool = False, per_window: bool = False) -> None:
        super().__init__()
        if per_patch and per_window:
            raise InputError("a gain is for each patch or for each spectral window, not both")
        self.direction_dependent = per_patch
        per = "patch" if per_patch else "window" if per_window else "station"
        prefix = "" if per == "station" else f"{per}_"
        self.quantities = (
            Quantity(f"{prefix}log_amplitude", 2.0, per, FEEDS, "pol", table="amplitude", logarithmic=True),  # type: ignore[arg-type]
            Quantity(f"{prefix}gain_phase", 10.0, per, FEEDS, "pol", relative=True, table="phase"),  # type: ignore[arg-type]
        )

    def slopes(self, frequencies: Tensor) -> list[Tensor]:
        one = torch.ones_like(frequencies)
        return [one + 0j, 1j * one]
