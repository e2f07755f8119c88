"""The consensus model of the relativistic delay in vacuum (IERS Conventions 2010, chapter 11)."""

from dataclasses import dataclass

import erfa
import numpy as np

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.vlbi.model.earth import GM_EARTH, GM_MOON, GM_SUN, dot
from torchkf.vlbi.model.epochs import Epochs

_PLANETS = {2: GM_SUN / 408523.7, 5: GM_SUN / 1047.3486, 6: GM_SUN / 3497.90}  # Venus, Jupiter, Saturn
_METRES_PER_SECOND = erfa.DAU / 86400


@dataclass(frozen=True)
class Body:
    """Geocentric position (m) and barycentric velocity (m/s), each (T, 3) on GCRS axes."""

    gm: float
    position: np.ndarray
    velocity: np.ndarray


@dataclass(frozen=True)
class SolarSystem:
    earth_velocity: np.ndarray  # (T, 3) barycentric, m/s
    sun: Body
    moon: Body
    planets: tuple[Body, ...]


@dataclass(frozen=True)
class Rays:
    """The GCRS geometry of M observations."""

    epoch: np.ndarray  # (M,) index
    direction: np.ndarray  # (M, 3) unit vector to the source, without aberration
    position: np.ndarray  # (M, 2, 3) of the two stations, m
    velocity: np.ndarray  # (M, 2, 3) m/s

    @property
    def baseline(self) -> np.ndarray:
        return self.position[:, 1] - self.position[:, 0]


def solar_system(epochs: Epochs) -> SolarSystem:
    """From ERFA's analytic ephemerides; the Earth's velocity, which matters most, is good to 5 mm/s."""
    heliocentric, barycentric = erfa.epv00(*epochs.terrestrial)

    def body(gm: float, position: np.ndarray, velocity: np.ndarray) -> Body:
        return Body(gm, erfa.DAU * position, _METRES_PER_SECOND * (velocity + barycentric["v"]))

    moon = erfa.moon98(*epochs.terrestrial)
    planets = {gm: erfa.plan94(*epochs.terrestrial, number) for number, gm in _PLANETS.items()}
    return SolarSystem(
        _METRES_PER_SECOND * barycentric["v"],
        body(GM_SUN, -heliocentric["p"], -heliocentric["v"]),
        body(GM_MOON, moon["p"], moon["v"]),
        tuple(body(gm, at["p"] - heliocentric["p"], at["v"] - heliocentric["v"]) for gm, at in planets.items()),
    )


def gravitational_delay(rays: Rays, system: SolarSystem) -> np.ndarray:
    """Seconds (M,), eqs. 11.1 to 11.7."""
    K = rays.direction[:, None]

    def shapiro(gm: float, stations: np.ndarray) -> np.ndarray:
        reach = np.maximum(np.linalg.norm(stations, axis=-1) + dot(K, stations), 1e-3)
        return 2 * gm / SPEED_OF_LIGHT**3 * np.log(reach[:, 0] / reach[:, 1])

    retarded = rays.position.copy()
    retarded[:, 1] -= system.earth_velocity[rays.epoch] * dot(rays.direction, rays.baseline)[:, None] / SPEED_OF_LIGHT
    delay = shapiro(GM_EARTH, rays.position)
    for body in (system.sun, system.moon, *system.planets):
        # A body acts from where it stood when the ray passed it.
        earlier = np.maximum(dot(rays.direction, body.position[rays.epoch]), 0)[:, None] / SPEED_OF_LIGHT
        delay += shapiro(body.gm, retarded - (body.position[rays.epoch] - earlier * body.velocity[rays.epoch])[:, None])
    return delay


def vacuum_delay(rays: Rays, system: SolarSystem) -> tuple[np.ndarray, np.ndarray]:
    """The delay in seconds (M,) by eq. 11.9, and its gradient (M, 3) by the baseline in s/m."""
    K, b = rays.direction, rays.baseline / SPEED_OF_LIGHT
    V, w2 = system.earth_velocity[rays.epoch] / SPEED_OF_LIGHT, rays.velocity[:, 1] / SPEED_OF_LIGHT
    U = GM_SUN / np.linalg.norm(system.sun.position[rays.epoch], axis=-1) / SPEED_OF_LIGHT**2
    geometric = dot(K, b) * (1 - 2 * U - dot(V, V) / 2 - dot(V, w2)) + dot(V, b) * (1 + dot(K, V) / 2)
    doppler = 1 + dot(K, V + w2)
    return (gravitational_delay(rays, system) - geometric) / doppler, -(K + V) / (SPEED_OF_LIGHT * doppler[:, None])


def apparent_direction(rays: Rays, system: SolarSystem) -> np.ndarray:
    """The aberrated unit vector to the source at each station (M, 2, 3), eq. 11.15."""
    K, speed = rays.direction[:, None], (system.earth_velocity[rays.epoch, None] + rays.velocity) / SPEED_OF_LIGHT
    moved = K + speed - K * dot(K, speed)[..., None]
    return moved / np.linalg.norm(moved, axis=-1, keepdims=True)
