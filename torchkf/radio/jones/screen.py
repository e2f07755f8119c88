"""A thin ionospheric screen of Legendre polynomials (Tasse 2014, section 5.1.1)."""

import math

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.radio.frame import Frame
from torchkf.radio.jones.algebra import phasor
from torchkf.radio.jones.station import tec_slope
from torchkf.radio.jones.term import JonesTerm, Quantity, Values
from torchkf.visibilities.sky.model import uvw_axes


def legendre(x: Tensor, degree: int) -> Tensor:
    """P_0(x) to P_degree(x), along a new last axis."""
    terms = [torch.ones_like(x), x]
    for n in range(1, degree):
        terms.append(((2 * n + 1) * x * terms[n] - n * terms[n - 1]) / (n + 1))
    return torch.stack(terms[: degree + 1], -1)


class ScreenTerm(JonesTerm):
    """exp(i slope(frequency) x), where x above a station and toward a source is linear in one shared quantity.

    Attributes:
        table: the kind of the solution table that holds x toward each patch.
    """

    direction_dependent = locks_outward = applied_in_correction = True
    table: str

    def slope(self, frequencies: Tensor) -> Tensor:
        """Radians (channel,) for an x of 1."""
        raise NotImplementedError

    def basis(self, frame: Frame, lmn: Tensor | None = None) -> Tensor:
        """x (station, direction, value) for each unit value, toward ``lmn`` or else the frame's directions."""
        raise NotImplementedError

    def forward(self, values: Values, frame: Frame) -> Tensor:
        seen = torch.einsum("adk,...k->...ad", self.basis(frame), values[self.quantities[0].name].double())
        return phasor(seen[..., None] * (self.slope(frame.frequencies) / (2 * math.pi)), frame.dtype)


class TecScreen(ScreenTerm):
    """The phase of the TEC where a station's line of sight pierces a shell.

    The vertical TEC is the sum of c_ij P_i(east / extent) P_j(north / extent) for i, j <= ``degree``, with ``screen``
    c (..., (degree + 1)^2 - 1) in TECU and j running fastest. The constant is left out, since an interferometer
    hardly sees it. The origin follows the line from the array's centre to the phase centre.

    Args:
        degree: the highest power along each axis.
        height: of the shell above the array, metres.
        extent: metres; by default the array's radius and a tenth of the height.
        sigma: the size to expect of a coefficient, TECU.
    """

    table = "tec"

    def __init__(
        self, *, degree: int = 3, height: float = 100e3, extent: float | None = None, sigma: float = 0.2
    ) -> None:
        super().__init__()
        if not 1 <= degree <= 30 or not 0 < height < 1e8:
            raise InputError(f"a screen needs a degree from 1 to 30 and a height in metres, not {degree} and {height}")
        self.degree, self.height, self.extent = degree, height, extent
        labels = tuple(f"P{i}P{j}" for i in range(degree + 1) for j in range(degree + 1))[1:]
        self.quantities = (Quantity("screen", sigma, "array", labels, "coefficient"),)

    def pierce_points(self, frame: Frame, lmn: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """East and north in metres (station, direction, 2), and the slant factor (station, direction).

        ``lmn`` (direction, 3) defaults to the frame's directions.
        """
        axes, centre = frame.earth_axes, frame.array_centre
        radius = centre.norm() + self.height
        rays = (frame.directions.lmn if lmn is None else lmn) @ axes
        points = _pierce(frame.observation.positions[:, None], rays, radius)
        origin = _pierce(centre, axes[2], radius)
        plane = uvw_axes(torch.atan2(origin[1], origin[0]), torch.asin(origin[2] / radius))[:2]
        return (points - origin) @ plane.mT, radius / (points * rays).sum(-1)

    def polynomials(self, frame: Frame, points: Tensor) -> Tensor:
        """The vertical TEC (..., coefficient) of each unit coefficient at ``points`` (..., 2) east and north."""
        extent = self.extent or frame.array_radius + self.height / 10
        east, north = legendre(points / extent, self.degree).unbind(-2)
        return (east[..., :, None] * north[..., None, :]).flatten(-2)[..., 1:]

    def basis(self, frame: Frame, lmn: Tensor | None = None) -> Tensor:
        """The slant TEC (station, direction, coefficient) of each unit coefficient."""
        if lmn is None:
            return frame.remember(self, lambda: self.basis(frame, frame.directions.lmn))
        points, slant = self.pierce_points(frame, lmn)
        return self.polynomials(frame, points) * slant[..., None]

    def tec(self, coefficients: Tensor, frame: Frame) -> Tensor:
        """The slant TEC (..., station, direction) in TECU."""
        return torch.einsum("adk,...k->...ad", self.basis(frame), coefficients.double())

    def slope(self, frequencies: Tensor) -> Tensor:
        return tec_slope(frequencies)


def _pierce(start: Tensor, ray: Tensor, radius: Tensor) -> Tensor:
    along = (start * ray).sum(-1, keepdim=True)
    # The clamp is for listed but unused stations, whose positions can be anything.
    chord = (along**2 + radius**2 - start.square().sum(-1, keepdim=True)).clamp_min(1.0).sqrt()
    return start + (chord - along) * ray
