"""How a chain's phases and amplitudes follow its values: all that locking on needs to know of the terms.

An `ExponentialTerm` or a `ScreenTerm` declares this. Any other term is tried out, and those of its quantities that
prove to turn the phase in proportion to their value are searched for like the rest.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.frame import Frame
from torchkf.radio.jones.screen import ScreenTerm
from torchkf.radio.jones.station import ExponentialTerm
from torchkf.radio.jones.term import JonesTerm, Quantity
from torchkf.radio.solver.terms import trial_frame
from torchkf.radio.state import StateLayout

_NUDGE = 1e-3  # of a unit of the state, which is about a radian
_ALIKE = 1e-3  # the most by which a tried term may depart from a basis; single precision passes


@dataclass(frozen=True, eq=False)
class Basis:
    """Values that a phase, or the logarithm of an amplitude, is linear in.

    Attributes:
        quantity: whose they are; ``component`` picks one of its labels, unless those are the feeds or it is shared.
        slope: (channel,) on the band of the search, for a value of 1; on the host.
        flat: whether the slope is the same at all frequencies.
        weights: if a value does not simply act on its own station, patch, window and feed: the factors (station,
            direction, 1 or shared value) on the slope in a frame.
    """

    quantity: Quantity
    slope: Tensor
    flat: bool
    component: int | None = None
    weights: Callable[[Frame], Tensor] | None = None

    def index(self, layout: StateLayout) -> Tensor:
        """Its places in the state: (station, patch, window, feed) with some of length 1, or (value,) if shared."""
        quantity, index = self.quantity, layout.index[self.quantity.name]
        if quantity.per == "array":
            return index
        index = index[..., self.component, None] if self.component is not None else index
        sizes = {"patch": (layout.patches, 1), "window": (1, layout.windows)}.get(quantity.per, (1, 1))
        return index.reshape(layout.stations, *sizes, -1)


@dataclass(frozen=True)
class Bases:
    """Those of a chain.

    Attributes:
        slopes: phases that vary over the band, such as a clock's.
        offsets: a station's phases that do not, such as a gain's.
        amplitudes: logarithms of amplitudes that do not.
    """

    slopes: list[Basis]
    offsets: list[Basis]
    amplitudes: list[Basis]

    @property
    def screen(self) -> Basis | None:
        """The first slope whose values all stations share."""
        return next((basis for basis in self.slopes if basis.quantity.per == "array"), None)


def mask_of(bases: Sequence[Basis], layout: StateLayout) -> Tensor:
    """(n,) the elements of the state that belong to these."""
    mask = torch.zeros_like(layout.station, dtype=torch.bool)
    for basis in bases:
        mask[basis.index(layout).flatten()] = True
    return mask


def find_bases(
    equation: MeasurementEquation, terms: Sequence[JonesTerm], units: dict[str, float], band: Tensor
) -> Bases:
    """The bases of ``terms`` on the frequencies ``band``."""
    found, wide = Bases([], [], []), band if len(band) > 1 else torch.cat([band, 1.1 * band])
    for term in terms:
        for quantity, slope, component, weights in _declared(term, wide) or _tried(term, equation, units, wide):
            turns = bool(slope.imag.any())
            part = slope.imag if turns else slope.real
            flat = bool(part.max() - part.min() <= 1e-6 * part.abs().max()) and weights is None
            basis = Basis(quantity, part[: len(band)].cpu(), flat, component, weights)
            if turns and (quantity.per != "array" or weights is not None):
                (found.offsets if flat else found.slopes).append(basis)
            elif flat and not turns and part.any():
                found.amplitudes.append(basis)
    return found


Found = tuple[Quantity, Tensor, int | None, Callable[[Frame], Tensor] | None]


def _declared(term: JonesTerm, band: Tensor) -> list[Found]:
    if isinstance(term, ScreenTerm):
        return [(term.quantities[0], 1j * term.slope(band), None, term.basis)]
    if isinstance(term, ExponentialTerm):
        return [(part, slope + 0j, None, None) for part, slope in zip(term.quantities, term.slopes(band), strict=True)]
    return []


def _tried(term: JonesTerm, equation: MeasurementEquation, units: dict[str, float], band: Tensor) -> Iterator[Found]:
    zeros = {quantity.name: band.new_zeros(quantity.shape(*equation.sizes)) for quantity in term.quantities}
    frames = [trial_frame(equation, band, later) for later in (0.0, 4321.0)]
    for quantity in term.quantities if term.kind != "full" else ():
        by_feed = quantity.axis == "pol" or not quantity.labels
        for component in [] if quantity.per == "array" else [None] if by_feed else range(len(quantity.labels)):
            ratio = partial(_ratio, term, zeros, quantity.name, component)
            nudge = _NUDGE * units[quantity.name]
            slopes = torch.stack([ratio(nudge, frame).angle() / nudge for frame in frames])
            rows = slopes.movedim(-2, -1).flatten(0, -2)
            slope = rows[rows.norm(dim=-1).argmax()]
            size, far = float(slope.abs().max()), 2.3 * units[quantity.name]
            weights = rows @ slope / (slope @ slope)
            linear = (ratio(far, frames[0]) - torch.exp(1j * far * slopes[0])).abs().max() < 10 * _ALIKE
            if not (linear and size > 0 and (rows - weights[:, None] * slope).abs().max() < _ALIKE * size):
                continue
            if (weights - 1).abs().max() < _ALIKE:
                yield quantity, 1j * rows.mean(0), component, None
            elif quantity.per == "station" and quantity.axis != "pol":
                yield quantity, 1j * slope, component, partial(_weights, ratio, nudge, equation, band, slope)


def _ratio(
    term: JonesTerm, zeros: dict[str, Tensor], name: str, component: int | None, value: float, frame: Frame
) -> Tensor:
    """The term (station, direction, channel, packed) with this value at every station, over the term at zero."""
    values = zeros[name].clone()
    values[... if component is None else (..., component)] = value
    return (term.packed(zeros | {name: values}, frame) / term.packed(zeros, frame)).to(torch.complex128)


def _weights(
    ratio: Callable[[float, Frame], Tensor],
    nudge: float,
    equation: MeasurementEquation,
    band: Tensor,
    slope: Tensor,
    frame: Frame,
) -> Tensor:
    on_band = Frame(trial_frame(equation, band).observation, frame.directions, frame.time, frame.uvw)
    return (ratio(nudge, on_band).angle().mean(-1) / nudge @ slope / (slope @ slope))[..., None]
