"""What is known of the state before the first scan. The datum lies here."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from torchkf.vlbi.estimation.states import ParameterLayout, baseline_partials
from torchkf.vlbi.model.catalogues import PlacedStation
from torchkf.vlbi.model.reduction import Reduced
from torchkf.vlbi.session import Session

CATALOGUE_SIGMA_MM = 6.0  # horizontal: loading, thermal expansion and extrapolation, on top of the catalogue's own
HEADER_SIGMA_MM = 150.0  # a session file's positions are not brought to its epoch
FREE_POSITION_MM = 1000.0
FREE_SOURCE_MAS = 100.0
WET_MM = 300.0
FREE_CLOCK_PS = 3e4
FREE_CLOCK_RATE_PS = 1e5  # a day

_SHORT_SECONDS = 6 * 3600
# Wide enough that the a priori has no say, and no wider, since the covariance must shrink from here in float64.
_ALL_EOP = [20.0, 20.0, 2.0, 20.0, 20.0], [3.0, 3.0, 0.2]
# An hour or two, or one baseline, can give only UT1: the rest keep the a priori's own uncertainty.
_UT1_ONLY = [0.1, 0.1, 2.0, 0.1, 0.1], [0.1, 0.1, 0.02]


def is_ut1_only(session: Session) -> bool:
    """Whether the session is an Intensive, or as weak as one."""
    rows = session.observations
    return bool(len(np.unique(rows.stations)) < 3 or np.ptp(rows.seconds) < _SHORT_SECONDS)


def position_sigmas(sites: Sequence[PlacedStation], horizontal_mm: float | None) -> np.ndarray:
    """East, north and up (S, 3) in mm.

    The data cannot tell a turn of the network from Earth orientation, so the estimate takes the smallest weighted
    corrections: no net rotation or translation. Unlike a hard constraint, this leaves the frame's error in the sigmas.
    """
    sigmas = []
    for site in sites:
        if site.frame is None and horizontal_mm is None:
            sigmas.append(np.full(3, HEADER_SIGMA_MM))
        else:
            sigmas.append(np.hypot((horizontal_mm or CATALOGUE_SIGMA_MM) * np.array([1, 1, 2]), 1000 * site.sigma))
    return np.array(sigmas)


def prior_sigmas(layout: ParameterLayout, positions: np.ndarray, *, anchor: int, ut1_only: bool) -> np.ndarray:
    """Standard deviations (n,) of the first state. The clock of station ``anchor`` sets the time scale."""
    sigma = np.zeros(layout.size)
    sigma[layout.eop], sigma[layout.eop_rate] = _UT1_ONLY if ut1_only else _ALL_EOP
    sigma[layout.clock], sigma[layout.clock_rate] = FREE_CLOCK_PS, FREE_CLOCK_RATE_PS
    sigma[[layout.clock[anchor], layout.clock_rate[anchor]]] = 10.0
    sigma[layout.wet] = WET_MM
    sigma[layout.gradient] = 0.7
    sigma[layout.wet[layout.twins]], sigma[layout.gradient[layout.twins]] = 20.0, 0.1
    sigma[layout.position] = positions
    sigma[layout.passing] = 1.0  # replaced by their own noise at every scan
    sigma[layout.velocity] = 30.0
    sigma[layout.baseline] = 1000.0
    sigma[layout.source] = 0.5
    return sigma


def busiest_station(data: Reduced) -> int:
    """The one with the most delays, whose clock anchors the others."""
    return int(np.bincount(data.pair.ravel()).argmax())


def first_clocks(data: Reduced, anchor: int) -> np.ndarray:
    """Each clock's rough offset (ps) and rate (ps a day) at the first scan (S, 2), from medians along baselines.

    Clocks can be 10^8 times the noise off. A prior that wide would leave no digits for the answer.
    """
    stations = len(data.sites)
    counts = np.zeros((stations, stations))
    np.add.at(counts, tuple(np.sort(data.pair).T), 1)
    tree, clocks, reached = minimum_spanning_tree(-counts), np.zeros((stations, 2)), set()
    days = (data.epochs.seconds[data.epoch] - data.epochs.seconds[0]) / 86400
    for root in (anchor, *range(stations)):  # more than one root only if the network falls apart
        if root not in reached:
            order, parents = breadth_first_order(tree, root, directed=False)
            reached |= set(order)
            for station in order[1:]:
                signs = baseline_partials(data, (parents[station], station))
                rows = signs != 0
                clocks[station] = clocks[parents[station]] + robust_line(days[rows], (signs * data.residual)[rows])
    return clocks


def robust_line(days: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The level of the first few points, and the median slope over short spans, so that breaks spoil neither."""
    lag = min(max(len(days) // 4, 1), 8)
    spans = days[lag:] - days[:-lag]
    slopes = (values[lag:] - values[:-lag])[spans > 0] / spans[spans > 0]
    rate = np.median(slopes) if slopes.size else 0.0
    return np.array([np.median((values - rate * days)[:5]), rate])
