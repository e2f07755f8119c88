"""Errors of the sky model itself, written as Jones terms that all stations share."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.radio.directions import Directions
from torchkf.radio.frame import Frame
from torchkf.radio.jones.algebra import phasor
from torchkf.radio.jones.term import JonesTerm, Quantity, Values
from torchkf.visibilities.data import Observation
from torchkf.visibilities.sky.model import SkyModel


class SourceTerm(JonesTerm):
    """A term that acts on the named sources or patches alone. Text is split at commas, unless it is one name."""

    direction_dependent = True

    def __init__(self, sources: str | Sequence[str], sigma: float) -> None:
        super().__init__()
        self.given, self.sigma = sources, sigma
        names = [name.strip() for name in sources.split(",") if name.strip()] if isinstance(sources, str) else sources
        self.sources = tuple(dict.fromkeys(names))

    def bound(self, observation: Observation, band: Tensor, sky: SkyModel | None) -> JonesTerm:
        whole = isinstance(self.given, str) and sky is not None and self.given in (*sky.names, *sky.patch_names)
        return type(self)([self.given], sigma=self.sigma) if whole else self  # type: ignore[list-item]

    def spread(self, values: Tensor, frame: Frame) -> Tensor:
        """Values (..., named source) as (..., direction), zero elsewhere."""
        return values.double() @ frame.directions.masks(self.sources)


class SourceFlux(SourceTerm):
    """``log_flux`` (..., source) is the logarithm of a source's flux over that in the sky model."""

    def __init__(self, sources: str | Sequence[str], *, sigma: float = 0.5) -> None:
        super().__init__(sources, sigma)
        self.quantities = (Quantity("log_flux", sigma, "array", self.sources, "dir", table="flux", logarithmic=True),)

    def frees_scale(self, directions: Directions) -> bool:
        return bool(directions.masks(self.sources).any(0).all())

    def forward(self, values: Values, frame: Frame) -> Tensor:
        return (self.spread(values["log_flux"], frame) / 2).exp()[..., None, :, None]


class SourcePosition(SourceTerm):
    """``offset_l`` and ``offset_m`` (..., source) are added to a source's direction cosines."""

    locks_outward = True

    def __init__(self, sources: str | Sequence[str], *, sigma: float = 2e-4) -> None:
        super().__init__(sources, sigma)
        self.quantities = tuple(
            Quantity(f"offset_{axis}", sigma, "array", self.sources, "dir", table=f"offset{axis}") for axis in "lm"
        )

    def forward(self, values: Values, frame: Frame) -> Tensor:
        l, m, n = frame.directions.lmn.unbind(-1)
        dl, dm = self.spread(values["offset_l"], frame), self.spread(values["offset_m"], frame)
        dn = (n**2 - dl * (2 * l + dl) - dm * (2 * m + dm)).sqrt() * n.sign() - n
        path = frame.antenna_uvw @ torch.stack([dl, dm, dn], -2)
        return phasor(path[..., None] * (frame.frequencies / SPEED_OF_LIGHT), frame.dtype)
