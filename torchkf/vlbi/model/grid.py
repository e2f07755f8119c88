"""Global tables on a regular grid of latitude and longitude."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from torchkf.vlbi.model.earth import geodetic


@dataclass(frozen=True)
class GlobalGrid:
    """``node(row, column)`` gives the K values at the latitude and longitude ``first + step * (row, column)``."""

    first: tuple[float, float]  # degrees
    step: tuple[float, float]
    rows: int
    node: Callable[[int, int], np.ndarray] = field(repr=False, compare=False)

    def __len__(self) -> int:
        return self.rows

    def corners(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values (S, 4, K) at the nodes around stations (S, 3), and their bilinear weights (S, 4)."""
        longitude, latitude = np.degrees(geodetic(positions)[:2])
        row = np.clip((latitude - self.first[0]) / self.step[0], 0, self.rows - 1)
        column, around = (longitude - self.first[1]) / self.step[1], round(360 / abs(self.step[1]))
        rows = np.minimum(np.floor(row), self.rows - 2).astype(int)[:, None] + [0, 0, 1, 1]
        columns = np.floor(column).astype(int)[:, None] + [0, 1, 0, 1]
        weights = (1 - np.abs(row[:, None] - rows)) * (1 - np.abs(column[:, None] - columns))
        values = np.array(list(map(self.node, rows.ravel().tolist(), (columns % around).ravel().tolist())))
        return values.reshape(len(positions), 4, -1), weights

    def at(self, positions: np.ndarray) -> np.ndarray:
        """The values (S, K) at stations (S, 3)."""
        return np.einsum("sck,sc->sk", *self.corners(positions))
