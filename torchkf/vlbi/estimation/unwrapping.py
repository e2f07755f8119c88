"""The ambiguities that the single-band delays left wrong, mended against the delay model and against the fit."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchkf.vlbi.ambiguities import joining_order, mending_change, nearest_change
from torchkf.vlbi.estimation.faults import Edits, Fault, Kind
from torchkf.vlbi.estimation.priors import robust_line
from torchkf.vlbi.model.reduction import Reduced

_WINDOW = 9  # scans
# Shares of a step. The unmodelled wet delay is a few nanoseconds, and little of it changes from one median to the next.
_NEAR_LEVEL = 0.25
_NEAR_JUMP = 0.1
_BASELINE_PS = 500.0  # true offsets of a baseline are smaller


def follow_clocks(data: Reduced) -> np.ndarray:
    """Changes of the counts (M, 2) that put each X-band delay at the running median of its stations' clocks.

    S band is left alone: its step is no larger than the errors of the model.
    """
    change, ambiguities = np.zeros((len(data.residual), 2), dtype=int), data.ambiguities
    if ambiguities is None or not (step := 1e12 * ambiguities.step[:, 0]).any():
        return change
    days = (data.epochs.seconds - data.epochs.seconds[0]) / 86400
    clocks, whole = np.zeros((len(days), len(data.sites))), float(np.median(step[step > 0]))
    for station, rows, sign, other in joining_order(data.pair, np.zeros(len(data.sites), dtype=bool)):
        if rows.size:
            epoch = data.epoch[rows]
            values = sign * data.residual[rows] + clocks[epoch, other]
            clocks[:, station] = _clock(days, epoch, values, whole if ambiguities.automatic else np.inf)
    error = data.residual - clocks[data.epoch[:, None], data.pair] @ [-1, 1]
    steps = np.divide(-error, step, out=np.zeros_like(error), where=step > 0)
    change[:, 0] = np.round(steps) * (np.abs(steps - np.round(steps)) < _NEAR_LEVEL) * (np.abs(steps) < 100)
    return change


def _clock(days: np.ndarray, epoch: np.ndarray, values: np.ndarray, step: float) -> np.ndarray:
    """A rate and a running median at every epoch (T,). It follows any break but one of whole steps."""
    order = np.lexsort((values, epoch))
    seen, first, counts = np.unique(epoch[order], return_index=True, return_counts=True)
    values = values[order][first + counts // 2]
    rate = robust_line(days[seen], values)[1]
    half = min(_WINDOW // 2, len(seen) - 1)
    padded = np.pad(values - rate * days[seen], half, mode="reflect")
    level = np.median(sliding_window_view(padded, 2 * half + 1), axis=1)
    if np.isfinite(step):
        jumps = np.diff(level, prepend=level[0]) / step
        slips = np.cumsum(np.round(jumps) * (np.abs(jumps - np.round(jumps)) < _NEAR_JUMP) * (np.abs(jumps) < 2.5))
        level = level - step * (slips - np.round(np.median(slips)))
    nearest = np.searchsorted((days[seen][1:] + days[seen][:-1]) / 2, days)
    return level[nearest] + rate * days


def mend_by_fit(data: Reduced, edits: Edits, residual: np.ndarray, variance: np.ndarray) -> tuple[Edits, np.ndarray]:
    """Turn baseline offsets and rejected delays that are whole steps off into changes of the counts (M, 2).

    ``residual`` (M,) is of the delays that the fit left out, and NaN for the others; ``variance`` is its own.
    """
    change, ambiguities = np.zeros((len(residual), 2), dtype=int), data.ambiguities
    if ambiguities is None:
        return edits, change
    step, faults = 1e12 * ambiguities.step, dict(edits.faults)
    change = mending_change(residual, variance, step)
    mended = change.any(axis=1)
    for where, (size, _) in edits.of(Kind.BASELINE).items():
        sign = Fault(Kind.BASELINE, where).effect(data)[:, 0]
        (counts,), (rest,) = nearest_change(size, np.median(step[sign != 0], axis=0, keepdims=True))
        if counts.any() and abs(rest) < _BASELINE_PS:
            change += np.outer(sign, counts).astype(int)
            del faults[Fault(Kind.BASELINE, where)]
    return Edits(edits.used | mended, faults), change
