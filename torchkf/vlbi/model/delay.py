"""The a-priori delay of each observation and its partial derivatives."""

from dataclasses import dataclass

import erfa
import numpy as np

from torchkf._support.geodesy import SPEED_OF_LIGHT, local_axes
from torchkf.vlbi.model import troposphere
from torchkf.vlbi.model.antenna import axis_reach, fixed_axis, pointing
from torchkf.vlbi.model.catalogues import Catalogues
from torchkf.vlbi.model.climate import climate
from torchkf.vlbi.model.earth import MAS, ROTATION_RATE, dot, geodetic, horizon_axes
from torchkf.vlbi.model.epochs import Epochs
from torchkf.vlbi.model.loading import atmospheric_tides, ocean_pole_tide
from torchkf.vlbi.model.ocean_loading import ocean_loading
from torchkf.vlbi.model.orientation import earth_rotation
from torchkf.vlbi.model.solid_tide import pole_tide, secular_pole, solid_tide
from torchkf.vlbi.model.vacuum import Rays, apparent_direction, solar_system, vacuum_delay
from torchkf.vlbi.session import Session, site_leaders

PS_PER_MM = 1e9 / SPEED_OF_LIGHT
SIGNS = np.array([-1.0, 1.0])  # of station 1 and station 2 in a delay

# Delays this low are not used; the floor only keeps their mapping functions finite.
_LOWEST_ELEVATION = np.radians(1.0)


@dataclass(frozen=True)
class Partials:
    """Picoseconds of delay for a unit of each parameter. The axis of length 2 after M is the two stations."""

    eop: np.ndarray  # (M, 5) per mas, and per ms of UT1
    position: np.ndarray  # (M, 2, 3) per mm east, north and up
    wet: np.ndarray  # (M, 2) per mm of zenith delay
    gradient: np.ndarray  # (M, 2, 2) per mm north and east
    source: np.ndarray  # (M, 2) per mas east and north on the sky


@dataclass(frozen=True)
class Delays:
    """The terms of the model in seconds (M,), and what estimation needs of the geometry."""

    vacuum: np.ndarray
    axis_offset: np.ndarray
    deformation: np.ndarray  # of the antennas, by warmth and by gravity
    hydrostatic: np.ndarray
    elevation: np.ndarray  # (M, 2) rad
    zenith_hydrostatic: np.ndarray  # (M, 2) m
    partials: Partials

    @property
    def total(self) -> np.ndarray:
        return self.vacuum + self.axis_offset + self.deformation + self.hydrostatic


def session_epochs(session: Session) -> tuple[Epochs, np.ndarray]:
    """The distinct epochs in order, and each observation's index among them."""
    seconds, index = np.unique(session.observations.seconds, return_inverse=True)
    return Epochs(session.day, seconds), index


