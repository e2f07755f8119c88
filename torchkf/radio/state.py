"""The packing of a measurement equation's quantities into one state vector."""

import copy
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchkf.radio.jones.term import Quantity, Values


class StateLayout:
    """Where each quantity lies in the state, and in what unit.

    The state holds value / unit. Seconds beside TECU would span twenty orders of magnitude in a covariance; with
    units that each change a visibility by about its own size, one prior and one process noise suit every term.

    Attributes:
        quantities: by name.
        index: for each name, the state indices in the shape of its values.
        units: for each name, a number.
        unit, sigma: (n,) each element's unit, and its prior standard deviation in that unit.
        station: (n,) the station that each element belongs to, or -1.
    """

    def __init__(
        self,
        quantities: Sequence[Quantity],
        stations: int,
        patches: int,
        units: Mapping[str, float],
        like: Tensor,
        windows: int = 1,
    ) -> None:
        self.quantities = {quantity.name: quantity for quantity in quantities}
        self.units = {name: units.get(name, quantity.sigma) for name, quantity in self.quantities.items()}
        self.stations, self.patches, self.windows, self.size = stations, patches, windows, 0
        self.index: dict[str, Tensor] = {}
        self.slices: dict[str, slice] = {}
        for name, quantity in self.quantities.items():
            shape = quantity.shape(stations, patches, windows)
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.index[name] = torch.arange(self.size, self.size + math.prod(shape), device=like.device).view(shape)
            self.size += math.prod(shape)
        self.unit, self.sigma = like.new_zeros(self.size), like.new_zeros(self.size)
        self.station = torch.full((self.size,), -1, device=like.device)
        for name, quantity in self.quantities.items():
            self.unit[self.slices[name]] = self.units[name]
            self.sigma[self.slices[name]] = quantity.sigma / self.units[name]
            if quantity.per != "array":
                owners = torch.arange(stations, device=like.device)
                self.station[self.slices[name]] = owners.repeat_interleave(self.index[name].numel() // stations)

    def to(self, device: torch.device) -> "StateLayout":
        """A copy on ``device``."""
        moved = copy.copy(self)
        moved.unit, moved.sigma, moved.station = (x.to(device) for x in (self.unit, self.sigma, self.station))
        moved.index = {name: index.to(device) for name, index in self.index.items()}
        return moved

    def indices(self, numbers: Sequence[int]) -> Tensor:
        """The numbers as a tensor on the layout's device."""
        return torch.tensor(numbers, dtype=torch.long).to(self.unit.device)

    def unpack(self, state: Tensor) -> dict[str, Tensor]:
        """The values of a state (..., n or more), in their own units and shapes."""
        values = state[..., : self.size] * self.unit
        return {name: values[..., part].unflatten(-1, self.index[name].shape) for name, part in self.slices.items()}

    def pack(self, values: Values) -> Tensor:
        """The state (..., n) of these values."""
        return torch.cat([values[name].flatten(-index.ndim) for name, index in self.index.items()], -1) / self.unit
