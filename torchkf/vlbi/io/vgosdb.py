"""vgosDB sessions: a folder of netCDF files, or an archive of it."""

import os
from pathlib import Path
from warnings import warn

import numpy as np

from torchkf._support.errors import InputError
from torchkf.vlbi.io.wrapper import Database
from torchkf.vlbi.model.earth import eccentricity_vector
from torchkf.vlbi.session import Mount, Observations, Session, Source, Station, check_session

_IONOSPHERE = "Cal-SlantPathIonoGroup"
_STUBS = (
    *("TimeUTC", "Baseline", "Source", "Station", "Antenna", "Eccentricity", "Met", "Cal-Cable", "CalibrationSetup"),
    *("GroupDelay", "GroupDelayFull", "NumGroupAmbig", "AmbigSize", "QualityCode", "Edit", _IONOSPHERE),
)
_MOUNTS: dict[float, Mount] = {1: "EQUA", 2: "X-YN", 3: "AZEL", 4: "X-YE", 5: "RICH"}
_GOOD_FRINGES = [b"5", b"6", b"7", b"8", b"9"]


def read_vgosdb(path: str | os.PathLike[str], *, analyst_flags: bool = False) -> Session:
    """Read the X-band (or broadband) group delays. The analyst's clock breaks and weights are never read."""
    database = Database(Path(path), _STUBS)
    stations, sources = _stations(database), _sources(database)
    days, seconds = database.require("observation", "TimeUTC").epochs()
    day, count = int(days.min()), len(days)
    seconds = seconds + 86400 * (days - day)
    baselines = database.require("observation", "Baseline").names("Baseline", count, (2,))
    pair = _indices(baselines, [station.name for station in stations], database)
    observed = database.require("observation", "Source").names("Source", count)
    source = _indices(observed, [source.name for source in sources], database)
    delay, sigma, usable = _delays(database, count)
    edits = database.optional("observation", "Edit") if analyst_flags else None
    if edits is not None:
        usable &= edits.numbers("DelayFlag", count) == 0
    pressure, cable = _station_logs(database, stations, pair, day, seconds)
    with np.errstate(all="ignore"):
        delay = delay + cable[:, 1] - cable[:, 0]
    observations = Observations(
        seconds=seconds, stations=pair, source=source, delay=delay, sigma=sigma, pressure=pressure, usable=usable
    )
    return check_session(Session(database.name, day, stations, sources, observations), str(path))


def _indices(names: np.ndarray, listed: list[str], database: Database) -> np.ndarray:
    position = {name: index for index, name in enumerate(listed)}
    distinct, index = np.unique(names, return_inverse=True)
    for name in distinct.tolist():
        if name not in position:
            raise InputError(f"{database.origin}: {name!r} is missing from a list in the Apriori folder")
    return np.array([position[name] for name in distinct])[index].reshape(names.shape)


def _stations(database: Database) -> tuple[Station, ...]:
    sites, antennas = database.require("session", "Station"), database.require("session", "Antenna")
    names, antenna_names = sites.names("AprioriStationList"), antennas.names("AntennaStationList")
    positions = sites.numbers("AprioriStationXYZ", len(names), (3,))
    if not (np.abs(positions) < 1e7).all():
        raise InputError(f"{sites.origin}: holds a station that is not on the Earth's surface")
    order = _indices(names, antenna_names.tolist(), database)
    mounts = antennas.numbers("AntennaAxisType", len(antenna_names))[order]
    offsets = antennas.numbers("AntennaAxisOffset", len(antenna_names))[order]
    if not set(mounts) <= set(_MOUNTS):
        raise InputError(f"{antennas.origin}: holds a mount type other than 1 to 5")
    rows = zip(names.tolist(), positions + _eccentricities(database, names, positions), mounts, offsets, strict=True)
    return tuple(
        Station(name, xyz, mount=_MOUNTS[mount], axis_offset=float(offset)) for name, xyz, mount, offset in rows
    )


