"""The a-priori catalogues, and a session's stations and sources as they give them."""

import math
from dataclasses import dataclass, field, replace
from warnings import warn

import erfa
import numpy as np

from torchkf.vlbi.model.earth import MAS, eccentricity_vector, horizon_axes
from torchkf.vlbi.session import Mount, Source, Station

# A session's own coordinates are old but never this wrong: beyond it the catalogue means something else by the name.
_SAME_STATION_METRES = 10.0
_SAME_SOURCE_MAS = 5000.0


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


@dataclass(frozen=True, repr=False)
class Catalogues:
    """What `read_catalogues` found. The default is empty, which leaves a session with its own positions."""

    frames: tuple[TerrestrialFrame, ...] = ()
    domes: dict[str, str] = field(default_factory=dict)
    eccentricities: dict[str, list[Eccentricity]] = field(default_factory=dict)
    antennas: dict[str, tuple[Mount, float]] = field(default_factory=dict)
    ocean_loading: dict[str, np.ndarray] = field(default_factory=dict)
    sources: dict[str, tuple[float, float]] = field(default_factory=dict)
    source_names: dict[str, str] = field(default_factory=dict)
    subdaily_eop: np.ndarray | None = None
    files: tuple[str, ...] = ()

    def site(self, station: Station, mjd: float) -> PlacedStation:
        """The station by the first frame that has it, with post-seismic motion and eccentricity."""
        mount, axis_offset = self.antennas.get(station.name, (station.mount, station.axis_offset))
        station = replace(station, mount=mount, axis_offset=axis_offset)
        ties = [tie for tie in self.eccentricities.get(station.name, []) if tie.start <= mjd < tie.end]
        offset = eccentricity_vector(station.position, ties[-1].vector, ties[-1].local) if ties else np.zeros(3)
        names = {station.name, self.domes.get(station.name, ""), *(tie.monument for tie in ties)} - {""}
        for frame in self.frames:
            entry = _entry(frame, names, station.position - offset, mjd)
            if entry is not None:
                years = (mjd - entry.epoch) / erfa.DJY
                domes = min(frame.earthquakes.keys() & (entry.names | names), default="")
                slip = sum((quake.displacement(mjd) for quake in frame.earthquakes.get(domes, [])), np.zeros(3))
                position = entry.position + years * entry.velocity + slip @ horizon_axes(entry.position) + offset
                if np.abs(position - station.position).max() < _SAME_STATION_METRES + np.abs(offset).max():
                    sigma = math.hypot(entry.position_sigma, years * entry.velocity_sigma)
                    return PlacedStation(replace(station, position=position), frame.name, sigma, entry.velocity)
        return PlacedStation(station)

    def source(self, source: Source) -> Source:
        """The catalogue's position, or the session's own for a source that it lacks."""
        position = self.sources.get(self.source_names.get(source.name, "")) or self.sources.get(source.name)
        if position is None:
            return source
        if erfa.seps(*position, source.right_ascension, source.declination) > _SAME_SOURCE_MAS * MAS:
            warn(f"source {source.name} is far from its catalogue position; the session's own is kept", stacklevel=2)
            return source
        return Source(source.name, *position)


def _entry(frame: TerrestrialFrame, names: set[str], monument: np.ndarray, mjd: float) -> Trajectory | None:
    """By name or number; failing that by position, since ITRF has no IVS names. The nearest if there are several."""

    def distance(entry: Trajectory) -> float:
        return math.dist(entry.position, monument)

    valid = [entry for entry in frame.trajectories if entry.start <= mjd < entry.end]
    named = [entry for entry in valid if entry.names & names]
    return min(named or [entry for entry in valid if distance(entry) < 2.0], key=distance, default=None)
