"""The a-priori delay of each observation and its partial derivatives."""

from dataclasses import dataclass

import erfa
import numpy as np

from torchkf._support.geodesy import SPEED_OF_LIGHT, local_axes
from torchkf.vlbi.model import troposphere
from torchkf.vlbi.model.antenna import axis_offset_delay, fixed_axis, pointing
from torchkf.vlbi.model.earth import MAS, ROTATION_RATE, dot, geodetic, horizon_axes
from torchkf.vlbi.model.epochs import Epochs
from torchkf.vlbi.model.ocean_loading import ocean_loading
from torchkf.vlbi.model.orientation import earth_rotation
from torchkf.vlbi.model.solid_tide import pole_tide, secular_pole, solid_tide
from torchkf.vlbi.model.vacuum import Rays, apparent_direction, solar_system, vacuum_delay
from torchkf.vlbi.session import Session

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
    hydrostatic: np.ndarray
    elevation: np.ndarray  # (M, 2) rad
    zenith_hydrostatic: np.ndarray  # (M, 2) m
    partials: Partials

    @property
    def total(self) -> np.ndarray:
        return self.vacuum + self.axis_offset + self.hydrostatic


def session_epochs(session: Session) -> tuple[Epochs, np.ndarray]:
    """The distinct epochs in order, and each observation's index among them."""
    seconds, index = np.unique(session.observations.seconds, return_inverse=True)
    return Epochs(session.day, seconds), index


def model_delays(
    session: Session, eop: np.ndarray, *, loading: np.ndarray | None = None, motion: np.ndarray | float = 0.0
) -> Delays:
    """Delays for the session's own stations and sources, with the solid and pole tides.

    Args:
        eop: Earth orientation (T, 5) at `session_epochs`, with its sub-daily part.
        loading: BLQ coefficients (S, 6, 11), if ocean loading is wanted.
        motion: any further displacement (T, S, 3) in metres.
    """
    epochs, epoch = session_epochs(session)
    rotation, spin = earth_rotation(epochs, eop)
    system = solar_system(epochs)
    sites = np.array([station.position for station in session.stations])
    sun, moon = (erfa.rxp(rotation, body.position) for body in (system.sun, system.moon))
    moved = sites + motion + solid_tide(epochs, sites, sun, moon) + pole_tide(sites, eop[:, :2] - secular_pole(epochs))
    if loading is not None:
        moved += ocean_loading(epochs, sites, loading)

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
    pressure = _pressure(session, height)
    zenith = troposphere.zenith_hydrostatic_delay(pressure, latitude, height)
    slant = zenith * troposphere.hydrostatic_mapping(elevation, latitude, height, session.mjd[:, None]) / SPEED_OF_LIGHT
    # Station 2 moves on while the wave is held up over station 1 (eq. 11.11).
    coupling = slant[:, 0] * dot(rays.direction, SIGNS @ rays.velocity) / SPEED_OF_LIGHT
    antenna = _antenna_delay(session, pointing(azimuth, elevation + troposphere.refraction(elevation, pressure)))

    horizontal = np.stack([np.cos(azimuth), np.sin(azimuth)], axis=-1)
    partials = Partials(
        eop=_eop_partials(np.cross(rays.baseline, slope), to_earth),
        position=1e9 * SIGNS[:, None] * erfa.rxp(to_horizon, slope[:, None]),
        wet=PS_PER_MM * SIGNS * troposphere.wet_mapping(elevation, latitude),
        gradient=PS_PER_MM * (SIGNS * troposphere.gradient_mapping(elevation))[..., None] * horizontal,
        source=-1e12 * MAS / SPEED_OF_LIGHT * erfa.rxp(sky, rays.baseline)[:, :2],
    )
    return Delays(vacuum, antenna @ SIGNS, slant @ SIGNS + coupling, true_elevation, zenith, partials)


def _pressure(session: Session, height: np.ndarray) -> np.ndarray:
    """hPa (M, 2). A gap in a station's log is bridged, since a step to the standard value would pass for weather."""
    rows, pressure = session.observations, troposphere.standard_pressure(height)
    valid = np.abs(rows.pressure - pressure) < 0.1 * pressure
    seconds = np.broadcast_to(rows.seconds[:, None], valid.shape)
    for station in np.unique(rows.stations[valid]):
        here = rows.stations == station
        times, first = np.unique(seconds[here & valid], return_index=True)
        pressure[here] = np.interp(seconds[here], times, rows.pressure[here & valid][first])
    return pressure


def _antenna_delay(session: Session, direction: np.ndarray) -> np.ndarray:
    pair = session.observations.stations
    offsets = np.array([station.axis_offset for station in session.stations])
    return axis_offset_delay(offsets[pair], np.array([fixed_axis(s) for s in session.stations])[pair], direction)


def _eop_partials(torque: np.ndarray, to_earth: np.ndarray) -> np.ndarray:
    """Turning the baseline b by a small vector w changes the delay by w . (b x gradient), the ``torque`` (M, 3)."""
    x, y, z = erfa.rxp(to_earth, torque).T
    return 1e12 * np.column_stack(
        [-MAS * y, -MAS * x, ROTATION_RATE / 1000 * z, MAS * torque[:, 1], -MAS * torque[:, 0]]
    )
