"""Direction-independent `ExponentialTerm` objects taken together: log g_p = sum over j of a_j(nu) x_pj."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchkf.radio.jones.station import ExponentialTerm, exponential
from torchkf.radio.jones.term import JonesTerm
from torchkf.radio.state import StateLayout


def is_exponent(term: JonesTerm) -> bool:
    """Whether `Exponents` can hold this term."""
    return isinstance(term, ExponentialTerm) and not term.direction_dependent


class Exponents:
    """Those of the ``terms`` that are such, for products at ``hands`` of the coherency matrix.

    Attributes:
        slopes: (j, channel x product) the a_j, for a unit of the state.
        index: (station, j) the place of x_pj in the state.
        shared: (j,) whether all stations have the same x_j.
    """

    def __init__(
        self, terms: Sequence[JonesTerm], layout: StateLayout, frequencies: Tensor, hands: Sequence[tuple[int, int]]
    ) -> None:
        slopes, index, shared = [frequencies.new_zeros(0, len(frequencies), len(hands)) + 0j], [], []
        for term in filter(is_exponent, terms):
            assert isinstance(term, ExponentialTerm)
            for quantity, slope in zip(term.quantities, term.slopes(frequencies), strict=True):
                count = max(1, len(quantity.labels))
                applies = [[[row % count == component for row, _ in hands]] for component in range(count)]
                slopes.append(slope[:, None] * torch.tensor(applies).to(frequencies) * layout.units[quantity.name])
                index.append(layout.index[quantity.name].view(-1, count).expand(layout.stations, count))
                shared += [quantity.per == "array"] * count
        self.slopes = torch.cat(slopes).flatten(1)
        self.index = torch.cat([layout.station.new_zeros(layout.stations, 0), *index], -1)
        self.shared = torch.tensor(shared, dtype=torch.bool).to(frequencies.device)

    def gains(self, state: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """(station, channel x product)."""
        return exponential(state[self.index].to(self.slopes.dtype) @ self.slopes).to(dtype)