def model_delays(
    session: Session, eop: np.ndarray, *, catalogues: Catalogues | None = None, motion: np.ndarray | float = 0.0
) -> Delays:
    """Delays for the session's own stations and sources, with the solid and pole tides.

    Args:
        eop: Earth orientation (T, 5) at `session_epochs`, with its sub-daily part.
        catalogues: the tables of loading, climate and deformation. Each model is applied if its table is there.
        motion: any further displacement (T, S, 3) in metres.
    """
    epochs, epoch = session_epochs(session)
    rotation, spin = earth_rotation(epochs, eop)
    system = solar_system(epochs)
    sites = np.array([station.position for station in session.stations])
    sun, moon = (erfa.rxp(rotation, body.position) for body in (system.sun, system.moon))
    tables, wobble = catalogues or Catalogues(), eop[:, :2] - secular_pole(epochs)
    moved = sites + motion + solid_tide(epochs, sites, sun, moon) + pole_tide(sites, wobble)
    if tables.ocean_loading:
        loading = [tables.ocean_loading.get(station.name, np.zeros((6, 11))) for station in session.stations]
        moved += ocean_loading(epochs, sites, np.array(loading))
    if tables.atmospheric_tides is not None:
        moved += atmospheric_tides(epochs, sites, tables.atmospheric_tides.at(sites))
    if tables.ocean_pole_tide is not None:
        moved += ocean_pole_tide(sites, wobble, tables.ocean_pole_tide.at(sites))

    rows, to_earth = session.observations, rotation[epoch]
    sky = local_axes(*np.array([(s.right_ascension, s.declination) for s in session.sources]).T)[rows.source]
    position = erfa.trxp(to_earth[:, None], moved[epoch[:, None], rows.stations])
    rays = Rays(epoch, sky[:, 2], position, np.cross(spin[epoch, None], position))
    vacuum, slope = vacuum_delay(rays, system)

    to_horizon = horizon_axes(sites)[rows.stations] @ to_earth[:, None]
    east, north, up = np.moveaxis(erfa.rxp(to_horizon, apparent_direction(rays, system)), -1, 0)
    true_elevation, azimuth = np.arctan2(up, np.hypot(east, north)), np.arctan2(east, north)
    elevation = np.maximum(true_elevation, _LOWEST_ELEVATION)
    _, latitude, height = (part[rows.stations] for part in geodetic(sites))
    usual, ends = climate(sites, epochs.mjd, tables.gpt3, tables.vmf3), (epoch[:, None], rows.stations)
    pressure = _weather(session, rows.pressure, usual.pressure[ends], 0.1 * usual.pressure[ends])
    temperature = _weather(session, rows.temperature, usual.temperature[ends], np.inf)
    zenith = troposphere.zenith_hydrostatic_delay(pressure, latitude, height)
    slant = zenith * troposphere.hydrostatic_mapping(elevation, usual.hydrostatic[:, *ends], height) / SPEED_OF_LIGHT
    # Station 2 moves on while the wave is held up over station 1 (eq. 11.11).
    coupling = slant[:, 0] * dot(rays.direction, SIGNS @ rays.velocity) / SPEED_OF_LIGHT
    apparent = elevation + troposphere.refraction(elevation, pressure)
    reach = axis_reach(np.array([fixed_axis(s) for s in session.stations])[rows.stations], pointing(azimuth, apparent))
    offset = -np.array([s.axis_offset for s in session.stations])[rows.stations] * reach / SPEED_OF_LIGHT
    deformation = _deformation(session, tables, temperature, apparent, reach)

    horizontal = np.stack([np.cos(azimuth), np.sin(azimuth)], axis=-1)
    partials = Partials(
        eop=_eop_partials(np.cross(rays.baseline, slope), to_earth),
        position=1e9 * SIGNS[:, None] * erfa.rxp(to_horizon, slope[:, None]),
        wet=PS_PER_MM * SIGNS * troposphere.mapping(elevation, usual.wet[:, *ends]),
        gradient=PS_PER_MM * (SIGNS * troposphere.gradient_mapping(elevation))[..., None] * horizontal,
        source=-1e12 * MAS / SPEED_OF_LIGHT * erfa.rxp(sky, rays.baseline)[:, :2],
    )
    return Delays(
        vacuum, offset @ SIGNS, deformation @ SIGNS, slant @ SIGNS + coupling, true_elevation, zenith, partials
    )


def _weather(session: Session, logged: np.ndarray | None, usual: np.ndarray, limit: np.ndarray | float) -> np.ndarray:
    """A logged quantity (M, 2), or the ``usual`` one where there is no log. A reading beyond the limit is none.

    A gap in a log is bridged, since a step to the usual value would pass for weather. A twin lends its log.
    """
    if logged is None:
        return usual
    rows, values, base = session.observations, usual.copy(), np.nan_to_num(usual)
    valid, site = np.abs(logged - base) < limit, site_leaders(session.stations)[rows.stations]
    seconds = np.broadcast_to(rows.seconds[:, None], valid.shape)
    for station in np.unique(rows.stations):
        here = rows.stations == station
        log = valid & (here if valid[here].any() else site == site[here][0])
        if log.any():
            times, first = np.unique(seconds[log], return_index=True)
            values[here] = base[here] + np.interp(seconds[here], times, (logged - base)[log][first])
    return values


def _deformation(
    session: Session, tables: Catalogues, celsius: np.ndarray, elevation: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Seconds at each end (M, 2)."""
    delay, mjd = np.zeros_like(elevation), np.broadcast_to(session.mjd[:, None], elevation.shape)
    for index, station in enumerate(session.stations):
        here = session.observations.stations == index
        if station.name in tables.antennas:
            delay[here] += tables.antennas[station.name].thermal_delay(celsius[here], elevation[here], reach[here])
        for sag in tables.sags.get(station.name, ()):
            delay[here] += sag.delay(elevation[here], mjd[here])
    return delay


def _eop_partials(torque: np.ndarray, to_earth: np.ndarray) -> np.ndarray:
    """Turning the baseline b by a small vector w changes the delay by w . (b x gradient), the ``torque`` (M, 3)."""
    x, y, z = erfa.rxp(to_earth, torque).T
    return 1e12 * np.column_stack(
        [-MAS * y, -MAS * x, ROTATION_RATE / 1000 * z, MAS * torque[:, 1], -MAS * torque[:, 0]]
    )
