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
_PLAUSIBLE = 0.8  # spacings that a single-band delay can be off
_NEAR_STEP = 0.25  # of a step. Side lobes and the unmodelled wet delay are a few nanoseconds
_TRIAL_CONSTANTS = np.arange(-2000, 2000) / 400  # in usual spacings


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

    @property
    def resolved_excess(self) -> np.ndarray:
        """The excess (M, 2) under the present counts."""
        return self.excess + self.count * self.spacing

    @property
    def resolved_split(self) -> np.ndarray:
        """The split (M,) under the present counts."""
        return self.split + (self.count * self.spacing) @ [-1, 1]

    def changed(self, change: np.ndarray) -> tuple["Ambiguities", np.ndarray]:
        """With ``change`` (M, 2) more spacings, and what that adds to the delays (M,)."""
        return replace(self, count=self.count + change), (change * self.step).sum(axis=1)


def is_belied(misfit: np.ndarray) -> np.ndarray:
    """Whether a count is farther from its single-band delay, in spacings, than noise can put it."""
    return np.abs(misfit) > _PLAUSIBLE


def nearest_change(
    error: np.ndarray, step: np.ndarray, misfit: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The change of counts (M, 2) with steps (M, 2) that best cancels each ``error`` (M,), and what is left of it.

    S band's steps are so small that some number of them fits many an error by chance. So they must also suit the
    single-band delays, if ``misfit`` (M, 2) says by how many spacings the present counts exceed those.
    """
    left = error[:, None] + step @ _NEIGHBOURS.T
    if misfit is not None:
        left[is_belied(misfit[:, 1:] + _NEIGHBOURS[:, 1]) & (_NEIGHBOURS[:, 1] != 0)] = np.inf
    best = np.abs(left).argmin(axis=1)
    return _NEIGHBOURS[best], left[np.arange(len(left)), best]


def rounded_steps(error: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The whole steps (M,) that cancel each ``error`` (M,) roughly; 0 where it lies between two, or is NaN."""
    steps = np.divide(-np.nan_to_num(error), step, out=np.zeros_like(error), where=step > 0)
    return (np.round(steps) * (np.abs(steps - np.round(steps)) < _NEAR_STEP) * (np.abs(steps) < 100)).astype(int)


def mending_change(
    error: np.ndarray, variance: np.ndarray, step: np.ndarray, misfit: np.ndarray | None = None
) -> np.ndarray:
    """`nearest_change` (M, 2) where it brings a delay into a fit that is sharp enough to tell; elsewhere none."""
    change, left = nearest_change(np.nan_to_num(error), step, misfit)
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


def station_part(pair: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The part (M,) of the values that is one constant for each station, by medians that pass over NaN."""
    good = np.isfinite(values)
    return _median_constants(pair[good], values[good], np.full(pair.max() + 1, np.nan))[pair] @ [-1, 1]


def _median_constants(pair: np.ndarray, values: np.ndarray, known: np.ndarray) -> np.ndarray:
    return station_constants(pair, values, lambda estimates, _: float(np.median(estimates)), known)


def band_leak(ambiguities: Ambiguities, pair: np.ndarray) -> np.ndarray:
    """The noise (M,) in seconds that a station's constant offset between its bands puts into the ionosphere-free delay.

    The offset is of the receiver and of whole spacings, and no ionosphere. But it is scaled like one, by effective
    frequencies that change from delay to delay. Without this part, the choice of each station's counts does not matter.
    """
    with np.errstate(all="ignore"):
        weight = np.where(ambiguities.step[:, 1] != 0, ambiguities.step[:, 1] / ambiguities.spacing[:, 1], np.nan)
    if np.isnan(weight).all():
        return np.zeros(len(pair))
    return np.nan_to_num((weight - np.nanmedian(weight)) * station_part(pair, ambiguities.resolved_split))


def circular_peak(values: np.ndarray, spacing: np.ndarray) -> float:
    """The constant nearest zero with which the values agree best, each modulo its own spacing."""
    periods, group = np.unique(spacing, return_inverse=True)
    phasors = np.zeros(len(periods), dtype=complex)
    np.add.at(phasors, group, np.exp(2j * np.pi * values / spacing))
    # Unlike spacings agree only at the true constant, which can be several of them from zero.
    trials = periods[np.bincount(group).argmax()] * _TRIAL_CONSTANTS
    agreement = (np.exp(-2j * np.pi * trials[:, None] / periods) @ phasors).real / len(values)
    return float(trials[(agreement - 1e-4 * np.abs(_TRIAL_CONSTANTS)).argmax()])


def common_multiple(spacing: np.ndarray) -> float | None:
    """The least of the spacings of which nearly all are whole parts."""
    periods, delays = np.unique(spacing, return_counts=True)
    parts = periods[:, None] / periods
    divided = (np.abs(parts - np.maximum(np.round(parts), 1)) < 1e-4) @ delays > 0.98 * len(spacing)
    return float(periods[divided][0]) if divided.any() else None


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
    # Whole spacings at a station are free. Those that bring the bands together are best, since they leak least.
    split = replace(ambiguities, count=rounded_counts(ambiguities, pair, constants)).resolved_split
    good = np.isfinite(split) & np.isfinite(ambiguities.excess[:, 1]) & (ambiguities.spacing[:, 1] > 0)
    if whole := common_multiple(ambiguities.spacing[good, 1]):
        levels = _median_constants(pair[good], split[good], 0 * known[:, 1])
        constants[:, 1] -= whole * np.round(levels / whole)
    return constants
