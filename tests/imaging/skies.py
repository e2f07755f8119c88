"""Small simulated skies. Directions come from astropy and steering vectors from numpy, not from the code under test."""

from datetime import UTC, datetime

import numpy as np
import torch

from torchkf.imaging import Recording, Site

SITE = Site(52.9, 6.87)
START = datetime(2020, 11, 11, 13, 8, 7, tzinfo=UTC).timestamp()
FREQUENCY = 60e6
CAS_A, CYG_A = (350.858, 58.812), (299.868, 40.734)


def horizontal(ra, dec, times, site=SITE):
    """Azimuth and elevation in degrees."""
    from astropy import units
    from astropy.coordinates import AltAz, EarthLocation, SkyCoord
    from astropy.time import Time
    from astropy.utils import iers

    with iers.conf.set_temp("auto_download", False):
        frame = AltAz(obstime=Time(times, format="unix"), location=EarthLocation(site.longitude, site.latitude))
        seen = SkyCoord(ra * units.deg, dec * units.deg).transform_to(frame)
    return seen.az.deg, seen.alt.deg


def unit(azimuth, elevation):
    az, el = np.radians(azimuth), np.radians(elevation)
    return np.stack([np.sin(az) * np.cos(el), np.cos(az) * np.cos(el), np.sin(el)], -1)


def degrees_apart(first, second):
    return np.degrees(np.arccos(np.clip((unit(*first) * unit(*second)).sum(-1), -1, 1)))


def layout(antennas=20, radius=15.0, seed=0):
    rng = np.random.default_rng(seed)
    angle, reach = np.arange(antennas) * 2.39996 + rng.normal(0, 0.3, antennas), np.linspace(0.1, 1, antennas) ** 0.5
    return np.stack([radius * reach * np.sin(angle), radius * reach * np.cos(angle), rng.normal(0, 0.05, antennas)], 1)


def matrices(positions, sources, steps, *, frequency=FREQUENCY, samples=200_000, noise=1.0, seed=0):
    """(step, M, M) with Wishart noise. A source is (azimuth, elevation, power), each a number or one for each step."""
    rng, size = np.random.default_rng(seed), len(positions)
    covariance = np.tile(np.diag(np.broadcast_to(noise, size)).astype(complex), (steps, 1, 1))
    for source in sources:
        azimuth, elevation, power = (np.broadcast_to(value, steps) for value in source)
        steering = np.exp(2j * np.pi * frequency / 299792458 * unit(azimuth, elevation) @ positions.T)
        covariance += power[:, None, None] * steering[:, :, None] * steering[:, None].conj()
    bartlett = np.tril(rng.normal(size=(steps, size, size, 2)) @ [1, 1j], -1) / np.sqrt(2)
    bartlett += np.sqrt(rng.gamma(samples - np.arange(size), size=(steps, size)))[..., None] * np.eye(size)
    root = np.linalg.cholesky(covariance) @ bartlett
    return root @ root.conj().transpose(0, 2, 1) / samples


def recording(covariance, positions, *, interval=1.0, **fields):
    return Recording(
        covariance=torch.from_numpy(covariance)[:, None],
        positions=torch.from_numpy(positions),
        frequency=FREQUENCY,
        times=START + interval * torch.arange(len(covariance), dtype=torch.float64),
        **fields,
    )


def nearest(film, step, azimuth, elevation):
    """The listed source nearest to a direction, and how many degrees off it is."""
    listed = [source for source in film.sources if source.step == step]
    misses = [degrees_apart(source[1:3], (azimuth, elevation)) for source in listed]
    return listed[np.argmin(misses)], min(misses)
