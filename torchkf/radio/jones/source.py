"""Errors of the sky model itself, written as Jones terms that all stations share."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.radio.frame import Frame
from torchkf.radio.jones.algebra import phasor
from torchkf.radio.jones.term import JonesTerm, Quantity, Values


class SourceTerm(JonesTerm):
    """A term that acts on the named sources or patches alone."""

    direction_dependent = True

    def __init__(self, sources: Sequence[str]) -> None:
        super().__init__()
        self.sources = tuple(sources)

    def spread(self, values: Tensor, frame: Frame) -> Tensor:
        """Values (..., named source) as (..., direction), zero elsewhere."""
        return values.double() @ frame.directions.masks(self.sources)


class SourceFlux(SourceTerm):
    """``log_flux`` (..., source) is the logarithm of a source's flux over that in the sky model."""

    def __init__(self, sources: Sequence[str], *, sigma: float = 0.5) -> None:
        super().__init__(sources)
        self.quantities = (Quantity("log_flux", sigma, "array", self.sources, "dir", table="flux", logarithmic=True),)

    def forward(self, values: Values, frame: Frame) -> Tensor:
        return (self.spread(values["log_flux"], frame) / 2).exp()[..., None, :, None]


class SourcePosition(SourceTerm):
    """``offset_l`` and ``offset_m`` (..., source) are added to a source's direction cosines."""

    def __init__(self, sources: Sequence[str], *, sigma: float = 2e-4) -> None:
        super().__init__(sources)
        self.quantities = tuple(
            Quantity(f"offset_{axis}", sigma, "array", self.sources, "dir", table=f"offset{axis}") for axis in "lm"
        )

    def forward(self, values: Values, frame: Frame) -> Tensor:
        l, m, n = frame.directions.lmn.unbind(-1)
        dl, dm = self.spread(values["offset_l"], frame), self.spread(values["offset_m"], frame)
        dn = (n**2 - dl * (2 * l + dl) - dm * (2 * m + dm)).sqrt() * n.sign() - n
        path = frame.antenna_uvw @ torch.stack([dl, dm, dn], -2)
        return phasor(path[..., None] * (frame.frequencies / SPEED_OF_LIGHT), frame.dtype)
