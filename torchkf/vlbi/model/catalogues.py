"""The a-priori catalogues, and a session's stations and sources as they give them."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple
from warnings import warn

import erfa
import numpy as np

from torchkf.vlbi.model.antenna import AntennaStructure, Sag
from torchkf.vlbi.model.earth import MAS, eccentricity_vector, horizon_axes
from torchkf.vlbi.model.grid import GlobalGrid
from torchkf.vlbi.session import Source, Station

# A session's own coordinates are old but never this wrong: beyond it the catalogue means something else by the name.
_SAME_STATION_METRES = 10.0
_SAME_SOURCE_MAS = 5000.0
# The Sun's acceleration makes every source drift towards the Galaxy's centre (MacMillan et al. 2019), in rad a year.
_GALACTIC_DRIFT = 5.8e-3 * MAS * erfa.s2c(*np.radians([266.4, -29.0]))
ICRF3_MJD = 57023.0  # 2015.0, the epoch of its positions


class StationCodes(NamedTuple):
    """A station's two letters in the IVS, and its DOMES and CDP numbers; empty where it has none."""

    letters: str = ""
    domes: str = ""
    cdp: str = ""


@dataclass(frozen=True)
class Trajectory:
    """A monument's linear motion (m, m/year) from ``epoch``, valid from ``start`` to ``end`` (MJD)."""

    names: frozenset[str]
    position: np.ndarray
    velocity: np.ndarray
    epoch: float
    start: float
    end: float
    position_sigma: float = 0.0
    velocity_sigma: float = 0.0


@dataclass(frozen=True)
class Earthquake:
    """Post-seismic motion: terms of (axis east, north or up; 'log' or 'exp'; metres; years)."""

    mjd: float
    terms: tuple[tuple[int, str, float, float], ...]

    def displacement(self, mjd: float) -> np.ndarray:
        """East, north and up in metres (Altamimi et al. 2016)."""
        local, years = np.zeros(3), max(mjd - self.mjd, 0) / erfa.DJY
        for axis, kind, amplitude, time in self.terms:
            local[axis] += amplitude * (math.log1p(years / time) if kind == "log" else -math.expm1(-years / time))
        return local


@dataclass(frozen=True)
class Eccentricity:
    """From a monument to the antenna's reference point, in metres; north, east and up if ``local``."""

    monument: str
    vector: np.ndarray
    local: bool
    start: float
    end: float


@dataclass(frozen=True)
class TerrestrialFrame:
    """A terrestrial reference frame, under the name of its file."""

    name: str
    trajectories: list[Trajectory]
    earthquakes: dict[str, list[Earthquake]]  # by DOMES number


@dataclass(frozen=True)
class PlacedStation:
    """A station at the session's epoch. ``frame`` is None if the position is the session file's own."""

    station: Station
    frame: str | None = None
    sigma: float = 0.0  # m, the catalogue's own uncertainty
    velocity: np.ndarray = field(default_factory=lambda: np.zeros(3))  # m/year
    eccentricity: np.ndarray = field(default_factory=lambda: np.zeros(3))  # m in X, Y and Z from the monument
    codes: StationCodes = field(default_factory=StationCodes)


