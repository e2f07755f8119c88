"""A VLBI session, whatever file it came from."""

from dataclasses import dataclass, field, fields, replace
from typing import Literal

import numpy as np

from torchkf._support.errors import InputError

Mount = Literal["AZEL", "EQUA", "X-YN", "X-YE", "RICH"]

MAX_OBSERVATIONS = 2_000_000
MAX_STATIONS = 100
MAX_SOURCES = 5_000
MAX_DAYS = 32


@dataclass(frozen=True)
class Station:
    """An antenna: the ITRS position (3,) of its reference point and its axis offset, in metres."""

    name: str
    position: np.ndarray
    mount: Mount = "AZEL"
    axis_offset: float = 0.0


@dataclass(frozen=True)
class Source:
    """A radio source: ICRS coordinates in radians."""

    name: str
    right_ascension: float
    declination: float


@dataclass(frozen=True)
class Observations:
    """One row for each group delay: arrival at station 2 minus arrival at station 1."""

    seconds: np.ndarray  # (M,) UTC of the arrival at station 1, from 0 h of the session's day
    stations: np.ndarray  # (M, 2) indices
    source: np.ndarray  # (M,) index
    delay: np.ndarray  # (M,) s, corrected for the ionosphere and the cables
    sigma: np.ndarray  # (M,) s, of the delay and the ionosphere together
    pressure: np.ndarray  # (M, 2) hPa, NaN where not measured
    usable: np.ndarray  # (M,) bool: the file's quality flags allow it

    def __len__(self) -> int:
        return len(self.seconds)

    def __getitem__(self, rows: np.ndarray | slice) -> "Observations":
        return Observations(*(getattr(self, column.name)[rows] for column in fields(self)))


@dataclass(frozen=True)
class Session:
    """The stations, sources and delays of one experiment. ``day`` is a modified Julian date."""

    name: str
    day: int
    stations: tuple[Station, ...]
    sources: tuple[Source, ...]
    observations: Observations = field(repr=False)

    @property
    def mjd(self) -> np.ndarray:
        """UTC of each observation (M,), as a modified Julian date."""
        return self.day + self.observations.seconds / 86400

    def select(self, rows: np.ndarray | slice) -> "Session":
        """The same session with only these observations."""
        return replace(self, observations=self.observations[rows])


def standard_name(name: str) -> str:
    """Catalogues write 'NRAO 140' as 'NRAO_140', and case carries no meaning."""
    return "_".join(name.upper().split())


def check_session(session: Session, origin: str) -> Session:
    """Refuse what no real session holds, and mark delays that cannot be real as unusable."""
    rows = session.observations
    for count, limit, what in (
        (len(rows), MAX_OBSERVATIONS, "observations"),
        (len(session.stations), MAX_STATIONS, "stations"),
        (len(session.sources), MAX_SOURCES, "sources"),
    ):
        if not 0 < count <= limit:
            raise InputError(f"{origin}: has {count:,} {what}; from 1 to {limit:,} are supported")
    if not np.ptp(rows.seconds) <= MAX_DAYS * 86400:
        raise InputError(f"{origin}: the observations span more than the limit of {MAX_DAYS} days")
    for station in session.stations:
        if not (np.abs(station.position).max() < 6.4e6 and 6.3e6 < np.linalg.norm(station.position) < 6.4e6):
            raise InputError(f"{origin}: station {station.name} is not on the Earth's surface")
        if not abs(station.axis_offset) < 100:
            raise InputError(f"{origin}: station {station.name} has an axis offset of {station.axis_offset} m")
    for source in session.sources:
        if not (abs(source.right_ascension) <= 2 * np.pi and abs(source.declination) <= np.pi / 2):
            raise InputError(f"{origin}: source {source.name} has impossible coordinates")
    plausible = (np.abs(rows.delay) < 10) & (rows.sigma > 0) & (rows.sigma < 1e-6)
    usable = rows.usable & plausible & (rows.stations[:, 0] != rows.stations[:, 1])
    return replace(session, observations=replace(rows, usable=usable))
