"""vgosDB sessions: a folder of netCDF files, or an archive of it."""

import os
from pathlib import Path
from warnings import warn

import numpy as np

from torchkf._support.errors import InputError
from torchkf.vlbi.io import correlator
from torchkf.vlbi.io.wrapper import Database
from torchkf.vlbi.model.earth import eccentricity_vector
from torchkf.vlbi.session import (
    Mount,
    Observations,
    Session,
    Source,
    Station,
    check_session,
    plausible_celsius,
    without_failures,
)

_STUBS = (
    *("TimeUTC", "Baseline", "Source", "Station", "Antenna", "Eccentricity", "Met", "Cal-Cable", "CalibrationSetup"),
    *("Head", "Edit", *correlator.STUBS),
)
_MOUNTS: dict[float, Mount] = {1: "EQUA", 2: "X-YN", 3: "AZEL", 4: "X-YE", 5: "RICH"}


def read_vgosdb(path: str | os.PathLike[str], *, analyst_flags: bool = False) -> Session:
    """Read the group delays of any version. The analyst's clock breaks and weights are never read."""
    database = Database(Path(path), _STUBS)
    days, seconds = database.require("observation", "TimeUTC").epochs()
    day, count = int(days.min()), len(days)
    seconds = seconds + 86400 * (days - day)
    baselines = database.require("observation", "Baseline").names("Baseline", count, (2,))
    observed = database.require("observation", "Source").names("Source", count)
    stations, sources = _stations(database, baselines), _sources(database, observed)
    pair = _indices(baselines, [station.name for station in stations], database)
    delay, sigma, ambiguities, failures = correlator.read_delays(database, pair)
    if analyst_flags and (edits := database.optional("observation", "Edit")) is not None:
        failures["the analyst's flag"] = edits.numbers("DelayFlag", count) != 0
    pressure, temperature, cable = _station_logs(database, stations, pair, day, seconds)
    with np.errstate(all="ignore"):
        delay = delay + cable[:, 1] - cable[:, 0]
    observations = Observations(
        seconds=seconds,
        stations=pair,
        source=_indices(observed, [source.name for source in sources], database),
        delay=delay,
        sigma=sigma,
        pressure=pressure,
        usable=np.ones(count, dtype=bool),
        temperature=temperature,
        ambiguities=ambiguities,
    )
    session = Session(database.name, day, stations, sources, observations, code=_code(database))
    return check_session(without_failures(session, failures), str(path))


def _code(database: Database) -> str:
    head = database.get("session", "Head") if database.holds("session", "Head") else None
    return str(head.names("ExpName")[0]) if head is not None and "ExpName" in head else ""


def _indices(names: np.ndarray, listed: list[str], database: Database) -> np.ndarray:
    position = {name: index for index, name in enumerate(listed)}
    distinct, index = np.unique(names, return_inverse=True)
    for name in distinct.tolist():
        if name not in position:
            raise InputError(f"{database.origin}: {name!r} is missing from a list in the Apriori folder")
    return np.array([position[name] for name in distinct])[index].reshape(names.shape)


def _stations(database: Database, observing: np.ndarray) -> tuple[Station, ...]:
    if not database.lists("session", "Station"):  # the correlator gives names alone
        return tuple(Station(name, np.full(3, np.nan)) for name in np.unique(observing).tolist())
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


def _sources(database: Database, observed: np.ndarray) -> tuple[Source, ...]:
    if not database.lists("session", "Source"):
        return tuple(Source(name, np.nan, np.nan) for name in np.unique(observed).tolist())
    file = database.require("session", "Source")
    names = file.names("AprioriSourceList").tolist()
    angles = file.numbers("AprioriSource2000RaDec", len(names), (2,)).tolist()
    return tuple(Source(name, *angle) for name, angle in zip(names, angles, strict=True))


def _station_logs(
    database: Database, stations: tuple[Station, ...], pair: np.ndarray, day: int, seconds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pressure (hPa), temperature (Celsius) and cable delay (s) at both ends of each observation (M, 2)."""
    pressure, temperature, cable = *np.full((2, *pair.shape), np.nan), np.zeros(pair.shape)
    logs = {"Met": {"AtmPres": pressure, "TempC": temperature}, "Cal-Cable": {"Cal-Cable": cable}}
    unused, listed = _cables_switched_off(database), False
    for index in np.unique(pair):
        name = stations[index].name
        section, (rows, ends) = f"station {name}", np.nonzero(pair == index)
        for stub, variables in logs.items():
            listed |= database.lists(section, stub)
            file = None if stub == "Cal-Cable" and name in unused else database.optional(section, stub)
            for variable, values in variables.items():
                if file is not None and variable in file:
                    days, times = database.require(section, "TimeUTC").epochs()
                    times = times + 86400 * (days - day)
                    order = np.argsort(times)
                    values[rows, ends] = np.interp(
                        seconds[rows], times[order], file.numbers(variable, len(times))[order]
                    )
    if not listed:
        warn(
            f"{database.origin}: has no meteorological data or cable calibration, which version 3 adds; without them "
            "the pole can move by 0.15 mas, and UT1 by 12 microseconds",
            stacklevel=2,
        )
    return np.where(pressure > 0, pressure, np.nan), plausible_celsius(temperature), cable


def _cables_switched_off(database: Database) -> set[str]:
    setup = database.optional("session", "CalibrationSetup")
    if setup is None or "StatCalFlag" not in setup or "StatCalStationList" not in setup:
        return set()
    names = setup.names("StatCalStationList")
    with np.errstate(invalid="ignore"):
        return set(names[setup.numbers("StatCalFlag", len(names)) % 2 == 0].tolist())
