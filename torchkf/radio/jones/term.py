"""What a Jones term is: named quantities, and a function from their values to matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Literal

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.radio.directions import Directions
from torchkf.radio.frame import Frame
from torchkf.radio.jones.algebra import multiply
from torchkf.visibilities.data import Observation
from torchkf.visibilities.sky.model import SkyModel
from torchkf.visibilities.solutions.tables import SolutionTable

Values = Mapping[str, Tensor]


@dataclass(frozen=True)
class Quantity:
    """Real parameters of one kind.

    Their values have shape ``(..., station[, patch or window][, size])``, or ``(..., size)`` if shared.

    Attributes:
        name: the key of its values.
        sigma: the size to expect, in its own unit: the standard deviation of a prior centred on zero.
        per: whether every station has its own values, every station has them for each patch or for each spectral
            window, or all share them.
        labels: the names along a last axis, if there is one. A shared quantity always has one.
        axis: that axis's name in the solutions. ``pol`` means one value for each of the two feeds.
        relative: whether only differences between stations can be measured, as for a phase.
        table: the kind of its solution table; by default its name.
        logarithmic: whether the table holds the exponential of the values.
        constant: whether it keeps one value for the whole run.
        spatial: whether nearby stations have nearly the same value, as for the ionosphere.
        reach: if the phase is linear in it, how many times ``sigma`` the fringe search goes.
    """

    name: str
    sigma: float
    per: Literal["station", "patch", "window", "array"] = "station"
    labels: tuple[str, ...] = ()
    axis: str = "component"
    relative: bool = False
    table: str | None = None
    logarithmic: bool = False
    constant: bool = False
    spatial: bool = False
    reach: float = 10.0

    def __post_init__(self) -> None:
        if not self.sigma > 0 or self.per not in ("station", "patch", "window", "array"):
            raise InputError(f"quantity '{self.name}' needs sigma > 0, and per = station, patch, window or array")
        if self.per == "array" and not self.labels:
            raise InputError(f"quantity '{self.name}' is shared, so it needs labels")
        if self.spatial and (self.per != "station" or self.labels or not self.relative or self.constant):
            raise InputError(f"quantity '{self.name}' is spatial, so it must be one relative, varying value a station")

    def shape(self, stations: int, patches: int, windows: int = 1) -> tuple[int, ...]:
        """The shape of its values."""
        leading = {"station": (stations,), "patch": (stations, patches), "window": (stations, windows), "array": ()}[
            self.per
        ]
        return (*leading, len(self.labels)) if self.labels else leading


class JonesTerm(nn.Module):
    """One factor of a Jones chain. A subclass sets ``quantities`` and writes `forward`, and is then solvable.

    The solver tries the term out. If it only turns the phase, in proportion to a station's value, that value is found
    by a fringe search as a clock or TEC is. Other values are fitted from zero.

    Attributes:
        quantities: its parameters. A station's matrix may depend on its own values and on shared ones.
        kind: whether `forward` gives a number, a diagonal (a last axis of 2) or a matrix (last axes 2, 2).
        direction_dependent: whether the matrix differs between directions.
        locks_outward: whether its phases grow with the baseline, so that stations are locked from the centre out.

    Example:
        >>> import torch
        >>> from torchkf.radio import JonesTerm, Quantity
        >>> class ThirdOrder(JonesTerm):
        ...     quantities = (Quantity("third", sigma=2.0, relative=True),)
        ...
        ...     def forward(self, values, frame):
        ...         return torch.exp(1j * values["third"][..., None, None] * (1e8 / frame.frequencies) ** 3)
        >>> ThirdOrder().quantities[0].shape(stations=8, patches=1)
        (8,)
    """

    quantities: Sequence[Quantity] = ()
    kind: Literal["scalar", "diagonal", "full"] = "scalar"
    direction_dependent: bool = False
    locks_outward: bool = False

    @property
    def applied_in_correction(self) -> bool:
        """Whether corrected data have it taken out, as it is toward the phase centre."""
        return not self.direction_dependent

    def bound(self, observation: Observation, band: Tensor, sky: SkyModel | None) -> "JonesTerm":
        """The term to use for this observation, whole ``band`` (channel,) in Hz, and sky model."""
        return self

    def frees_scale(self, directions: Directions) -> bool:
        """Whether it can take up an overall factor between the data and the model."""
        return False

    def companions(self, table: SolutionTable) -> list[SolutionTable]:
        """Any tables that must go with one of its own for other programs to apply it."""
        return []

    def forward(self, values: Values, frame: Frame) -> Tensor:
        """Matrices (..., station, direction, channel[, 2[, 2]]); the three named axes may have length 1."""
        raise NotImplementedError

    def packed(self, values: Values, frame: Frame) -> Tensor:
        """`forward` as complex (..., station, direction or 1, channel, 1 or 2 or 4)."""
        jones = self(values, frame)
        jones = jones[..., None] if self.kind == "scalar" else jones.flatten(-2) if self.kind == "full" else jones
        directions = len(frame.directions) if self.direction_dependent else 1
        shape = (frame.stations, directions, len(frame.frequencies), {"scalar": 1, "diagonal": 2, "full": 4}[self.kind])
        if jones.ndim < 4 or any(have not in (1, want) for have, want in zip(jones.shape[-4:], shape, strict=True)):
            raise InputError(
                f"{type(self).__name__} gave shape {tuple(self(values, frame).shape)}, which is not (..., station, "
                f"direction, channel) = {shape[:3]} for a {self.kind} term with {self.direction_dependent=}"
            )
        return jones.to(torch.promote_types(jones.dtype, torch.complex64)).expand(*jones.shape[:-4], *shape)


def chain(terms: Sequence[JonesTerm], values: Values, frame: Frame) -> Tensor:
    """The product (..., station, direction or 1, channel, packed). The first term is next to the receiver."""
    if not terms:
        return frame.frequencies.new_ones(frame.stations, 1, len(frame.frequencies), 1, dtype=frame.dtype)
    return reduce(multiply, [term.packed(values, frame).to(frame.dtype) for term in terms])
