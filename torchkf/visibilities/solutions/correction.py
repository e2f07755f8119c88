"""Taking Jones matrices out of rows of visibilities: V' = J_p^-1 V J_q^-H, with weights and flags to match."""

import numpy as np

from torchkf._support.errors import InputError
from torchkf.visibilities.data import HANDS
from torchkf.visibilities.rows.catalogue import Band, DataCatalogue, Placement
from torchkf.visibilities.rows.file import Block
from torchkf.visibilities.solutions.chain import Chain, Jones, multiply

# A datum is given up if its correction raises it this many times more than is usual in its window.
MOST_AMPLIFICATION = 100.0
# A parallel hand may lack inputs that make up this much of it. They are cross hands, so it errs by about the square.
_SLIGHT = 0.2


class CorrectedBlock:
    """A `Block` whose ``column`` has the chain taken out.

    Attributes:
        unusable: (row, channel, correlation) where no corrected value can be given. Value and weight are 0 there.
    """

    def __init__(
        self, block: Block, column: str, chain: Chain, catalogue: DataCatalogue, band: Band, placement: Placement
    ) -> None:
        self._block, self._column = block, column
        self._values, self._weight, self.flagged = block.values(column), block.weights(), block.flags()
        self.unusable = np.zeros_like(self.flagged)
        self._hands = np.array([HANDS[name] for name in band.window.correlations])
        self._path = band.file.path
        order = placement.steps.argsort(kind="stable")
        with np.errstate(all="ignore"):
            for rows in np.split(order, np.flatnonzero(np.diff(placement.steps[order])) + 1):
                step = placement.steps[rows[0]]
                jones = chain.at(catalogue.times[step], catalogue.step_fields[step], band.window.frequencies)
                part = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows
                correct = self._by_matrix if jones.matrices.shape[-1] == 4 else self._by_diagonal
                correct(part, placement.stations[:, part], jones)
        self.unusable |= ~(np.isfinite(self._values) & (self._weight >= 0) & (self._weight < np.inf))
        if self.unusable.any():
            for array in (self._values, self._weight):
                np.putmask(array, self.unusable, 0)

    def _by_diagonal(self, rows: slice | np.ndarray, stations: np.ndarray, jones: Jones) -> None:
        gains = np.where(jones.valid, jones.matrices, 0).astype(np.complex64)
        left, right = gains[..., self._hands[:, 0]], gains[..., self._hands[:, 1]].conj()
        both = left[stations[0]] * right[stations[1]]
        power = both.real**2 + both.imag**2
        self.unusable[rows] = ~(power > (jones.usual**2 / MOST_AMPLIFICATION) ** 2)
        self._values[rows] *= both.conj() / power
        self._weight[rows] *= power

    def _by_matrix(self, rows: slice | np.ndarray, stations: np.ndarray, jones: Jones) -> None:
        if len(self._hands) < 4:
            raise InputError(
                f"{self._path}: solutions that mix the hands (leakage, or Faraday rotation of linear feeds) need all "
                "four correlations; name the other tables, as FILE:amplitude000,phase000"
            )
        stored = self._hands @ (2, 1)
        packed = stored.argsort()
        a, b, c, d = np.moveaxis(jones.matrices, -1, 0)
        undo = (np.stack([d, -b, -c, a], -1) / (a * d - b * c)[..., None]).astype(np.complex64)
        left, right = undo[stations[0]], undo[..., [0, 2, 1, 3]].conj()[stations[1]]
        values, weight = self._values[rows][..., packed], self._weight[rows][..., packed]
        solved = jones.valid[stations[0]][..., [0, 0, 1, 1]] & jones.valid[stations[1]][..., [0, 1, 0, 1]]
        missing = self.flagged[rows][..., packed] | ~(weight > 0) | ~solved | ~np.isfinite(values)

        def summed(squares: np.ndarray) -> np.ndarray:
            return multiply(multiply(np.abs(left) ** 2, squares), np.abs(right) ** 2)

        self._values[rows] = multiply(multiply(left, np.where(missing, 0, values)), right)[..., stored]
        self._weight[rows] = (1 / summed(np.where(missing, 0, 1 / weight)))[..., stored]
        spoiled = missing.any(-1, keepdims=True)
        if spoiled.any():
            # Every output is a sum over all four inputs, but a parallel hand takes little from the others.
            gains = (np.abs(jones.matrices) ** 2).reshape(*undo.shape[:-1], 2, 2).sum(-1)
            sizes = gains[stations[0]][..., [0, 0, 1, 1]] * gains[stations[1]][..., [0, 1, 0, 1]]
            slight = summed(sizes * missing) < _SLIGHT**2 * summed(sizes)
            spoiled = spoiled & ~(slight & [True, False, False, True])
        raises = np.linalg.norm(undo, axis=-1) * jones.usual / 2**0.5
        amplified = ~(raises[stations[0]] * raises[stations[1]] < MOST_AMPLIFICATION)[..., None]
        self.unusable[rows] = (spoiled | missing | amplified)[..., stored]

    def values(self, column: str) -> np.ndarray:
        return self._values if column == self._column else self._block.values(column)

    def weights(self) -> np.ndarray:
        return self._weight

    def flags(self) -> np.ndarray:
        return self.flagged | self.unusable

    def uvw(self) -> np.ndarray:
        return self._block.uvw()