def _eccentricities(database: Database, names: np.ndarray, positions: np.ndarray) -> np.ndarray:
    file = database.optional("session", "Eccentricity")
    if file is None:
        return np.zeros_like(positions)
    listed = file.names("EccentricityStationList")
    order = _indices(names, listed.tolist(), database)
    vectors = file.numbers("EccentricityVector", len(listed), (3,))[order]
    if not (np.abs(vectors) < 1e4).all():
        raise InputError(f"{file.origin}: holds an impossible eccentricity")
    local = np.char.startswith(file.names("EccentricityType", len(listed))[order], "NE")
    return np.array([eccentricity_vector(*row) for row in zip(positions, vectors, local, strict=True)])


def _sources(database: Database) -> tuple[Source, ...]:
    file = database.require("session", "Source")
    names = file.names("AprioriSourceList").tolist()
    angles = file.numbers("AprioriSource2000RaDec", len(names), (2,)).tolist()
    return tuple(Source(name, *angle) for name, angle in zip(names, angles, strict=True))


@np.errstate(all="ignore")
def _delays(database: Database, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ionosphere-free delay, its sigma, and whether the fringes were good in each band."""
    measured = database.require("observation", "GroupDelay", "X")
    delay, sigma = _resolved_delay(database, count), measured.numbers("GroupDelaySig", count)
    if delay is None:
        warn(f"{database.origin}: its ambiguities are not resolved; use version 4 or later", stacklevel=2)
        delay = measured.numbers("GroupDelay", count)
    usable = np.ones(count, dtype=bool)
    codes = {band: database.optional("observation", "QualityCode", band) for band in "XS"}
    ionosphere = database.get("observation", _IONOSPHERE, "X")
    for file in (codes["X"], codes["S"] if ionosphere else None):
        if file is not None:
            usable &= np.isin(file.characters("QualityCode", count), _GOOD_FRINGES)
    if ionosphere is None:
        # Broadband delays have no S band, and the correlator has already taken the ionosphere out.
        if codes["S"] is not None:
            warn(f"{database.origin}: an S/X session without its ionosphere correction", stacklevel=2)
        return delay, sigma, usable
    if f"{_IONOSPHERE}DataFlag" in ionosphere:
        usable &= ionosphere.numbers(f"{_IONOSPHERE}DataFlag", count) == 0
    correction, error = (ionosphere.numbers(name, count, (2,))[:, 0] for name in (_IONOSPHERE, f"{_IONOSPHERE}Sigma"))
    return delay - correction, np.hypot(sigma, error), usable


def _resolved_delay(database: Database, count: int) -> np.ndarray | None:
    if (full := database.get("observation", "GroupDelayFull", "X")) is not None:
        return full.numbers("GroupDelayFull", count)
    if database.get("observation", "NumGroupAmbig", "X") is None:
        return None
    raw, number, spacing = (
        database.require("observation", stub, "X").numbers(stub, count)
        for stub in ("GroupDelay", "NumGroupAmbig", "AmbigSize")
    )
    return raw + number * spacing


def _station_logs(
    database: Database, stations: tuple[Station, ...], pair: np.ndarray, day: int, seconds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pressure (hPa) and cable delay (s) at both ends of each observation (M, 2)."""
    pressure, cable = np.full(pair.shape, np.nan), np.zeros(pair.shape)
    unused = _cables_switched_off(database)
    for index in np.unique(pair):
        name = stations[index].name
        section, (rows, ends) = f"station {name}", np.nonzero(pair == index)
        for values, stub, variable in ((pressure, "Met", "AtmPres"), (cable, "Cal-Cable", "Cal-Cable")):
            file = None if stub == "Cal-Cable" and name in unused else database.optional(section, stub)
            if file is not None and variable in file:
                days, times = database.require(section, "TimeUTC").epochs()
                times = times + 86400 * (days - day)
                order = np.argsort(times)
                values[rows, ends] = np.interp(seconds[rows], times[order], file.numbers(variable, len(times))[order])
    return np.where(pressure > 0, pressure, np.nan), cable


def _cables_switched_off(database: Database) -> set[str]:
    setup = database.optional("session", "CalibrationSetup")
    if setup is None or "StatCalFlag" not in setup or "StatCalStationList" not in setup:
        return set()
    names = setup.names("StatCalStationList")
    with np.errstate(invalid="ignore"):
        return set(names[setup.numbers("StatCalFlag", len(names)) % 2 == 0].tolist())