@dataclass(frozen=True, repr=False)
class Catalogues:
    """What `read_catalogues` found. The default is empty, which leaves a session with its own positions."""

    frames: tuple[TerrestrialFrame, ...] = ()
    codes: dict[str, StationCodes] = field(default_factory=dict)
    eccentricities: dict[str, list[Eccentricity]] = field(default_factory=dict)
    antennas: dict[str, AntennaStructure] = field(default_factory=dict)
    ocean_loading: dict[str, np.ndarray] = field(default_factory=dict)
    sources: dict[str, tuple[float, float]] = field(default_factory=dict)
    source_names: dict[str, str] = field(default_factory=dict)
    subdaily_eop: np.ndarray | None = None
    source_epoch: float | None = None  # MJD from which the sources drift by galactic aberration, if they do
    sags: dict[str, list[Sag]] = field(default_factory=dict)
    gpt3: GlobalGrid | None = None
    vmf3: np.ndarray | None = None
    atmospheric_tides: GlobalGrid | None = None
    ocean_pole_tide: GlobalGrid | None = None
    files: tuple[str, ...] = ()
    checksums: dict[str, int] = field(default_factory=dict)  # of those files, by their lower-case names

    def site(self, station: Station, mjd: float) -> PlacedStation:
        """The station by the first frame that has it, with post-seismic motion and eccentricity."""
        if (antenna := self.antennas.get(station.name)) is not None:
            station = replace(station, mount=antenna.mount, axis_offset=antenna.axis_offset)
        ties = [tie for tie in self.eccentricities.get(station.name, []) if tie.start <= mjd < tie.end]
        codes = self.codes.get(station.name, StationCodes())
        keys = [key for key in (codes.domes, *(tie.monument for tie in ties), station.name) if key]
        if np.isnan(station.position).any():
            if antenna is None or (monument := self._monument(keys, mjd)) is None:
                return PlacedStation(station)
            station = replace(station, position=monument)
        offset = eccentricity_vector(station.position, ties[-1].vector, ties[-1].local) if ties else np.zeros(3)
        names = set(keys)
        for frame in self.frames:
            entry = _entry(frame, names, station.position - offset, mjd)
            if entry is not None:
                years = (mjd - entry.epoch) / erfa.DJY
                domes = min(frame.earthquakes.keys() & (entry.names | names), default="")
                slip = sum((quake.displacement(mjd) for quake in frame.earthquakes.get(domes, [])), np.zeros(3))
                position = entry.position + years * entry.velocity + slip @ horizon_axes(entry.position) + offset
                if np.abs(position - station.position).max() < _SAME_STATION_METRES + np.abs(offset).max():
                    sigma = math.hypot(entry.position_sigma, years * entry.velocity_sigma)
                    return PlacedStation(
                        replace(station, position=position), frame.name, sigma, entry.velocity, offset, codes
                    )
        return PlacedStation(station, eccentricity=offset, codes=codes)

    def _monument(self, keys: list[str], mjd: float) -> np.ndarray | None:
        """Where a station is that has only names, by the first of them that a frame gives to one place alone."""
        for key in keys:
            for frame in self.frames:
                found = [one.position for one in frame.trajectories if key in one.names and one.start <= mjd < one.end]
                if found and np.ptp(found, axis=0).max() < 2.0:
                    return found[0]
        return None

    def source_position(self, name: str) -> tuple[float, float] | None:
        """Right ascension and declination as listed, under the IVS's name or the IERS's."""
        return self.sources.get(self.source_names.get(name, "")) or self.sources.get(name)

    def source(self, source: Source, mjd: float | None = None) -> Source:
        """The catalogue's position, with galactic aberration at a date, or else the session's own."""
        position = self.source_position(source.name)
        if position is None:
            return source
        own = source.right_ascension, source.declination
        if not math.isnan(own[0]) and erfa.seps(*position, *own) > _SAME_SOURCE_MAS * MAS:
            warn(f"source {source.name} is far from its catalogue position; the session's own is kept", stacklevel=2)
            return source
        if mjd is None or self.source_epoch is None:
            return Source(source.name, *position)
        right_ascension, declination = erfa.c2s(
            erfa.s2c(*position) + (mjd - self.source_epoch) / erfa.DJY * _GALACTIC_DRIFT
        )
        return Source(source.name, float(erfa.anp(right_ascension)), float(declination))


def _entry(frame: TerrestrialFrame, names: set[str], monument: np.ndarray, mjd: float) -> Trajectory | None:
    """By name or number; failing that by position, since ITRF has no IVS names. The nearest if there are several."""

    def distance(entry: Trajectory) -> float:
        return math.dist(entry.position, monument)

    valid = [entry for entry in frame.trajectories if entry.start <= mjd < entry.end]
    named = [entry for entry in valid if entry.names & names]
    return min(named or [entry for entry in valid if distance(entry) < 2.0], key=distance, default=None)
