from dataclasses import replace

import erfa
import numpy as np
import pytest
from scipy.optimize import brentq

from experiments.vlbi.calc import calc_differences
from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.vlbi.model import troposphere
from torchkf.vlbi.model.antenna import axis_reach, fixed_axis, pointing
from torchkf.vlbi.model.delay import model_delays, session_epochs
from torchkf.vlbi.model.earth import horizon_axes
from torchkf.vlbi.model.epochs import Epochs
from torchkf.vlbi.model.ocean_loading import ocean_loading
from torchkf.vlbi.model.solid_tide import solid_tide
from torchkf.vlbi.model.vacuum import Body, Rays, SolarSystem, gravitational_delay, vacuum_delay
from torchkf.vlbi.simulate import _displaced


def test_solid_tide_against_the_iers_test_case():
    station = np.array([[4075578.385, 931852.890, 4801570.154]])
    sun = np.array([[137859926952.015, 54228127881.4350, 23509422341.6960]])
    moon = np.array([[-179996231.920342, -312468450.131567, -169288918.592160]])
    displacement = solid_tide(Epochs(54934, np.zeros(1)), station, sun, moon)
    np.testing.assert_allclose(displacement[0, 0], [0.07700420, 0.06304056, 0.05516568], rtol=0, atol=1.5e-4)


def test_ocean_loading_has_each_tide_at_its_amplitude_and_direction():
    epochs, position = Epochs(58000, np.arange(0, 370 * 86400, 7200.0)), np.array([[6378137.0, 0, 0]])
    coefficients = np.zeros((1, 6, 11))
    coefficients[0, :, 1] = [0.003, 0.002, 0.001, 0, 90, 180]  # S2, whose argument is twice the time of day
    series = ocean_loading(epochs, position, coefficients)[:, 0]
    phasors = 2 * np.mean(series * np.exp(-4j * np.pi * epochs.seconds / 86400)[:, None], axis=0)
    np.testing.assert_allclose(phasors, [0.003, 0.002j, 0.001], atol=2e-5)


def test_vacuum_delay_against_a_lorentz_transformation():
    K, V = erfa.s2c(1.0, 0.4), np.array([2e4, -2e4, 1e4])
    x, w = np.array([[6e6, 1e6, 1e6], [-1e6, 5e6, 3e6]]), np.array([[-70, 430, 0], [-360, -70, 0.0]])
    nothing = Body(0.0, np.full((1, 3), 1e30), np.zeros((1, 3)))
    rays, system = Rays(np.zeros(1, int), K[None], x[None], w[None]), SolarSystem(V[None], nothing, nothing, ())
    gamma = 1 / np.sqrt(1 - V @ V / SPEED_OF_LIGHT**2)

    def phase(station, t):
        """t + K.x / c in the barycentre's frame, of an event given in the Earth's."""
        r = x[station] + w[station] * t
        moved = r + gamma * V * t + gamma**2 / (1 + gamma) * (V @ r) * V / SPEED_OF_LIGHT**2
        return gamma * (t + V @ r / SPEED_OF_LIGHT**2) + K @ moved / SPEED_OF_LIGHT

    exact = brentq(lambda t: phase(1, t) - phase(0, 0), -1, 1, xtol=1e-17)
    assert vacuum_delay(rays, system)[0] - gravitational_delay(rays, system) == pytest.approx(exact, abs=5e-14)


def test_niell_mapping_against_a_ray_through_a_spherical_atmosphere():
    dry, wet = troposphere.niell_coefficients(np.radians([45.0]), np.array([58945.0]))
    elevation, heights = np.radians([90.0, 30, 10]), np.linspace(0, 6e4, 3000)[:, None]
    path = 1 / np.sqrt(1 - (np.cos(elevation) / (1 + heights / 6.371e6)) ** 2)
    zero = np.zeros(3)
    for mapping, scale in (
        (troposphere.hydrostatic_mapping(elevation, dry.ravel(), zero), 7.5e3),
        (troposphere.mapping(elevation, wet.ravel()), 2.5e3),
    ):
        np.testing.assert_allclose(mapping, np.average(path, axis=0, weights=np.exp(-heights[:, 0] / scale)), rtol=6e-3)


@pytest.mark.parametrize(
    ("mount", "azimuth", "elevation"), [("AZEL", 0, 90), ("EQUA", 0, 49), ("X-YN", 0, 0), ("X-YE", 90, 0)]
)
def test_an_axis_offset_vanishes_along_the_fixed_axis(small, mount, azimuth, elevation):
    axis = fixed_axis(replace(small.stations[0], mount=mount))
    directions = pointing(np.radians([azimuth, azimuth]), np.radians([elevation, elevation - 90]))
    np.testing.assert_allclose(axis_reach(axis, directions), [0, 1], atol=1e-6)


def test_partials_against_differences(small, table):
    eop, rows = table.at(session_epochs(small)[0].mjd), small.observations
    model = model_delays(small, eop)

    def check(changed, expected):
        assert np.abs(expected).max() > 100
        np.testing.assert_allclose(1e12 * (changed.vacuum - model.vacuum), expected, atol=3e-3 * np.abs(expected).max())

    for parameter, step in enumerate(10 * np.eye(5)):
        check(model_delays(small, eop + step), 10 * model.partials.eop[:, parameter])
    for step in 100 * np.eye(3):
        motion = np.outer([0, 1, 0], step @ horizon_axes(small.stations[1].position)) / 1000
        check(model_delays(small, eop, motion=motion), (model.partials.position @ step * (rows.stations == 1)).sum(1))
    for step in 10 * np.eye(2):
        moved = _displaced(small, {}, dict.fromkeys(range(len(small.sources)), step))
        check(model_delays(moved, eop), model.partials.source @ step)


@pytest.mark.parametrize("name", ["2014/14MAY06XA", "2020/20APR06XA", "2020/20APR01XA"])
def test_delays_against_calc(test_data, catalogues, name):
    differences = calc_differences(test_data / f"vlbi/vgosdb-{name}.tar.gz", catalogues)
    assert 0 < differences.delay < 6
    assert differences.ocean_loading is None or differences.ocean_loading < 1
