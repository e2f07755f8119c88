"""Earth orientation scan by scan, from nothing but the past."""

import json
import uuid
from dataclasses import asdict, dataclass, field
from typing import Any
from warnings import warn

import numpy as np
import torch

from torchkf._support.devices import resolve_device
from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory
from torchkf._support.progress import track
from torchkf.vlbi.ambiguities import common_multiple
from torchkf.vlbi.estimation import priors
from torchkf.vlbi.estimation.carrying import Ending, station_key
from torchkf.vlbi.estimation.noise import NoiseLevels
from torchkf.vlbi.estimation.states import ParameterLayout
from torchkf.vlbi.estimation.tracking import Scan, ScanTracker
from torchkf.vlbi.inputs import PathLike, as_catalogues, as_eop, check_position_sigma, checked, warn_of_gaps
from torchkf.vlbi.io import filter_file
from torchkf.vlbi.model.catalogues import Catalogues
from torchkf.vlbi.model.orientation import EopTable
from torchkf.vlbi.model.reduction import Reduced, reduce_session
from torchkf.vlbi.session import Session
from torchkf.vlbi.solution import FORMAT_VERSION, ClockBreak, EopSeries


@dataclass
class _Progress:
    """All that the filter remembers beside its tracker and its series, in values that JSON can hold."""

    run: str = field(default_factory=lambda: uuid.uuid4().hex)  # stays the same through saving and loading
    names: list[str] = field(default_factory=list)  # of the sessions so far
    stations: list[str] = field(default_factory=list)  # of the last one, and their `station_key`
    keys: list[str] = field(default_factory=list)
    day: int = 0
    first_mjd: float = 0.0
    total: int = 0
    between_sessions: bool = True
    # Of the sessions before the last one.
    sums: list[float] = field(default_factory=lambda: [0.0] * 4)
    restarts: int = 0
    breaks: list[dict[str, Any]] = field(default_factory=list)


