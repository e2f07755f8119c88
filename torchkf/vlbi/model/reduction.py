"""Observed minus computed: a session made ready for estimation."""

from dataclasses import dataclass, fields, replace
from warnings import warn

import erfa
import numpy as np

from torchkf._support.errors import InputError
from torchkf.vlbi.ambiguities import Ambiguities, band_leak
from torchkf.vlbi.model.catalogues import Catalogues, PlacedStation
from torchkf.vlbi.model.delay import Partials, model_delays, session_epochs
from torchkf.vlbi.model.epochs import Epochs
from torchkf.vlbi.model.orientation import EopTable, subdaily_eop
from torchkf.vlbi.session import Session, site_leaders, why_unusable, without_failures

_ELEVATION_LIMIT = np.radians(3.0)


@dataclass(frozen=True, repr=False)
class Reduced:
    """The usable observations in order of time. A scan here is all M_t observations of one of the T epochs."""

    session: Session  # with the a-priori stations and sources
    sites: tuple[PlacedStation, ...]
    epochs: Epochs
    epoch: np.ndarray  # (M,) index
    apriori_eop: np.ndarray  # (T, 5) without the sub-daily part
    residual: np.ndarray  # (M,) ps
    variance: np.ndarray  # (M,) ps^2, the formal one
    zenith_hydrostatic: np.ndarray  # (M, 2) m
    partials: Partials

    @property
    def pair(self) -> np.ndarray:
        """The two stations of each observation (M, 2)."""
        return self.session.observations.stations

    @property
    def ambiguities(self) -> Ambiguities | None:
        return self.session.observations.ambiguities

    @property
    def leaders(self) -> np.ndarray:
        stations = self.session.stations
        return site_leaders(stations) if self.session.shared_weather else np.arange(len(stations))

    @property
    def scans(self) -> list[slice]:
        """The rows of each epoch."""
        edges = np.searchsorted(self.epoch, np.arange(len(self.epochs.seconds) + 1)).tolist()
        return list(map(slice, edges[:-1], edges[1:]))

    def select(self, rows: np.ndarray) -> "Reduced":
        """Only the observations of this mask (M,)."""
        session, epochs = self.session.select(rows), np.unique(self.epoch[rows])
        partials = Partials(*(getattr(self.partials, part.name)[rows] for part in fields(Partials)))
        columns = self.residual[rows], self.variance[rows], self.zenith_hydrostatic[rows]
        return Reduced(session, self.sites, *session_epochs(session), self.apriori_eop[epochs], *columns, partials)

    def compacted(self) -> "Reduced":
        """Without the stations and sources that have no observations."""
        sites = tuple(self.sites[index] for index in np.unique(self.pair))
        return replace(self, session=_compacted(self.session), sites=sites)

    def with_ambiguities(self, change: np.ndarray) -> "Reduced":
        """With ``change`` (M, 2) more ambiguities in the X and the S band."""
        rows = self.session.observations
        if rows.ambiguities is None or not change.any():
            return self
        ambiguities, added = rows.ambiguities.changed(change)
        rows = replace(rows, delay=rows.delay + added, ambiguities=ambiguities)
        changed = replace(self, session=replace(self.session, observations=rows))
        return replace(changed, residual=self.residual + 1e12 * added + _leak(self) - _leak(changed))


def _leak(data: Reduced) -> np.ndarray | float:
    """`band_leak` in ps, which a whole session's residuals are free of."""
    return 0.0 if data.ambiguities is None else 1e12 * band_leak(data.ambiguities, data.pair)


def _compacted(session: Session) -> Session:
    rows = session.observations
    stations, pair = np.unique(rows.stations, return_inverse=True)
    sources, source = np.unique(rows.source, return_inverse=True)
    return replace(
        session,
        stations=tuple(session.stations[index] for index in stations),
        sources=tuple(session.sources[index] for index in sources),
        observations=replace(rows, stations=pair.reshape(-1, 2), source=source),
    )


