"""Direction-independent `ExponentialTerm` objects taken together: log g_p = sum over j of a_j(nu) x_pj."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchkf.radio.jones.station import ExponentialTerm, exponential
from torchkf.radio.jones.term import JonesTerm
from torchkf.radio.state import StateLayout
from torchkf.visibilities.data import Observation

_SMALLEST_TO_SPLIT = 200  # elements of the state; a smaller one is quicker taken whole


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
        self,
        terms: Sequence[JonesTerm],
        layout: StateLayout,
        observation: Observation,
        hands: Sequence[tuple[int, int]],
    ) -> None:
        frequencies = observation.frequencies
        slopes, index, shared = [frequencies.new_zeros(0, len(frequencies), len(hands)) + 0j], [], []
        for term in filter(is_exponent, terms):
            assert isinstance(term, ExponentialTerm)
            for quantity, slope in zip(term.quantities, term.slopes(frequencies), strict=True):
                count = max(1, len(quantity.labels))
                applies = [[[row % count == component for row, _ in hands]] for component in range(count)]
                each = slope[:, None] * torch.tensor(applies).to(frequencies) * layout.units[quantity.name]
                if quantity.per == "window":
                    inside = observation.channel_windows == torch.arange(layout.windows, device=slope.device)[:, None]
                    each = (inside[:, None, :, None] * each).flatten(0, 1)
                slopes.append(each)
                index.append(layout.index[quantity.name].view(-1, len(each)).expand(layout.stations, -1))
                shared += [quantity.per == "array"] * len(each)
        self.slopes = torch.cat(slopes).flatten(1)
        self.index = torch.cat([layout.station.new_zeros(layout.stations, 0), *index], -1)
        self._own = layout.indices([j for j, common in enumerate(shared) if not common])
        self.shared = torch.tensor(shared, dtype=torch.bool).to(frequencies.device)

    def logarithms(self, state: Tensor) -> Tensor:
        """(station, channel x product) those of the gains."""
        parts = state[self.index] @ torch.view_as_real(self.slopes).flatten(1)
        return torch.view_as_complex(parts.view(len(parts), -1, 2))

    def gains(self, state: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """(station, channel x product)."""
        return exponential(self.logarithms(state)).to(dtype)

    def column_slopes(self) -> Tensor:
        """(column, channel x product) a visibility's derivatives over itself: by its first station's values and the
        shared ones, and then by its second station's."""
        slopes, shared = self.slopes, self.shared
        return torch.cat([slopes + slopes.conj() * shared[:, None], slopes[self._own].conj()])

    def column_places(self, first: Tensor, second: Tensor) -> Tensor:
        """(baseline, column) the places of those values in the state."""
        return torch.cat([self.index[first], self.index[second][:, self._own]], -1)


def independent_blocks(
    terms: Sequence[JonesTerm], layout: StateLayout, observation: Observation, hands: Sequence[tuple[int, int]]
) -> list[Tensor] | None:
    """The indices of the parts of the state that no information ties together, or None to take it whole.

    Amplitudes are independent of phases, and feeds and windows of each other unless some term spans them. A solution
    costs the cube of its size, so the four parts of a gain take a sixteenth of the time.
    """
    if layout.size < _SMALLEST_TO_SPLIT or not all(map(is_exponent, terms)):
        return None
    exponents = Exponents(terms, layout, observation, hands)
    support = torch.view_as_real(exponents.slopes).flatten(1).ne(0).double()
    linked = support @ support.mT + torch.eye(len(support)).to(support) > 0
    for _ in range(len(support).bit_length()):
        linked = linked.double() @ linked.double() > 0
    blocks = [exponents.index[:, members].unique() for members in linked.unique(dim=0)]
    return blocks if max(map(len, blocks)) < 0.8 * layout.size else None
