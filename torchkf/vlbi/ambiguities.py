"""Group-delay ambiguities, and how the single-band delays resolve them.

A band is observed in a few narrow channels, so its group delay is known only up to a multiple of a spacing, usually
50 ns in X band and 100 ns in S band. The single-band delay has no such ambiguity, and is a hundred times less precise.
Their difference holds neither geometry, clock nor ionosphere: it is one constant of the receiver for each station.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from itertools import product

import numpy as np

# The changes in X and S band that are tried on a delay that does not fit.
_NEIGHBOURS = np.array(sorted(product(range(-3, 4), range(-2, 3)), key=lambda counts: np.abs(counts).sum()))
_SHARP = 8.0  # sigmas that a step must span before a fit can tell one count from the next
_FITTING = 3.5  # sigmas
_TRIAL_CONSTANTS = np.linspace(-0.5, 0.5, 400, endpoint=False)


@dataclass(frozen=True)
class Ambiguities:
    """What is needed to resolve M delays anew. The last axis is the X and the S band, and times are in seconds."""

    count: np.ndarray  # (M, 2) whole spacings that have been added to the correlator's group delays
    spacing: np.ndarray  # (M, 2)
    step: np.ndarray  # (M, 2) what one more spacing adds to the ionosphere-free delay; 0 if it cannot be changed
    excess: np.ndarray  # (M, 2) the correlator's group delay less its single-band delay; NaN where that is not needed
    split: np.ndarray  # (M,) the correlator's group delay in S band less that in X band

    def __getitem__(self, rows: np.ndarray | slice) -> "Ambiguities":
        return Ambiguities(*(getattr(self, part.name)[rows] for part in fields(self)))

    @property
    def automatic(self) -> bool:
        """Whether the counts came from the single-band delays, and not from an analyst."""
        return bool(np.isfinite(self.excess).any())

    def changed(self, change: np.ndarray) -> tuple["Ambiguities", np.ndarray]:
        """With ``change`` (M, 2) more spacings, and what that adds to the delays (M,)."""
        return replace(self, count=self.count + change), (change * self.step).sum(axis=1)


def nearest_change(error: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The change of counts (M, 2) with steps (M, 2) that best cancels each ``error`` (M,), and what is left of it."""
    left = error[:, None] + step @ _NEIGHBOURS.T
    best = np.abs(left).argmin(axis=1)
    return _NEIGHBOURS[best], left[np.arange(len(left)), best]


def mending_change(error: np.ndarray, variance: np.ndarray, step: np.ndarray) -> np.ndarray:
    """`nearest_change` (M, 2) where it brings a delay into a fit that is sharp enough to tell; elsewhere none."""
    change, left = nearest_change(np.nan_to_num(error), step)
    sharp = ((step**2 > _SHARP**2 * variance[:, None]) | (change == 0)).all(axis=1)
    return change * (sharp & (left**2 < _FITTING**2 * variance))[:, None]


def joining_order(pair: np.ndarray, known: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """Add the stations of delays ``pair`` (M, 2) to those that are ``known`` (S,), the best connected first.

    Gives each station, the rows that tie it to earlier ones, its sign in them, and the stations at their other ends.
    A station that starts a network has no rows.
    """
    known, delays = known.copy(), np.bincount(pair.ravel(), minlength=len(known))
    while (waiting := ~known & (delays > 0)).any():
        tied = known[pair][:, ::-1] & ~known[pair]
        ties = np.bincount(pair[tied], minlength=len(known))
        station = int((ties if ties.any() else delays * waiting).argmax())
        rows, end = np.nonzero(tied & (pair == station))
        yield station, rows, 2 * end - 1, pair[rows, 1 - end]
        known[station] = True


def station_constants(
    pair: np.ndarray, values: np.ndarray, level: Callable[[np.ndarray, np.ndarray], float], known: np.ndarray
) -> np.ndarray:
    """Fill the NaN of ``known`` (S,) so that station 2's constant less station 1's follows the ``values`` (M,).

    ``level`` takes a new station's estimates and their rows, and gives its constant.
    """
    constants = known.copy()
    for station, rows, sign, other in joining_order(pair, np.isfinite(known)):
        constants[station] = level(sign * values[rows] + constants[other], rows) if rows.size else 0.0
    return constants


def circular_peak(values: np.ndarray, spacing: np.ndarray) -> float:
    """The constant nearest zero with which the values agree best, each modulo its own spacing."""
    periods, group = np.unique(spacing, return_inverse=True)
    phasors = np.zeros(len(periods), dtype=complex)
    np.add.at(phasors, group, np.exp(2j * np.pi * values / spacing))
    trials = periods[-1] * _TRIAL_CONSTANTS
    return float(trials[(np.exp(-2j * np.pi * trials[:, None] / periods) @ phasors).real.argmax()])


def rounded_counts(ambiguities: Ambiguities, pair: np.ndarray, constants: np.ndarray) -> np.ndarray:
    """The counts (M, 2) under the stations' ``constants`` (S, 2). Triangles of baselines close by construction."""
    with np.errstate(all="ignore"):
        counts = np.round((constants[pair[:, 1]] - constants[pair[:, 0]] - ambiguities.excess) / ambiguities.spacing)
    return np.where(np.abs(counts) < 1e9, counts, ambiguities.count).astype(int)


def receiver_constants(ambiguities: Ambiguities, pair: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Group less single-band delay for each station and band (S, 2), where ``known`` has NaN and there are delays."""
    constants = known.copy()
    for band in range(2):
        good = np.isfinite(ambiguities.excess[:, band]) & (ambiguities.spacing[:, band] > 0)
        spacing = ambiguities.spacing[good, band]

        def peak(values: np.ndarray, rows: np.ndarray, spacing: np.ndarray = spacing) -> float:
            return circular_peak(values, spacing[rows])

        constants[:, band] = station_constants(pair[good], ambiguities.excess[good, band], peak, known[:, band])
    # Whole spacings at a station are free. Those that bring the bands together are best, since the difference of the
    # bands is scaled by effective frequencies that change from delay to delay.
    split = ambiguities.split + (rounded_counts(ambiguities, pair, constants) * ambiguities.spacing) @ [-1, 1]
    good = np.isfinite(split) & np.isfinite(ambiguities.excess[:, 1])
    if good.any():
        whole, new = ambiguities.spacing[good, 1].max(), np.isnan(known[:, 1])
        levels = station_constants(
            pair[good], split[good], lambda values, _: float(np.median(values)), np.where(new, np.nan, 0.0)
        )
        constants[:, 1] -= whole * np.round(levels / whole)
    return constants
