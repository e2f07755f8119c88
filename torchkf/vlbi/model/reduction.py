"""Observed minus computed: a session made ready for estimation."""

from dataclasses import dataclass, fields, replace
from warnings import warn

import erfa
import numpy as np

from torchkf._support.errors import InputError
from torchkf.vlbi.model.catalogues import Catalogues, PlacedStation
from torchkf.vlbi.model.delay import Delays, Partials, model_delays, session_epochs
from torchkf.vlbi.model.epochs import Epochs
from torchkf.vlbi.model.orientation import EopTable, subdaily_eop
from torchkf.vlbi.session import Session, site_leaders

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
    def leaders(self) -> np.ndarray:
        return site_leaders(self.session.stations)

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
        rows = self.session.observations
        stations, pair = np.unique(rows.stations, return_inverse=True)
        sources, source = np.unique(rows.source, return_inverse=True)
        session = replace(
            self.session,
            stations=tuple(self.session.stations[index] for index in stations),
            sources=tuple(self.session.sources[index] for index in sources),
            observations=replace(rows, stations=pair.reshape(-1, 2), source=source),
        )
        return replace(self, session=session, sites=tuple(self.sites[index] for index in stations))


def reduce_session(session: Session, catalogues: Catalogues, eop: EopTable) -> Reduced | None:
    """Subtract the a-priori delay. None if no observation is usable and above the elevation limit."""
    rows = np.flatnonzero(session.observations.usable)
    if not rows.size:
        return None
    session = session.select(rows[np.argsort(session.observations.seconds[rows], kind="stable")])
    middle = float(session.mjd[[0, -1]].mean())
    sites = tuple(catalogues.site(station, middle) for station in session.stations)
    stations, sources = tuple(site.station for site in sites), tuple(map(catalogues.source, session.sources))
    session = replace(session, stations=stations, sources=sources)
    epochs, epoch = session_epochs(session)
    years = (epochs.mjd - middle) / erfa.DJY
    delays = _apriori_delays(session, catalogues, eop, years[:, None, None] * np.array([s.velocity for s in sites]))
    columns = 1e12 * (session.observations.delay - delays.total), (1e12 * session.observations.sigma) ** 2
    reduced = Reduced(
        session, sites, epochs, epoch, eop.at(epochs.mjd), *columns, delays.zenith_hydrostatic, delays.partials
    )
    high = delays.elevation.min(axis=1) > _ELEVATION_LIMIT
    return reduced.select(high) if high.any() else None


def _apriori_delays(session: Session, catalogues: Catalogues, eop: EopTable, motion: np.ndarray) -> Delays:
    """`model_delays` with the table's Earth orientation and the catalogues' tides."""
    epochs, _ = session_epochs(session)
    orientation = eop.at(epochs.mjd)
    if catalogues.subdaily_eop is not None:
        orientation += subdaily_eop(epochs, catalogues.subdaily_eop)
    loading = np.array([catalogues.ocean_loading.get(station.name, np.zeros((6, 11))) for station in session.stations])
    return model_delays(session, orientation, loading=loading, motion=motion)


def reduce_observed(session: Session, catalogues: Catalogues, eop: EopTable) -> Reduced:
    """`reduce_session` for a whole session, keeping only the stations and sources that have usable observations."""
    reduced = reduce_session(session, catalogues, eop)
    if reduced is None or len(reduced.epochs.seconds) < 2:
        raise InputError(f"{session.name}: fewer than two scans are usable and above the horizon")
    if reduced.epochs.mjd[-1] > eop.final_until:
        warn(f"{session.name} is newer than C04: the a priori are IERS rapid values or predictions", stacklevel=2)
    return reduced.compacted()
