"""The ambiguities that the single-band delays left wrong, mended against the delay model and against the fit."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchkf.vlbi.ambiguities import (
    Ambiguities,
    is_belied,
    joining_order,
    mending_change,
    nearest_change,
    rounded_steps,
    station_part,
)
from torchkf.vlbi.estimation.faults import Edits, Fault, FaultSize, Kind
from torchkf.vlbi.estimation.priors import robust_line
from torchkf.vlbi.estimation.states import station_signs
from torchkf.vlbi.model.reduction import Reduced

_WINDOW = 9  # scans
_NEAR_JUMP = 0.1  # of a step. Little of the unmodelled wet delay changes from one median to the next
_WHOLE_BREAK_PS = 250.0  # a break that is this near to whole steps is none
_FEWEST_DELAYS = 3
_NEIGHBOURS = 3  # scans on each side
_BASELINE_PS = 500.0  # true offsets of a baseline are smaller


def follow_clocks(data: Reduced) -> np.ndarray:
    """Changes of the counts (M, 2) that put each X-band delay at the running median of its stations' clocks.

    S band is left alone: its step is no larger than the errors of the model.
    """
    change, ambiguities = np.zeros((len(data.residual), 2), dtype=int), data.ambiguities
    if ambiguities is None or not (step := 1e12 * ambiguities.step[:, 0]).any():
        return change
    days = (data.epochs.seconds - data.epochs.seconds[0]) / 86400
    (clocks, slips), whole = np.zeros((2, len(days), len(data.sites))), float(np.median(step[step > 0]))
    for station, rows, sign, other in joining_order(data.pair, np.zeros(len(data.sites), dtype=bool)):
        if rows.size:
            epoch = data.epoch[rows]
            values = sign * data.residual[rows] + clocks[epoch, other]
            clocks[:, station], slips[:, station] = _clock(days, epoch, values, whole)
    clock, slip = (part[data.epoch[:, None], data.pair] @ [-1, 1] for part in (clocks, slips))
    change[:, 0] = rounded_steps(data.residual - clock, step)
    if ambiguities.automatic:
        change[:, 0] += rounded_steps(whole * slip, step)
    return change


def _clock(days: np.ndarray, epoch: np.ndarray, values: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """A rate and a running median at every epoch (T,), and the whole steps (T,) by which that seems to have slipped."""
    order = np.lexsort((values, epoch))
    seen, first, counts = np.unique(epoch[order], return_index=True, return_counts=True)
    values = values[order][first + counts // 2]
    rate = robust_line(days[seen], values)[1]
    half = min(_WINDOW // 2, len(seen) - 1)
    padded = np.pad(values - rate * days[seen], half, mode="reflect")
    level = np.median(sliding_window_view(padded, 2 * half + 1), axis=1)
    jumps = np.diff(level, prepend=level[0]) / step
    slips = np.cumsum(np.round(jumps) * (np.abs(jumps - np.round(jumps)) < _NEAR_JUMP) * (np.abs(jumps) < 2.5))
    nearest = np.searchsorted((days[seen][1:] + days[seen][:-1]) / 2, days)
    return level[nearest] + rate * days, slips[nearest] - np.round(np.median(slips))


def mend_by_fit(data: Reduced, edits: Edits, residual: np.ndarray, variance: np.ndarray) -> tuple[Edits, np.ndarray]:
    """Turn rejected delays, baseline offsets and breaks that are whole steps off into changes of the counts (M, 2).

    ``residual`` (M,) is of the delays that the fit left out, and NaN for the others; ``variance`` is its own.
    """
    if (ambiguities := data.ambiguities) is None:
        return edits, np.zeros((len(residual), 2), dtype=int)
    excess, step = ambiguities.resolved_excess, 1e12 * ambiguities.step
    with np.errstate(all="ignore"):
        misfit = np.column_stack([band - station_part(data.pair, band) for band in excess.T]) / ambiguities.spacing
    # Where a station keeps failing, the fit may be what is wrong, and it must not overrule the single-band delays.
    change = mending_change(residual, variance, step)
    change[is_belied(misfit + change).any(axis=1) & ~_among_good_scans(data, edits.used)] = 0
    edits = Edits(edits.used | change.any(axis=1), dict(edits.faults))
    for where, (size, _) in edits.of(Kind.BASELINE).items():
        sign = Fault(Kind.BASELINE, where).effect(data)
        own = sign[:, 0] != 0
        usual, bias = (np.ma.median(np.ma.masked_invalid(part[own]), axis=0) for part in (step, sign * misfit))
        (counts,), (rest,) = nearest_change(size, usual.filled(0)[None], bias.filled(np.nan)[None])
        if counts.any() and abs(rest) < _BASELINE_PS:
            change += (sign * counts).astype(int)
            del edits.faults[Fault(Kind.BASELINE, where)]
    for (station, epoch), (_, sigma) in edits.of(Kind.BREAK).items():
        counts, size = _steps_in_break(data, edits, ambiguities.changed(change)[0], station, epoch)
        change += np.outer(station_signs(data, station) * (data.epoch >= epoch), counts).astype(int)
        edits.faults[Fault(Kind.BREAK, (station, epoch))] = FaultSize(size, sigma)
    return edits, change


def _among_good_scans(data: Reduced, used: np.ndarray) -> np.ndarray:
    """Whether both stations of each delay (M,) keep most of their delays in the scans before it, and after it."""
    good = np.ones(len(used), dtype=bool)
    for station in range(len(data.sites)):
        own = (data.pair == station).any(axis=1)
        scan = np.unique(data.epoch[own], return_inverse=True)[1]
        kept = np.pad(np.bincount(scan, used[own]) / np.bincount(scan), _NEIGHBOURS, constant_values=1)
        share = sliding_window_view(kept, _NEIGHBOURS).mean(axis=1)
        good[own] &= np.minimum(share[scan], share[scan + _NEIGHBOURS + 1]) > 0.5
    return good


def _steps_in_break(
    data: Reduced, edits: Edits, ambiguities: Ambiguities, station: int, epoch: int
) -> tuple[np.ndarray, np.ndarray]:
    """The change of a station's counts (2,) from a break on, and the size (1,) that the break then has.

    A break of whole steps is a jump of the single-band delays alone. Any other is the clock's, and those delays then
    say how many steps it holds.
    """
    breaks, sign = edits.of(Kind.BREAK), station_signs(data, station)
    end = min((later for other, later in breaks if other == station and later > epoch), default=np.inf)
    own, size = edits.used & (sign != 0), breaks[station, epoch].size
    before, after = own & (data.epoch < epoch), own & (data.epoch >= epoch) & (data.epoch < end)
    if min(before.sum(), after.sum()) < _FEWEST_DELAYS:
        return np.zeros(2), size
    jump = _single_band_jump(ambiguities, data.pair.sum(axis=1), sign, before, after)
    step = 1e12 * np.median(ambiguities.step[after], axis=0)
    (counts,), (rest,) = nearest_change(size, step[None], jump[None])
    if abs(rest) > _WHOLE_BREAK_PS:
        counts = rounded_steps(jump, np.ones(2))
    return counts, size + step @ counts


def _single_band_jump(
    ambiguities: Ambiguities, baseline: np.ndarray, sign: np.ndarray, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """By how many spacings (2,) a station's resolved excess changes between two sets of delays; 0 if none can tell."""
    excess, jump = sign[:, None] * ambiguities.resolved_excess, np.zeros(2)
    for band in range(2):
        known = np.isfinite(excess[:, band]) & (ambiguities.spacing[:, band] > 0)
        changes: list[float] = []
        for one in np.unique(baseline[before & known]):
            old, new = (rows & known & (baseline == one) for rows in (before, after))
            changes.extend((excess[new, band] - np.median(excess[old, band])) / ambiguities.spacing[new, band])
        if len(changes) >= _FEWEST_DELAYS:
            jump[band] = np.median(changes)
    return jump