def _placed(session: Session, catalogues: Catalogues, mjd: float) -> tuple[Session, tuple[PlacedStation, ...]]:
    """With the catalogues' stations and sources. The delays of those that nothing places become unusable."""
    rows, sites = session.observations, tuple(catalogues.site(station, mjd) for station in session.stations)
    stations, sources = tuple(site.station for site in sites), tuple(catalogues.source(s, mjd) for s in session.sources)
    lost_stations = np.isnan([station.position[0] for station in stations])[rows.stations] & rows.usable[:, None]
    lost_sources = np.isnan([source.declination for source in sources])[rows.source] & rows.usable
    lacking = [
        f"{what} {', '.join(listed[index].name for index in np.unique(indices)[:20])}"
        for what, listed, indices in (
            ("the position or the antenna-info of", stations, rows.stations[lost_stations]),
            ("the position of source", sources, rows.source[lost_sources]),
        )
        if indices.size
    ]
    if lacking and not catalogues.files:
        raise InputError(
            f"{session.name}: has only the names of its stations or sources; give catalogues with --apriori"
        )
    if lacking:
        warn(f"{session.name}: the catalogues lack {' and '.join(lacking)}; their delays are left out", stacklevel=4)
    failures = {"a station or source that the catalogues lack": lost_stations.any(axis=1) | lost_sources}
    return without_failures(replace(session, stations=stations, sources=sources), failures), sites


def reduce_session(session: Session, catalogues: Catalogues, eop: EopTable) -> tuple[Reduced | None, str]:
    """Subtract the a-priori delay. None if no observation is usable and above the elevation limit; and the reasons."""
    if not session.observations.usable.any():
        return None, why_unusable(session)
    seconds = session.observations.seconds[session.observations.usable]
    middle = session.day + (seconds.min() + seconds.max()) / 2 / 86400
    whole, sites = _placed(session, catalogues, middle)
    rows = np.flatnonzero(whole.observations.usable)
    if not rows.size:
        return None, why_unusable(whole)
    session = whole.select(rows[np.argsort(whole.observations.seconds[rows], kind="stable")])
    epochs, epoch = session_epochs(session)
    apriori = eop.at(epochs.mjd)
    tides = 0 if catalogues.subdaily_eop is None else subdaily_eop(epochs, catalogues.subdaily_eop)
    velocities = np.array([sites[index].velocity for index in np.unique(session.observations.stations)])
    motion = (epochs.mjd - middle)[:, None, None] / erfa.DJY * velocities
    delays = model_delays(_compacted(session), apriori + tides, catalogues=catalogues, motion=motion)
    low = delays.elevation.min(axis=1) <= _ELEVATION_LIMIT
    session = without_failures(session, {"an elevation below 3 degrees": low})
    columns = 1e12 * (session.observations.delay - delays.total), (1e12 * session.observations.sigma) ** 2
    reduced = Reduced(session, sites, epochs, epoch, apriori, *columns, delays.zenith_hydrostatic, delays.partials)
    return None if low.all() else reduced.select(~low), why_unusable(replace(whole, unusable=session.unusable))


def reduce_observed(session: Session, catalogues: Catalogues, eop: EopTable) -> Reduced:
    """`reduce_session` for a whole session, keeping only the stations and sources that have usable observations."""
    reduced, reasons = reduce_session(session, catalogues, eop)
    if reduced is None or len(reduced.epochs.seconds) < 2:
        raise InputError(f"{session.name}: fewer than two scans are usable and above the horizon{reasons}")
    if reduced.epochs.mjd[-1] > eop.final_until:
        warn(f"{session.name} is newer than C04: the a priori are IERS rapid values or predictions", stacklevel=2)
    absent = [reduced.session.stations[index] for index in np.setdiff1d(session.observations.stations, reduced.pair)]
    if lost := [station.name for station in absent if np.isfinite(station.position).all()]:  # the rest were named
        warn(f"{session.name}: no delay of {', '.join(lost)} is usable{reasons}", stacklevel=2)
    return replace(reduced, residual=reduced.residual - _leak(reduced)).compacted()
