"""Earth orientation: the a-priori table, its tidal part, and the rotation that they give.

Everywhere the five parameters are x and y of the pole (mas), UT1-UTC (ms), and dX and dY (mas).
"""

from dataclasses import dataclass, field

import erfa
import numpy as np

from torchkf._support.errors import InputError
from torchkf.vlbi.model.earth import MAS, ROTATION_RATE
from torchkf.vlbi.model.epochs import Epochs, tai_minus_utc

_MAX_GAP_DAYS = 5.0


@dataclass(frozen=True)
class EopTable:
    """Values (N, 5) at increasing UTC dates (N,). Those after ``final_until`` are rapid or predicted."""

    mjd: np.ndarray = field(repr=False)
    values: np.ndarray = field(repr=False)
    origin: str = "the Earth orientation table"
    final_until: float = np.inf

    def at(self, mjd: np.ndarray) -> np.ndarray:
        """Four-point Lagrange interpolation (T, 5), of UT1-TAI so that leap seconds do no harm."""
        outside = (mjd < self.mjd[0]) | (mjd > self.mjd[-1])
        if outside.any():
            span = f"covers MJD {self.mjd[0]:.0f} to {self.mjd[-1]:.0f}, not {mjd[outside][0]:.2f}"
            raise InputError(f"{self.origin}: {span}; give an Earth orientation table that does with --eop")
        rows = np.clip(np.searchsorted(self.mjd, mjd, "right") - 2, 0, len(self.mjd) - 4)[:, None] + np.arange(4)
        nodes, values = self.mjd[rows], self.values[rows]
        if np.diff(nodes).max() > _MAX_GAP_DAYS:
            raise InputError(f"{self.origin}: has a gap of more than {_MAX_GAP_DAYS:.0f} days near MJD {mjd[0]:.0f}")
        values[..., 2] -= 1000 * (tai_minus_utc(nodes) - tai_minus_utc(mjd)[:, None])
        weights = np.ones_like(nodes)
        for node, other in np.argwhere(~np.eye(4, dtype=bool)):
            weights[:, node] *= (mjd - nodes[:, other]) / (nodes[:, node] - nodes[:, other])
        return np.einsum("tk,tkp->tp", weights, values)

    def with_rates(self, mjd: float) -> np.ndarray:
        """The five values at one date, and then the rates a day of the pole and of UT1-TAI (8,)."""
        dates = np.clip(mjd + np.array([0, -0.01, 0.01]), min(self.mjd[0], mjd), max(self.mjd[-1], mjd))
        values = self.at(dates)
        change = (values[2] - values[1])[:3] - [0, 0, 1000 * np.diff(tai_minus_utc(dates[1:])).item()]
        return np.concatenate([values[0], change / (dates[2] - dates[1])])


def subdaily_eop(epochs: Epochs, terms: np.ndarray) -> np.ndarray:
    """The ocean tides' effect on the five parameters (T, 5), from a table such as Desai and Sibois (2016)."""
    phase = epochs.delaunay @ terms[:, :6].T
    return np.pad(np.sin(phase) @ terms[:, 6::2] + np.cos(phase) @ terms[:, 7::2], ((0, 0), (0, 2))) / 1000


def earth_rotation(epochs: Epochs, eop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The GCRS-to-ITRS matrix (T, 3, 3) and the spin vector in the GCRS (T, 3), IERS Conventions (2010) eq. 5.1."""
    x, y = erfa.xy06(*epochs.terrestrial)
    x, y = x + MAS * eop[:, 3], y + MAS * eop[:, 4]
    precession = erfa.c2ixys(x, y, erfa.s06(*epochs.terrestrial, x, y))
    wobble = erfa.pom00(MAS * eop[:, 0], MAS * eop[:, 1], erfa.sp00(*epochs.terrestrial))
    angle = erfa.era00(*epochs.julian(eop[:, 2] / 1000))
    return erfa.c2tcio(precession, angle, wobble), ROTATION_RATE * precession[:, 2]
