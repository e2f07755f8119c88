"""The skies of Tasse 2014, sections 5.1.2 and 5.2, and larger ones like them."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchkf._support.errors import InputError
from torchkf.radio.io import read_sky_model
from torchkf.radio.simulation.scenario import Scenario
from torchkf.visibilities.sky.model import SkyModel, uvw_axes

_RIGHT_ASCENSION = math.radians(123.4)
_LOWEST_ELEVATION = math.radians(5)


def choose_sky(
    scenario: Scenario, latitude: float, random: np.random.Generator
) -> tuple[SkyModel, tuple[float, float]]:
    """The sky, and the phase centre to observe it with."""
    if scenario.sky is None:
        centre = _RIGHT_ASCENSION, latitude - math.copysign(math.radians(5), latitude)
        return _invented(scenario, centre, random), centre
    sky = scenario.sky.to("cpu") if isinstance(scenario.sky, SkyModel) else read_sky_model(scenario.sky)
    x, y, z = (sky.stokes[:, 0].abs() @ uvw_axes(sky.ra, sky.dec)[:, 2]).tolist()
    centre = math.atan2(y, x) % math.tau, math.atan2(z, math.hypot(x, y))
    if abs(centre[1] - latitude) > math.pi / 2 - _LOWEST_ELEVATION:
        raise InputError(f"a field at declination {math.degrees(centre[1]):.0f} deg does not rise for this array")
    return sky, centre


def _invented(scenario: Scenario, centre: tuple[float, float], random: np.random.Generator) -> SkyModel:
    dishes = scenario.telescope == "WSRT"
    count = scenario.sources or (20 if dishes else 9)
    if count == 9 and not dishes:
        l, m = (axis.ravel() for axis in np.meshgrid(*[np.radians([-3.0, 0.0, 3.0])] * 2))
        flux = np.ones(count)
    else:
        radius = math.radians(0.5 if dishes else 4) * np.sqrt(random.random(count)) * (count > 1)
        angle = random.uniform(0, math.tau, count)
        l, m = radius * np.sin(angle), radius * np.cos(angle)
        flux = random.uniform(0.01, 1, count) ** (-2 / 3)  # Euclidean source counts
    lmn = torch.from_numpy(np.stack([l, m, np.sqrt(1 - l**2 - m**2)], -1))
    x, y, z = (lmn @ uvw_axes(*lmn.new_tensor(centre))).T
    sky = SkyModel.points(y.atan2(x) % math.tau, z.asin(), (flux * (10 if dishes else 20) / flux.sum()).tolist())
    return replace(
        sky,
        spectral_terms=torch.full((count, 1), -0.8, dtype=torch.float64),
        reference_frequency=torch.full_like(x, 1.3e9 if dishes else 150e6),
    )
