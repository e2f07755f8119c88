"""A linear model as plain tensors, for the paths that take a whole sequence at once."""

from typing import NamedTuple

from torch import Tensor


class LinearSystem(NamedTuple):
    """Each part has its own batch dimensions, and its own time axis S: of length 1 when it is constant.

    Entry t of the three transition parts takes step t to t + 1, so T - 1 entries are enough.
    """

    transition: Tensor  # (..., S, n, n)
    transition_offset: Tensor | None  # (..., S, n)
    process_noise: Tensor  # (..., S, n, n)
    observation: Tensor  # (..., S, m, n)
    observation_offset: Tensor | None  # (..., S, m)
    observation_noise: Tensor  # (..., S, m, m)
