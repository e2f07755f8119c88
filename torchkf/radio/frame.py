"""The geometry of one time step: all that a Jones term may depend on, apart from its own values."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.radio.directions import Directions
from torchkf.visibilities.data import Observation
from torchkf.visibilities.sky.model import uvw_axes

_J2000_SECONDS = 51544.5 * 86400


@dataclass(frozen=True, eq=False)
class Frame:
    """One time step's geometry. Real tensors are float64.

    Attributes:
        observation: stations, baselines and phase centre.
        directions: where direction-dependent terms are evaluated; ``directions.lmn`` is (direction, 3).
        time: UTC seconds since MJD 0.
        uvw: (baseline, 3) metres, as stored; zero for a baseline that is absent.
        channels: the part of the observation's band that this frame is for.
        dtype: the complex type of the visibilities.
    """

    observation: Observation
    directions: Directions
    time: float
    uvw: Tensor
    channels: slice = field(default_factory=lambda: slice(None))
    dtype: torch.dtype = torch.complex128
    _known: dict[Hashable, Tensor] = field(default_factory=dict, repr=False)

    @property
    def stations(self) -> int:
        """The number of stations."""
        return len(self.observation.stations)

    @property
    def frequencies(self) -> Tensor:
        """(channel,) Hz."""
        return self.observation.frequencies[self.channels]

    @property
    def wavelengths(self) -> Tensor:
        """(channel,) metres."""
        return SPEED_OF_LIGHT / self.frequencies

    @property
    def windows(self) -> Tensor:
        """(channel,) the number of each one's spectral window."""
        return self.observation.channel_windows[self.channels]

    def band(self, channels: slice) -> "Frame":
        """The same step, for these channels of the observation."""
        return replace(self, channels=channels)

    def remember(self, key: Hashable, compute: Callable[[], Tensor]) -> Tensor:
        """Compute a piece of geometry once for the step. It must depend on neither frequency nor values."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    @property
    def antenna_uvw(self) -> Tensor:
        """(station, 3) metres: the least-squares a with uvw = a[antenna1] - a[antenna2], whatever the file's sign."""
        return self.remember("antenna_uvw", self._fit_antennas)

    @property
    def uvw_misfit(self) -> Tensor:
        """The most, in metres, by which a baseline differs from the difference of its `antenna_uvw`."""
        fitted = self.antenna_uvw[self.observation.antenna1] - self.antenna_uvw[self.observation.antenna2]
        return ((fitted - self.uvw).norm(dim=-1) * self.uvw.ne(0).any(-1)).max()

    @cached_property
    def array_centre(self) -> Tensor:
        """(3,) ITRF: the mean position of the stations that have baselines."""
        return self._used @ self.observation.positions / self._used.sum()

    @property
    def array_radius(self) -> Tensor:
        """The greatest distance of such a station from `array_centre`, metres."""
        return ((self.observation.positions - self.array_centre).norm(dim=-1) * self._used).max()

    @cached_property
    def earth_axes(self) -> Tensor:
        """(3, 3): the l, m and n axes as rows, in ITRF. Good to an arcminute or so, which is 30 m on a screen."""
        days = (self.time - _J2000_SECONDS) / 86400
        rotation = 2 * math.pi * ((0.7790572732640 + 1.00273781191135448 * days) % 1)
        axes = uvw_axes(*torch.tensor(self.observation.phase_centre, dtype=torch.float64))
        # Precession has moved the pole along the x axis by 2004 arcseconds a century (IERS Conventions, eq. 5.16).
        turn = torch.tensor(_turned(math.radians(2004.19 / 3600) * days / 36525, rotation), dtype=torch.float64)
        return (axes @ turn).to(self.uvw.device, non_blocking=True)

    @cached_property
    def _used(self) -> Tensor:
        ends = torch.cat([self.observation.antenna1, self.observation.antenna2])
        return self.uvw.new_zeros(self.stations).index_fill(0, ends, 1.0)

    def _fit_antennas(self) -> Tensor:
        p, q, count = self.observation.antenna1, self.observation.antenna2, self.stations
        links = self.uvw.new_zeros(count, count).index_put((p, q), self.uvw.ne(0).any(-1).double())
        links = links + links.mT
        # The ridge chooses the origin, of each part of the array if it falls apart.
        normal = torch.diag(links.sum(-1) + 1e-11) - links
        sums = self.uvw.new_zeros(count, 3).index_add(0, p, self.uvw).index_add(0, q, -self.uvw)
        return torch.linalg.solve_ex(normal, sums)[0]


def _turned(tilt: float, rotation: float) -> list[list[float]]:
    """The matrix that takes a row vector from celestial to terrestrial axes."""
    ct, st, cr, sr = math.cos(tilt), math.sin(tilt), math.cos(rotation), math.sin(rotation)
    return [[ct * cr, -ct * sr, st], [sr, cr, 0.0], [-st * cr, st * sr, ct]]
