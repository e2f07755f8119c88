"""Which of the countless possible faults are worth testing together."""

import numpy as np

from torchkf.vlbi.estimation.disturbances import Disturbances
from torchkf.vlbi.estimation.faults import Edits, Fault, Kind
from torchkf.vlbi.estimation.states import ParameterLayout
from torchkf.vlbi.model.reduction import Reduced

_FEWEST_SCANS = 3  # with fewer, a source or a baseline would explain any outlier
_MOST_OUTLIERS = 600
_MOST_SCANS = 150
_MOST_BREAKS = 40
_MOST_GROUPS = 150
MOST_SUSPECTS = _MOST_OUTLIERS + _MOST_SCANS + 10 * _MOST_BREAKS + 3 * _MOST_GROUPS


def outlier_statistic(weight: np.ndarray, smoothed: Disturbances) -> np.ndarray:
    """The chi-square (M,) that taking out each observation would remove."""
    return weight * smoothed.residual**2 / np.maximum(1 - weight * smoothed.fit_variance, 1e-6)


def suspects(
    data: Reduced, layout: ParameterLayout, edits: Edits, weight: np.ndarray, smoothed: Disturbances
) -> list[Fault]:
    """The known faults, and the likeliest new ones of each kind as judged one at a time."""
    error = weight * smoothed.residual
    counts, scores = np.zeros((2, len(data.epochs.seconds), len(data.sites)))
    np.add.at(counts, (data.epoch[:, None], data.pair), edits.used[:, None])
    np.add.at(scores, (data.epoch[:, None], data.pair), np.outer(error, [-1, 1]))
    scans = np.where(counts > 1, scores**2 / np.maximum(smoothed.shock_information[:, layout.passing[:, 0]], 1e-12), 0)
    source, direction = data.session.observations.source[:, None], np.sign(np.diff(data.pair))
    found = [
        *edits.faults,
        *(Fault(Kind.OUTLIER, at) for at in _largest(outlier_statistic(weight, smoothed), 12, _MOST_OUTLIERS)),
        *(Fault(Kind.SCAN, at) for at in _largest(scans.T, 14, _MOST_SCANS)),
        *_step_suspects(Kind.BREAK, layout.clock, edits, counts > 0, smoothed),
        *_step_suspects(Kind.RATE_BREAK, layout.clock_rate, edits, counts > 0, smoothed),
        *_group_suspects(Kind.BASELINE, np.sort(data.pair), direction, data.epoch, weight, error),
        *_group_suspects(Kind.SOURCE, source, data.partials.source, data.epoch, weight, error),
        *(
            Fault(Kind.STATION, (station,))
            for station in np.flatnonzero((counts > 0).sum(axis=0) >= 4 * _FEWEST_SCANS).tolist()
        ),
    ]
    return list(dict.fromkeys(found))


def _largest(statistic: np.ndarray, floor: float, most: int) -> list[tuple[int, ...]]:
    places = np.argwhere(statistic > floor)
    return [tuple(place) for place in places[np.argsort(-statistic[statistic > floor])[:most]].tolist()]


def _step_suspects(
    kind: Kind, states: np.ndarray, edits: Edits, present: np.ndarray, smoothed: Disturbances
) -> list[Fault]:
    """The peaks of the test for a step in each station's state, and the scans beside them and beside known breaks."""
    statistic = smoothed.shock_score[:, states] ** 2 / np.maximum(smoothed.shock_information[:, states], 1e-20)
    peaks = np.zeros_like(statistic)
    epochs = [np.flatnonzero(column)[1:] for column in present.T]
    for station, own in enumerate(epochs):
        padded = np.pad(statistic[own, station], 1)
        peaks[own, station] = padded[1:-1] * ((padded[1:-1] >= padded[:-2]) & (padded[1:-1] >= padded[2:]))
    found = []
    for station, epoch in [*_largest(peaks.T, 10, _MOST_BREAKS), *edits.of(Kind.BREAK), *edits.of(Kind.RATE_BREAK)]:
        at = int(np.searchsorted(epochs[station], epoch))
        found += [Fault(kind, (station, near)) for near in epochs[station][max(at - 2, 0) : at + 3].tolist()]
    return found


def _group_suspects(
    kind: Kind, labels: np.ndarray, partials: np.ndarray, epoch: np.ndarray, weight: np.ndarray, error: np.ndarray
) -> list[Fault]:
    """Baselines or sources whose residuals lean one way. The filter hides part of any lean, hence the low floor."""
    groups, member = np.unique(labels, axis=0, return_inverse=True)
    statistic = np.zeros(len(groups))
    for column in partials.T:
        information = np.bincount(member.ravel(), weight * column**2)
        statistic += np.bincount(member.ravel(), error * column) ** 2 / np.maximum(information, 1e-12)
    scans = np.unique(np.column_stack([member.ravel(), epoch])[weight > 0], axis=0)
    statistic *= np.bincount(scans[:, 0], minlength=len(groups)) >= _FEWEST_SCANS
    return [Fault(kind, tuple(groups[group].tolist())) for (group,) in _largest(statistic, 1, _MOST_GROUPS)]
