"""Stretches of time, and whole stations, whose delays are beyond repair.

When a receiver or its phase calibration fails, the delays scatter over nanoseconds under good quality codes. One by one
most of them are rejected, but some fall on a common level by chance, and would pass for clock breaks.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_opening

from torchkf.vlbi.estimation.faults import Edits, Fault, FaultSize, Kind, Stretch
from torchkf.vlbi.estimation.noise import NoiseLevels
from torchkf.vlbi.estimation.states import station_signs
from torchkf.vlbi.model.reduction import Reduced

_FAILING_SHARE = 0.2  # of a station's delays, above its usual share
_EXCESS_FAILURES = 5.0  # scans
_EDGE_SCANS = 4
_SHORT_PIECE = 24  # scans
_EXCURSION_SECONDS = 1800.0
_EXCURSION_LEFT = 0.15  # of its largest step
_STEADY_SCANS = 8
_STEADY_SIGMAS = 5.0
_STEADY_PS = 1000.0
_FEWEST_SCANS = 12
_HOPELESS_NOISE_PS = 700.0
_GROSS_OFFSET_PS = 500.0
_AMPLE_SCANS = 60


def without_stretches(data: Reduced, edits: Edits, residual: np.ndarray, variance: np.ndarray) -> Edits:
    """Leave out each station's runs of scans that often fail, and join the breaks in each run into one.

    ``residual`` and ``variance`` (M,) are of the delays that the fit left out; the first is NaN for the others.
    """
    for take_back in (_with_earlier_breaks, _with_steady_runs):
        edits = take_back(data, edits, np.where(edits.used, np.nan, residual), variance)
    edits = _without_excursions(data, edits)
    # Each delay's failure is blamed on one station only: on the one whose run is the more certain.
    open_rows, stretches = np.ones(len(edits.used), dtype=bool), []
    while True:
        runs = [_worst_run(data, edits, open_rows, station) for station in range(len(data.sites))]
        excess, stretch = max(runs)
        if excess < _EXCESS_FAILURES:
            break
        stretches.append(stretch)
        open_rows &= ~stretch.rows(data)
    for stretch in stretches:
        edits = _left_out(data, edits, stretch)
    return replace(edits, stretches=tuple(sorted(stretches)))


def _with_steady_runs(data: Reduced, edits: Edits, residual: np.ndarray, variance: np.ndarray) -> Edits:
    """Take back the runs of rejected scans that agree among themselves: their clock has only broken."""
    used, faults, days = edits.used.copy(), dict(edits.faults), data.epochs.seconds / 86400
    for station in range(len(data.sites)):
        sign = station_signs(data, station)
        for scans, level, rate in _steady_runs(data, sign, residual, variance):
            run = (sign != 0) & (data.epoch >= scans[0]) & (data.epoch <= scans[-1])
            line = level + rate * (days - days[scans[0]])
            used |= run & (np.abs(sign * residual - line[data.epoch]) < 2 * _STEADY_PS)
            later = data.epoch[(sign != 0) & edits.used & (data.epoch > scans[-1])]
            for epoch, way in zip([int(scans[0]), *later[:1].tolist()], (1, -1), strict=False):
                for kind, size in ((Kind.BREAK, line[epoch]), (Kind.RATE_BREAK, rate)):
                    fault = Fault(kind, (station, epoch))
                    before = faults[fault].size if fault in faults else np.zeros(1)
                    faults[fault] = FaultSize(before + way * size, np.array([_STEADY_PS]))
    return replace(edits, used=used, faults=faults)


def _steady_runs(
    data: Reduced, sign: np.ndarray, residual: np.ndarray, variance: np.ndarray
) -> Iterator[tuple[np.ndarray, float, float]]:
    """The epochs of each run of a station's rejected scans that lie on a line, and that line's start and rate."""
    own = np.flatnonzero(sign)
    own = own[np.lexsort(((sign * residual)[own], data.epoch[own]))]
    epochs, first, counts = np.unique(data.epoch[own], return_index=True, return_counts=True)
    medians = own[first + counts // 2]  # NaN, which sorts last, unless most of the scan was left out
    errors, days = (sign * residual)[medians], data.epochs.seconds[epochs] / 86400
    between = errors[:-2] + (errors[2:] - errors[:-2]) * (days[1:-1] - days[:-2]) / (days[2:] - days[:-2])
    straight = np.abs(errors[1:-1] - between) < np.minimum(_STEADY_SIGMAS * variance[medians[1:-1]] ** 0.5, _STEADY_PS)
    for start, end in np.flatnonzero(np.diff(np.concatenate([[0], straight, [0]]))).reshape(-1, 2).tolist():
        run = slice(start, end + 2)
        if len(days[run]) >= _STEADY_SCANS and 86400 * np.ptp(days[run]) > _EXCURSION_SECONDS:
            rate, level = np.polyfit(days[run] - days[start], errors[run], 1)
            yield epochs[run], level, rate


def _with_earlier_breaks(data: Reduced, edits: Edits, residual: np.ndarray, variance: np.ndarray) -> Edits:
    """Move each break back over the rejected scans before it that fit its new level, and take those back."""
    used, faults = edits.used.copy(), dict(edits.faults)
    for (station, epoch), (size, _) in edits.of(Kind.BREAK).items():
        sign, start = station_signs(data, station), epoch
        fits = (sign * residual - size) ** 2 < Kind.OUTLIER.threshold * variance
        for earlier in np.unique(data.epoch[(sign != 0) & (data.epoch < epoch)])[::-1].tolist():
            rows = (sign != 0) & (data.epoch == earlier)
            if used[rows].any() or fits[rows].mean() < 0.75 or Fault(Kind.BREAK, (station, earlier)) in faults:
                break
            used[rows], start = fits[rows], earlier
        faults[Fault(Kind.BREAK, (station, start))] = faults.pop(Fault(Kind.BREAK, (station, epoch)))
    return replace(edits, used=used, faults=faults)


def _worst_run(data: Reduced, edits: Edits, open_rows: np.ndarray, station: int) -> tuple[float, Stretch]:
    """The run of the station's scans in which failures are most in excess of its usual share, and by how many scans."""
    own = open_rows & (data.pair == station).any(axis=1)
    epochs, scan = np.unique(data.epoch[own], return_inverse=True)
    failed = np.bincount(scan, ~edits.used[own]) / np.bincount(scan)
    if not failed.any():
        return 0.0, Stretch(station, 0, 0)
    usual = np.quantile([part.mean() for part in np.array_split(failed, len(failed) // 20 + 1)], 0.25)
    limit = min(_FAILING_SHARE + usual, 0.5)
    # A short piece of clock that often fails is all bad, and has only followed the commonest of its errors.
    breaks = np.isin(epochs, list(_breaks(edits, station)))
    piece = np.cumsum(breaks)
    lengths = np.bincount(piece)[piece]
    doubtful = (lengths <= _SHORT_PIECE) & (np.bincount(piece, failed)[piece] > limit * lengths) & breaks.any()
    failed = np.maximum(failed, doubtful)
    excess = (np.maximum(failed, breaks) - limit) / (1 - limit)
    excess[binary_opening(excess < 0, np.ones(_STEADY_SCANS))] = -len(excess)  # no stretch reaches across a good run
    total = np.concatenate([[0], np.cumsum(excess)])
    end = int((total - np.minimum.accumulate(total)).argmax())
    start = end - int(total[end::-1].argmin())
    if start == end or failed[start:end].mean() < limit:  # breaks alone may be the steps of a change of rate
        return 0.0, Stretch(station, 0, 0)
    # A few scans between a stretch and the session's edge prove nothing. A break at its end is the first good scan.
    first = 0 if start < _EDGE_SCANS else start
    last = len(epochs) - 1 if end > len(epochs) - _EDGE_SCANS else end - 1 - int(not failed[end - 1])
    return float(total[end] - total[start]), Stretch(station, int(epochs[first]), int(epochs[max(last, first)]))


def _without_excursions(data: Reduced, edits: Edits) -> Edits:
    """A clock does not come back from a break. Steps that soon cancel, or that hold one scan, enclose bad data."""
    for station in range(len(data.sites)):
        own = (data.pair == station).any(axis=1)
        for first in _breaks(edits, station):
            steps = {epoch: size for epoch, size in _breaks(edits, station).items() if epoch >= first}
            epochs, levels = list(steps), np.cumsum(list(steps.values()))
            for count in reversed(range(1, len(epochs) if first in steps else 0)):
                scans = np.unique(data.epoch[own & edits.used & (data.epoch >= first) & (data.epoch < epochs[count])])
                brief = not scans.size or np.ptp(data.epochs.seconds[scans]) < _EXCURSION_SECONDS
                if len(scans) <= 1 or (brief and abs(levels[count]) < _EXCURSION_LEFT * np.abs(levels[:count]).max()):
                    edits = _left_out(data, edits, Stretch(station, first, epochs[count] - 1))
                    break
    return edits


def _breaks(edits: Edits, station: int) -> dict[int, float]:
    return {epoch: size.item() for (other, epoch), (size, _) in edits.of(Kind.BREAK).items() if other == station}


def _left_out(data: Reduced, edits: Edits, stretch: Stretch) -> Edits:
    """The sum of the breaks in the stretch and at its end stays as one, which must earn its place in the next round."""
    used, faults, station = edits.used & ~stretch.rows(data), dict(edits.faults), stretch.station
    later = data.epoch[used & (data.pair == station).any(axis=1) & (data.epoch > stretch.last)]
    end = int(later.min(initial=len(data.epochs.seconds)))
    epochs = [epoch for epoch in _breaks(edits, station) if stretch.first <= epoch <= end]
    inside = [faults.pop(Fault(Kind.BREAK, (station, epoch))) for epoch in epochs]
    if inside and later.size:
        faults[Fault(Kind.BREAK, (station, end))] = FaultSize(np.sum([one.size for one in inside], 0), inside[-1].sigma)
    return replace(edits, used=used, faults=faults)


def hopeless_station(data: Reduced, edits: Edits, noise: NoiseLevels) -> int | None:
    """A station that, unlike the rest, has a break every few scans, mostly outliers, or nanoseconds of noise.

    So is one that seems displaced and fits its few scans badly even then: its position has only soaked up its errors.
    """
    badness, scatter = np.zeros(len(data.sites)), np.sqrt(noise["added"] + noise["jitter"])
    noisiness, judged = scatter / max(_HOPELESS_NOISE_PS, 10 * np.median(scatter)), ~edits.in_stretches(data)
    for station in range(len(data.sites)):
        own = (data.pair == station).any(axis=1)
        if own.sum() >= 6 and edits.used[~own].sum() > max(0.75 * (judged & ~own).sum(), 10):
            scans, good_scans = (len(np.unique(data.epoch[own & rows])) for rows in (judged, edits.used))
            # Its bad stretches are not held against it, if enough is left beside them.
            enough = good_scans >= _FEWEST_SCANS and judged[own].mean() > 1 / 3
            rejected = 1 - edits.used[own & (judged | (not enough))].mean()
            badness[station] = max(2 * rejected, len(_breaks(edits, station)) / max(12, scans / 10), noisiness[station])
            if (station,) in edits.of(Kind.STATION):
                offsets = [abs(size.item()) for pair, (size, _) in edits.of(Kind.BASELINE).items() if station in pair]
                doubts = 5 * rejected, 5 * noisiness[station], max(offsets, default=0) / _GROSS_OFFSET_PS
                badness[station] = max(badness[station], max(doubts) * (good_scans < _AMPLE_SCANS))
    return int(badness.argmax()) if badness.max() > 1 else None
