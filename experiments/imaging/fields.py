"""Simulated fields with steady, varying and flaring sources. The visibilities are summed here, in numpy."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from torchkf.radio import Layout, Scenario, Visibilities
from torchkf.radio.io import write_measurement_set
from torchkf.radio.simulation.arrays import choose_layout, lofar_layout, plan_observation, terrestrial_axes

LIGHT = 299_792_458.0
# Layout, stations, band in Hz, declination in degrees.
ARRAYS = {
    "lofar": ("lofar", 20, (120e6, 150e6), 52.0),
    "core": ("core", 24, (120e6, 150e6), 52.0),
    "meerkat": ("meerkat.csv", 64, (1.2e9, 1.5e9), -40.0),
    "vla": ("vla_d.csv", 27, (1.3e9, 1.5e9), 35.0),
}


def observe(layout, stations, band, declination, *, steps=30, channels=16, interval=10.0):
    """An observation, and its uvw (step, baseline, 3). A layout file is looked for in the test data."""
    if layout == "core":
        whole = lofar_layout()
        layout = Layout(whole.names[:48], whole.positions[:48])
    if isinstance(layout, str) and layout.endswith(".csv"):
        layout = Path(os.environ["TORCHKF_TEST_DATA"]) / "layouts" / layout
    settings = {"steps": steps, "channels": channels, "low_frequency": band[0], "high_frequency": band[1]}
    scenario = Scenario(layout=layout, stations=stations, interval=interval, correlations=2, **settings).completed()
    observation = plan_observation(scenario, choose_layout(scenario), (2.0, math.radians(declination)))
    baselines = observation.positions[observation.antenna2] - observation.positions[observation.antenna1]
    return observation, (baselines @ terrestrial_axes(observation.phase_centre, observation.times).mT).numpy()


@dataclass
class Sky:
    """``cosines`` (source, 2), ``fluxes`` (step, source) at the middle of the band, and spectral ``indices``."""

    cosines: np.ndarray
    fluxes: np.ndarray
    indices: np.ndarray | float = 0.0

    def ra_dec(self, centre):
        """Degrees, (source,) each."""
        (ra, dec), (l, m) = centre, self.cosines.T
        n = np.sqrt(1 - l**2 - m**2)
        return (
            np.degrees(ra + np.arctan2(l, n * np.cos(dec) - m * np.sin(dec))) % 360,
            np.degrees(np.arcsin(m * np.cos(dec) + n * np.sin(dec))),
        )

    def visibilities(self, step, uvw, frequencies):
        """(baseline, channel)."""
        paths = uvw @ np.column_stack([self.cosines, np.sqrt(1 - (self.cosines**2).sum(1)) - 1]).T
        spectra = self.fluxes[step] * (frequencies[:, None] / frequencies.mean()) ** self.indices
        phase = (2 * np.pi * (paths[:, None] * frequencies[:, None] / LIGHT % 1)).astype(np.float32)
        return np.einsum("bcs,cs->bc", np.cos(phase), spectra) + 1j * np.einsum("bcs,cs->bc", np.sin(phase), spectra)


def scattered(count, field_of_view, rng):
    """Places (count, 2) at random in the inner four fifths of a field, a twelfth of it apart at the least."""
    width, places = math.radians(field_of_view), []
    while len(places) < count:
        place = rng.uniform(-0.4, 0.4, 2) * width
        if all(np.hypot(*(place - other)) > width / max(12, count) for other in places):
            places.append(place)
    return np.array(places).reshape(count, 2)


def dozen(steps, field_of_view, rng):
    """Six steady sources, three that vary and three that flare, in units of one step's thermal noise."""
    t = np.arange(steps)
    onsets = rng.integers(steps // 5, 4 * steps // 5, 3)
    curves = [np.full(steps, level) for level in (60.0, 30.0, 15.0, 10.0, 6.0, 4.0)]
    curves += [
        20 + 4 * np.sin(2 * np.pi * t / (0.7 * steps) + rng.uniform(0, 6)),
        12 + 0.5 * rng.normal(size=steps).cumsum() * math.sqrt(30 / steps),
        8 + 5 * t / steps,
        10 + 12 * np.exp(-(t - onsets[0]) / 4) * (t >= onsets[0]),
        10 * ((t >= onsets[1]) & (t < onsets[1] + 4)),
        7 + 10 * np.exp(-0.5 * ((t - onsets[2]) / 2) ** 2),
    ]
    return Sky(scattered(12, field_of_view, rng), np.stack(curves, 1), rng.uniform(-1.0, 0.0, 12))


def write(path, observation, uvw, sky, rng, *, noise=1.0, spoil=None):
    """Write a Measurement Set with this image ``noise`` in each step. ``spoil(step, data, weight)`` may edit one."""
    deviation, frequencies = noise * math.sqrt(math.prod(observation.shape)), observation.frequencies.numpy()

    def steps():
        for step, time in enumerate(observation.times.tolist()):
            draws = rng.standard_normal((*observation.shape, 2), np.float32).view(np.complex64)[..., 0]
            data = (sky.visibilities(step, uvw[step], frequencies)[..., None] + deviation * draws).astype(np.complex64)
            weight = np.ones(observation.shape, np.float32)
            if spoil is not None:
                spoil(step, data, weight)
            yield Visibilities(
                step, time, torch.from_numpy(data), torch.from_numpy(weight), torch.from_numpy(uvw[step])
            )

    write_measurement_set(path, observation, steps(), overwrite=True)
    return path


def matched(film, sky, centre, within):
    """For each true source, the light curve within so many degrees of it, or None."""
    curves = []
    for ra, dec in zip(*sky.ra_dec(centre), strict=True):
        misses = [
            math.hypot((float(c.ra_deg[0]) - ra) * math.cos(math.radians(dec)), float(c.dec_deg[0]) - dec)
            for c in film.light_curves
        ]
        curves.append(film.light_curves[int(np.argmin(misses))] if misses and min(misses) < within else None)
    return curves