class RealTimeFilter:
    """The session filter with every decision made on arrival.

    It resolves ambiguities, starts the clocks, rejects outliers, declares a break when three scans of a station in a
    row fail alike, frees a station that is far from its catalogue position, scales each station's noise, and starts
    afresh if it loses lock. The process noise keeps its typical values.

    The options are those of `solve_session`; ``ut1_only`` is for an Intensive.

    Example:
        >>> from torchkf import vlbi
        >>> session = vlbi.simulate_session(stations=3, hours=0.5).session
        >>> live = vlbi.RealTimeFilter(position_sigma=1.0, ut1_only=True)
        >>> live.update(session).total.shape
        (10, 5)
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
        self._progress = _Progress()
        self._history = [np.empty((0, 16))]  # rows of MJD, a priori, offsets and sigmas

    @property
    def series(self) -> EopSeries:
        """The Earth orientation as known at each epoch so far."""
        self._history = [np.concatenate(self._history)]
        return _series(self._history[0].copy())

    def update(self, scans: Session, *, quiet: bool = True) -> EopSeries:
        """Take one or more new scans.

        Until `next_session`, every call must list the same stations, whether or not they observe in these scans.

        Returns:
            The Earth orientation as known at each of their epochs.

        Raises:
            InputError: The stations have changed, or a scan is older than the last one taken.
        """
        scans, progress = checked(scans), self._progress
        count, states = len(scans.observations), ParameterLayout(np.arange(len(scans.stations))).size
        check_memory(16 * count * states, f"filtering {count:,} delays with {states} states", "give fewer at a time")
        data, _ = reduce_session(scans, self._catalogues, self._eop)
        if data is None:
            progress.total += count
            return _series(np.empty((0, 16)))
        if not progress.between_sessions and [station.name for station in scans.stations] != progress.stations:
            raise InputError(
                f"{scans.name}: the stations must stay {', '.join(progress.stations)} until next_session()"
            )
        if self._tracker and data.epochs.seconds[0] + 86400 * (scans.day - progress.day) < self._tracker.seconds:
            raise InputError(f"{scans.name}: the scan at MJD {data.epochs.mjd[0]:.5f} is older than the last one taken")
        tracker = self._begin(data) if self._tracker is None or progress.between_sessions else self._tracker
        progress.total += count
        _warn_of_unlike_spacings(data)
        estimates, restarts, used, eop = [], tracker.restarts, tracker.sums[0], tracker.layout.eop
        for scan in track(self._scans(data, tracker), "filtering, scan", total=len(data.apriori_eop), quiet=quiet):
            tracker.take(scan)
            estimates.append(torch.cat([tracker.belief.mean[eop], tracker.belief.variance[eop].sqrt()]))
        delays = len(data.residual)
        if tracker.restarts > restarts:
            warn(f"{scans.name}: most delays stopped fitting, so the real-time filter started afresh", stacklevel=2)
        if (rejected := delays - int(tracker.sums[0] - used)) > max(0.2 * delays, 5 * len(data.sites)):
            warn(f"{scans.name}: the real-time filter rejected {rejected} of {delays} delays", stacklevel=2)
        self._history.append(np.column_stack([data.epochs.mjd, data.apriori_eop, torch.stack(estimates).cpu().numpy()]))
        return _series(self._history[-1].copy())

    def next_session(self) -> None:
        """Say that the next scans are of another session, with a network, clocks and ambiguities of its own.

        Earth orientation and the positions of the stations in both are carried over.
        """
        self._progress.between_sessions = True

    def summary(self) -> dict[str, Any]:
        """The fit so far, under the keys of `Solution.summary`. The WRMS is of the residuals after each update.

        Raises:
            InputError: No usable scan has been taken yet.
        """
        tracker, progress = self._started(), self._progress
        used, nis, weight, squares = (tracker.sums + progress.sums).tolist()
        return {
            "format_version": FORMAT_VERSION,
            "session": " to ".join(dict.fromkeys([progress.names[0], progress.names[-1]])),
            "wrms_ps": (squares / weight) ** 0.5,
            "observations_used": int(used),
            "observations_total": progress.total,
            "clock_breaks": progress.breaks + self._breaks(tracker),
            "mean_nis": nis / used,
            "restarts": progress.restarts + tracker.restarts,
            "ut1_only": self._ut1_only,
            "bad_stations": [progress.stations[station] for station in np.flatnonzero(tracker.bad_stations)],
            "sessions": list(progress.names),
            "run": progress.run,
        }

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write all that `load` needs to go on, with the series so far. The file appears whole or not at all.

        Raises:
            InputError: No usable scan has been taken yet, or the file exists and ``overwrite`` is false.
        """
        tracker = self._started()
        notes = {"settings": self._settings(), "ut1_only": bool(self._ut1_only), "progress": asdict(self._progress)}
        arrays = {"history": np.concatenate(self._history), "apriori": self._eop.with_rates(self._mjd(tracker))}
        filter_file.write(path, tracker, arrays | {"notes": np.array(json.dumps(notes))}, overwrite=overwrite)

    def load(self, path: PathLike) -> None:
        """Become the filter that was saved there.

        This one must have the same catalogues and ``position_sigma``. Its a-priori Earth orientation may be a newer
        one. UT1 is estimated alone from here on only if both filters have ``ut1_only``.

        Raises:
            InputError: The file is damaged, or an option or a catalogue differs; the message names it.
        """
        tracker, arrays = filter_file.read(path, ut1_only=self._ut1_only, device=self._device)
        try:
            notes = json.loads(str(arrays["notes"]))
            progress, saved, ut1_only = _Progress(**notes["progress"]), dict(notes["settings"]), notes["ut1_only"]
            history, apriori = arrays["history"].reshape(-1, 16), arrays["apriori"].reshape(8)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: truncated, corrupt or not a saved real-time filter") from error
        own = self._settings()
        if differing := sorted(key for key in own.keys() | saved.keys() if own.get(key) != saved.get(key)):
            raise InputError(f"{path}: was saved with another {', '.join(differing)}")
        # The state is a correction to the a priori, and so changes with it.
        change, layout = np.zeros(tracker.layout.size), tracker.layout
        change[[*layout.eop, *layout.eop_rate]] = apriori - self._eop.with_rates(progress.day + tracker.seconds / 86400)
        tracker.move(change)
        if ut1_only and not self._ut1_only:  # the first hours of a day cannot be told from an Intensive
            tracker.free_earth_orientation()
        self._ut1_only = tracker.ut1_only = bool(ut1_only and self._ut1_only)
        self._tracker, self._progress, self._history = tracker, progress, [history]

    def _settings(self) -> dict[str, Any]:
        catalogues = {f"catalogue {name}": checksum for name, checksum in self._catalogues.checksums.items()}
        return {"position_sigma": self._position_sigma, **catalogues}

    def _started(self) -> ScanTracker:
        if self._tracker is None:
            raise InputError("no usable scan has been taken yet")
        return self._tracker

    def _mjd(self, tracker: ScanTracker) -> float:
        return self._progress.day + tracker.seconds / 86400

    def _breaks(self, tracker: ScanTracker) -> list[dict[str, Any]]:
        day, stations = self._progress.day, self._progress.stations
        return [
            asdict(
                ClockBreak(stations[int(station)], day + failed / 86400, day + good / 86400, size / 1e3, sigma / 1e3)
            )
            for station, failed, good, size, sigma in tracker.clocks.standing_breaks().tolist()
        ]

    def _scans(self, data: Reduced, tracker: ScanTracker) -> list[Scan]:
        H, variance = tracker.layout.design(data), NoiseLevels.typical(data.leaders).observation_variance(data)
        seconds, found = data.epochs.seconds + 86400 * (data.session.day - self._progress.day), data.ambiguities
        return [
            Scan(time, data.residual[rows], H[rows], variance[rows], data.pair[rows], found and found[rows])
            for time, rows in zip(seconds.tolist(), data.scans, strict=True)
        ]

    def _begin(self, data: Reduced) -> ScanTracker:
        """Start a session's tracker, from the last one's if there is one."""
        warn_of_gaps(data.sites, self._catalogues, self._position_sigma)
        progress, before, ending = self._progress, self._tracker, None
        if before is not None:
            steady = {key: index for index, key in enumerate(progress.keys) if not before.bad_stations[index]}
            last = self._mjd(before)
            ending = Ending(before.belief, before.layout, last, last - progress.first_mjd, steady)
            progress.breaks += self._breaks(before)
            progress.sums, progress.restarts = (
                (before.sums + progress.sums).tolist(),
                progress.restarts + before.restarts,
            )
        progress.names.append(data.session.name)
        progress.stations = [station.name for station in data.session.stations]
        progress.keys = [station_key(site.station.name, site.frame, site.station.position) for site in data.sites]
        progress.day, progress.first_mjd, progress.between_sessions = int(data.session.day), data.epochs.mjd[0], False
        positions = priors.position_sigmas(data.sites, self._position_sigma)
        self._tracker = tracker = ScanTracker(positions, data.leaders, ut1_only=self._ut1_only, device=self._device)
        tracker.start(float(data.epochs.seconds[0]), int(data.pair[0, 0]))
        if ending is not None:
            tracker.inherit(ending, progress.first_mjd, {key: index for index, key in enumerate(progress.keys)})
        return tracker


def _warn_of_unlike_spacings(data: Reduced) -> None:
    """A station's first delay fixes its constant up to that delay's spacing, which says nothing of an unlike one."""
    if data.ambiguities is not None and data.ambiguities.automatic:
        bands = (spacing[spacing > 0] for spacing in data.ambiguities.spacing.T)
        if any(spacing.size and common_multiple(spacing) is None for spacing in bands):
            warn(
                f"{data.session.name}: its ambiguity spacings are no multiples of each other, and the real-time filter "
                "may resolve them wrongly; use the smoother",
                stacklevel=3,
            )


def _series(table: np.ndarray) -> EopSeries:
    return EopSeries(table[:, 0], *np.split(table[:, 1:], 3, axis=1))
