"""Earth orientation scan by scan, from nothing but the past."""

from dataclasses import asdict
from typing import Any
from warnings import warn

import numpy as np
import torch

from torchkf._support.devices import resolve_device
from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory
from torchkf._support.progress import track
from torchkf.vlbi.estimation import priors
from torchkf.vlbi.estimation.noise import NoiseLevels
from torchkf.vlbi.estimation.states import ParameterLayout
from torchkf.vlbi.estimation.tracking import Scan, ScanTracker
from torchkf.vlbi.inputs import PathLike, as_catalogues, as_eop, check_position_sigma, checked, warn_of_gaps
from torchkf.vlbi.model.catalogues import Catalogues
from torchkf.vlbi.model.orientation import EopTable
from torchkf.vlbi.model.reduction import Reduced, reduce_session
from torchkf.vlbi.session import Session
from torchkf.vlbi.solution import FORMAT_VERSION, ClockBreak, EopSeries


class RealTimeFilter:
    """The session filter with every decision made on arrival.

    It starts the clocks, rejects outliers, declares a break at a station's third failed scan in a row, frees a
    station that is far from its catalogue position, scales each station's noise, and starts afresh if it loses
    lock. The process noise keeps its typical values.

    The options are those of `solve_session`; ``ut1_only`` is for an Intensive.
    """

    def __init__(
        self,
        *,
        apriori: Catalogues | PathLike | None = None,
        eop: EopTable | PathLike | None = None,
        ut1_only: bool = False,
        position_sigma: float | None = None,
        device: str | torch.device = "cpu",
    ) -> None:
        check_position_sigma(position_sigma)
        self._catalogues, self._eop, self._device = as_catalogues(apriori), as_eop(eop), resolve_device(device)
        self._ut1_only, self._position_sigma = ut1_only, position_sigma
        self._tracker: ScanTracker | None = None
        self._name, self._day, self._total = "", 0, 0
        self._stations: list[str] = []

    def update(self, scans: Session, *, quiet: bool = True) -> EopSeries:
        """Take one or more new scans, and return the Earth orientation as known at each of their epochs.

        Every call must list the same stations, whether or not they observe in these scans.
        """
        scans = checked(scans)
        count, states = len(scans.observations), ParameterLayout(np.arange(len(scans.stations))).size
        check_memory(16 * count * states, f"filtering {count:,} delays with {states} states", "give fewer at a time")
        data = reduce_session(scans, self._catalogues, self._eop)
        if data is None:
            self._total += count
            return EopSeries(np.empty(0), *np.empty((3, 0, 5)))
        tracker = self._tracker or self._start(data)
        seconds = data.epochs.seconds + 86400 * (scans.day - self._day)
        if [station.name for station in scans.stations] != self._stations:
            raise InputError(f"{scans.name}: the stations must stay {', '.join(self._stations)}")
        if seconds[0] < tracker.seconds:
            raise InputError(f"{scans.name}: the scan at MJD {data.epochs.mjd[0]:.5f} is older than the last one taken")
        self._total += count
        H, variance = tracker.layout.design(data), NoiseLevels.typical(data.leaders).observation_variance(data)
        estimates, restarts, used = [], tracker.restarts, tracker.sums["used"]
        progress = track(seconds, "filtering, scan", total=len(seconds), quiet=quiet)
        for time, rows in zip(progress, data.scans, strict=True):
            belief = tracker.take(Scan(time, data.residual[rows], H[rows], variance[rows]))
            estimates.append(torch.stack([belief.mean, belief.variance.sqrt()])[:, tracker.layout.eop])
        if tracker.restarts > restarts:
            warn(f"{scans.name}: most delays stopped fitting, so the real-time filter started afresh", stacklevel=2)
        if (rejected := len(H) - int(tracker.sums["used"] - used)) > max(0.2 * len(H), 5 * len(data.sites)):
            warn(f"{scans.name}: the real-time filter rejected {rejected} of {len(H)} delays", stacklevel=2)
        return EopSeries(data.epochs.mjd, data.apriori_eop, *torch.stack(estimates, dim=1).cpu().numpy())

    def summary(self) -> dict[str, Any]:
        """The fit so far, under the keys of `Solution.summary`. The WRMS is of the residuals after each update."""
        if self._tracker is None:
            raise InputError("no usable scan has been taken yet")
        sums, breaks = self._tracker.sums, []
        for station, seconds, last_good, size, sigma in self._tracker.breaks:
            mjd, after_mjd = (float(self._day + time / 86400) for time in (seconds, last_good))
            breaks.append(asdict(ClockBreak(self._stations[station], mjd, after_mjd, size / 1000, sigma / 1000)))
        return {
            "format_version": FORMAT_VERSION,
            "session": self._name,
            "wrms_ps": (sums["squares"] / sums["weight"]) ** 0.5,
            "observations_used": int(sums["used"]),
            "observations_total": self._total,
            "clock_breaks": breaks,
            "mean_nis": sums["nis"] / sums["used"],
            "restarts": self._tracker.restarts,
            "ut1_only": self._ut1_only,
            "bad_stations": [self._stations[station] for station in self._tracker.bad_stations],
        }

    def _start(self, data: Reduced) -> ScanTracker:
        warn_of_gaps(data.sites, self._catalogues, self._position_sigma)
        self._name, self._day = data.session.name, data.session.day
        self._stations = [station.name for station in data.session.stations]
        positions = priors.position_sigmas(data.sites, self._position_sigma)
        self._tracker = ScanTracker(positions, data.leaders, ut1_only=self._ut1_only, device=self._device)
        return self._tracker
