"""Terms that tell the two feeds apart: a delay for each, and Faraday rotation."""

import math

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.radio.frame import Frame
from torchkf.radio.jones.station import FEEDS, ExponentialTerm
from torchkf.radio.jones.term import JonesTerm, Quantity, Values
from torchkf.visibilities.data import Observation
from torchkf.visibilities.sky.model import SkyModel
from torchkf.visibilities.solutions.tables import SolutionTable


class Delay(ExponentialTerm):
    """exp(2 pi i (nu - centre) t) with a constant ``delay`` t (..., station, 2) in seconds for each feed.

    Args:
        sigma: the size to expect, seconds.
        centre: the frequency at which it has no phase, Hz; by default the middle of the band.
        phase: ``tracked`` or ``constant``, to give each feed a ``delay_phase`` too, where no gain holds one.
    """

    kind = "diagonal"

    def __init__(self, *, sigma: float = 100e-9, centre: float | None = None, phase: str | None = None) -> None:
        super().__init__()
        if phase not in (None, "tracked", "constant"):
            raise InputError(f"a delay's phase is tracked, constant or None, not '{phase}'")
        self.sigma, self.centre, self.phase = sigma, centre, phase
        delay = Quantity("delay", sigma, "station", FEEDS, "pol", True, "clock", constant=True, reach=20.0)
        offset = Quantity("delay_phase", 10.0, "station", FEEDS, "pol", True, "phase", constant=phase == "constant")
        self.quantities = (delay, offset) if phase else (delay,)

    def bound(self, observation: Observation, band: Tensor, sky: SkyModel | None) -> JonesTerm:
        if self.centre is not None:
            return self
        return Delay(sigma=self.sigma, centre=float(band.min() + band.max()) / 2, phase=self.phase)

    def slopes(self, frequencies: Tensor) -> list[Tensor]:
        slopes = [1j * math.tau * (frequencies - (self.centre or 0.0)), 1j * torch.ones_like(frequencies)]
        return slopes[: len(self.quantities)]

    def companions(self, table: SolutionTable) -> list[SolutionTable]:
        """An H5parm's clock turns the phase about a frequency of zero, so a table of phases moves that."""
        if table.kind != "clock":
            return []
        turns = table.values * -(self.centre or 0.0)
        return [SolutionTable("phase", table.axes, math.tau * (turns - turns.round()), weights=table.weights)]


class Faraday(JonesTerm):
    """A rotation of the plane of polarisation by ``rotation_measure`` (..., station), rad / m^2, times lambda^2.

    For linear feeds it is [[cos a, -sin a], [sin a, cos a]], as in DP3, and for circular ones diag(exp(ia), exp(-ia)).

    Args:
        sigma: the size to expect.
        relative: whether only differences between stations are solved for. By default they are, unless the sky model
            has Q or U and so shows the rotation that all stations share.
    """

    kind = "full"

    def __init__(self, *, sigma: float = 0.1, relative: bool | None = None) -> None:
        super().__init__()
        self.sigma, self.relative = sigma, relative
        self.quantities = (
            Quantity("rotation_measure", sigma, relative=relative is not False, table="rotationmeasure"),
        )

    def bound(self, observation: Observation, band: Tensor, sky: SkyModel | None) -> JonesTerm:
        if self.relative is None and len(observation.correlations) < (2 if observation.circular else 4):
            needed = "both hands" if observation.circular else "the cross-hands of linear feeds"
            raise InputError(f"Faraday rotation needs {needed}; the data have {', '.join(observation.correlations)}")
        # Stokes V is the same in every orientation.
        oriented = sky is not None and bool(sky.stokes[:, 1:3].any() or sky.faraday[:, 0].any())
        return self if self.relative is not None else Faraday(sigma=self.sigma, relative=not oriented)

    def forward(self, values: Values, frame: Frame) -> Tensor:
        angle = values["rotation_measure"][..., None, None] * frame.wavelengths**2
        cos, sin, zero = angle.cos(), angle.sin(), torch.zeros_like(angle)
        real, imag = ([cos, zero, zero, cos], [sin, zero, zero, -sin])
        if not frame.observation.circular:
            real, imag = [cos, -sin, sin, cos], [zero] * 4
        return torch.complex(torch.stack(real, -1), torch.stack(imag, -1)).unflatten(-1, (2, 2))
