"""A VLBI session, whatever file it came from."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal, get_args

import numpy as np

from torchkf._support.errors import InputError
from torchkf._support.geodesy import is_on_earth
from torchkf.vlbi.ambiguities import Ambiguities

Mount = Literal["AZEL", "EQUA", "X-YN", "X-YE", "RICH"]

MAX_OBSERVATIONS = 2_000_000
MAX_STATIONS = 100
MAX_SOURCES = 5_000
MAX_DAYS = 32
_TWIN_METRES = 1000.0  # the wet troposphere is a kilometre or two high, and its eddies are no larger
_PRECISE_SECONDS = 7e-12  # a median formal error between those of broadband delays (2 to 4 ps) and of S/X (over 10)

# For each column of the observations: the kinds of dtype that it may have, and its shape after the rows.
_COLUMNS = {
    "seconds": ("fiu", ()),
    "stations": ("iu", (2,)),
    "source": ("iu", ()),
    "delay": ("f", ()),
    "sigma": ("f", ()),
    "pressure": ("fiu", (2,)),
    "usable": ("b", ()),
    "temperature": ("fiu", (2,)),
}


@dataclass(frozen=True)
class Station:
    """An antenna: the ITRS position (3,) of its reference point and its axis offset, in metres.

    A position of NaN leaves the position, the mount and the axis offset to the catalogues.
    """

    name: str
    position: np.ndarray
    _: KW_ONLY
    mount: Mount = "AZEL"
    axis_offset: float = 0.0


@dataclass(frozen=True)
class Source:
    """A radio source: ICRS coordinates in radians, or NaN to leave them to the catalogues."""

    name: str
    right_ascension: float
    declination: float


@dataclass(frozen=True, kw_only=True)
class Observations:
    """One row for each group delay: arrival at station 2 minus arrival at station 1.

    Attributes:
        seconds: (M,) UTC of the arrival at station 1, from 0 h of the session's day.
        stations: (M, 2) indices into the session's stations.
        source: (M,) index into its sources.
        delay: (M,) float64 seconds, corrected for the ionosphere and the cables.
        sigma: (M,) seconds, of the delay and the ionosphere together.
        pressure: (M, 2) hPa, NaN where not measured.
        usable: (M,) bool: the quality flags allow it.
        temperature: (M, 2) degrees Celsius, NaN where not measured; or None.
        ambiguities: from `read_session`, what lets the filters change a delay by whole ambiguities; or None.

    Raises:
        InputError: A column has the wrong shape or type.
    """

    seconds: np.ndarray
    stations: np.ndarray
    source: np.ndarray
    delay: np.ndarray
    sigma: np.ndarray
    pressure: np.ndarray
    usable: np.ndarray
    temperature: np.ndarray | None = None
    ambiguities: Ambiguities | None = None

    def __post_init__(self) -> None:
        for name, (kinds, shape) in _COLUMNS.items():
            column, expected = getattr(self, name), (np.size(self.seconds), *shape)
            if column is None and name == "temperature":
                continue
            if not isinstance(column, np.ndarray) or column.dtype.kind not in kinds or column.shape != expected:
                what = {"b": "booleans", "iu": "indices"}.get(kinds, "floats")
                raise InputError(f"{name} must be a NumPy array of {what} of shape {expected}")
        if self.ambiguities is not None and len(self.ambiguities.count) != len(self):
            raise InputError("ambiguities must have a row for each delay, or be None")
        if self.delay.itemsize < 8:
            raise InputError("delay must be float64: single precision would round it to nanoseconds")

    def __len__(self) -> int:
        return len(self.seconds)

    def __getitem__(self, rows: np.ndarray | slice) -> "Observations":
        return replace(self, **{name: column[rows] for name, column in vars(self).items() if column is not None})


@dataclass(frozen=True)
class Session:
    """The stations, sources and delays of one experiment.

    Attributes:
        day: a modified Julian date, from whose start the observations' seconds count.
        code: the IVS's code of the session, such as R1941, if the file gives it.
        unusable: for each of the reader's tests, how many of the file's delays failed it.
        shared_weather: whether telescopes within 1 km have one wet troposphere. By default they do if the delays are
            as precise as those of VGOS, which cannot be solved well otherwise.
    """

    name: str
    day: int
    stations: tuple[Station, ...]
    sources: tuple[Source, ...]
    observations: Observations = field(repr=False)
    _: KW_ONLY
    code: str = ""
    unusable: Mapping[str, int] = field(default_factory=dict, repr=False)
    shared_weather: bool | None = None

    @property
    def mjd(self) -> np.ndarray:
        """UTC of each observation (M,), as a modified Julian date."""
        return self.day + self.observations.seconds / 86400

    def select(self, rows: np.ndarray | slice) -> "Session":
        """The same session with only these observations."""
        return replace(self, observations=self.observations[rows])


def site_leaders(stations: Sequence[Station]) -> np.ndarray:
    """For each station (S,), the first one that stands under the same weather: itself, unless it has a twin."""
    positions = np.array([station.position for station in stations])
    near = np.linalg.norm(positions[:, None] - positions, axis=-1) < _TWIN_METRES
    leaders = np.arange(len(near))
    for station in range(len(near)):
        leaders[station] = leaders[min(np.flatnonzero(near[station]), default=station)]
    return leaders


def plausible_celsius(temperature: np.ndarray) -> np.ndarray:
    """NaN in the place of the values, such as -999, that stand for no reading."""
    return np.where((temperature > -80) & (temperature < 60), temperature, np.nan)


def standard_name(name: str) -> str:
    """Catalogues write 'NRAO 140' as 'NRAO_140', and case carries no meaning."""
    return "_".join(name.upper().split())


def check_session(session: Session, origin: str) -> Session:
    """Refuse what no real session holds, mark delays that cannot be real as unusable, and settle `shared_weather`."""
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
    for indices, listed, what in (
        (rows.stations, session.stations, "station"),
        (rows.source, session.sources, "source"),
    ):
        if not 0 <= indices.min() <= indices.max() < len(listed):
            raise InputError(f"{origin}: a {what}'s index is not from 0 to {len(listed) - 1}")
    for station in session.stations:
        if np.shape(station.position) != (3,) or not (
            np.isnan(station.position).all() or is_on_earth(station.position)
        ):
            raise InputError(f"{origin}: station {station.name} is not on the Earth's surface")
        if station.mount not in get_args(Mount):
            raise InputError(f"{origin}: the mount of {station.name} must be one of {', '.join(get_args(Mount))}")
        if not abs(station.axis_offset) < 100:
            raise InputError(f"{origin}: station {station.name} has an axis offset of {station.axis_offset} m")
    for source in session.sources:
        angles = np.array([source.right_ascension, source.declination])
        if not (np.isnan(angles).all() or (np.abs(angles) <= [2 * np.pi, np.pi / 2]).all()):
            raise InputError(f"{origin}: source {source.name} has impossible coordinates")
    plausible = (np.abs(rows.delay) < 10) & (rows.sigma > 0) & (rows.sigma < 1e-6)
    failures = {
        "an impossible value or sigma": rows.usable & ~plausible,
        "one station at both ends": rows.usable & (rows.stations[:, 0] == rows.stations[:, 1]),
    }
    session = without_failures(session, failures)
    if session.shared_weather is None and (usable := session.observations.usable).any():
        return replace(session, shared_weather=bool(np.median(rows.sigma[usable]) < _PRECISE_SECONDS))
    return session


def without_failures(session: Session, failures: Mapping[str, np.ndarray]) -> Session:
    """Mark the delays (M,) that fail each named test as unusable, and count them under that name."""
    usable, counts = session.observations.usable, dict(session.unusable)
    for test, failed in failures.items():
        if failed.any():
            usable, counts[test] = usable & ~failed, counts.get(test, 0) + int(failed.sum())
    return replace(session, observations=replace(session.observations, usable=usable), unusable=counts)


def why_unusable(session: Session) -> str:
    """The end of a refusal, which names the tests that took the delays."""
    reasons = [f"{count:,} have {test}" for test, count in sorted(session.unusable.items(), key=lambda item: -item[1])]
    return f"; of {len(session.observations):,} delays, {', '.join(reasons)}" if reasons else ""
