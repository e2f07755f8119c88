"""The models that come from tables, against values worked out apart from the code."""

import math
from dataclasses import replace

import erfa
import numpy as np
import pytest

from tests.vlbi.files import SAVED_AS, save
from torchkf._support.errors import InputError
from torchkf.vlbi import Source, read_session
from torchkf.vlbi.io import grids, tables
from torchkf.vlbi.io.wrapper import Database
from torchkf.vlbi.model import troposphere
from torchkf.vlbi.model.catalogues import ICRF3_MJD, Catalogues
from torchkf.vlbi.model.climate import climate, vmf3_terms
from torchkf.vlbi.model.delay import model_delays, session_epochs
from torchkf.vlbi.model.earth import horizon_axes
from torchkf.vlbi.model.epochs import Epochs
from torchkf.vlbi.model.loading import atmospheric_tides, ocean_pole_tide

SAG = "Version 2023-01-24\n# a remark\nBAVARIA 4 3.336\nEPOCH 20111111 22000101\n0 9 1\n30 4 1\n60 1 1\n90 0 1\n"
SAG += "HAWAII 2 1\nEPOCH 19900101 20000101\n0 50\n90 50\n"
ANTENNA = "ANTENNA_INFO BAVARIA {} MO_AZEL RA_NO ME_COMP 7.7 0 0 940 20 8.0 2 1e-5 "
ANTENNA += "4.0 1.2e-5 2.0 1.2e-5 3.7 1.2e-5 7.9 1.2e-5"


def place(longitude, latitude, height=0.0):
    return erfa.gd2gc(2, *np.radians([longitude, latitude]), height)[None]


def grid_text(values, *, latitude_first=False):
    """Nodes 90 degrees apart, with the longitude running fastest from 45 over 135 to -135 and -45 degrees."""
    nodes = [(lat, lon) for lat in (45, -45) for lon in (45, 135, -135, -45)]
    rows = ([*(node if latitude_first else node[::-1]), *values(*node)] for node in nodes)
    return "A title of 2 words\n" + "".join(" ".join(map(str, row)) + "\n" for row in rows)


def deformation(session, table, catalogues):
    """Picoseconds at BAVARIA, which is always station 1, and its refracted elevation."""
    session = session.select(session.observations.stations[:, 0] == 0)
    delays = model_delays(session, table.at(session_epochs(session)[0].mjd), catalogues=catalogues)
    return -1e12 * delays.deformation, delays.elevation[:, 0] + troposphere.refraction(delays.elevation[:, 0], 937)


@pytest.mark.parametrize("way", SAVED_AS)
def test_gravitational_deformation(tmp_path, small, table, way):
    sags = tables.read_gravitational_deformation(save(tmp_path, {"t": SAVED_AS[way](SAG)}) / "t")
    delay, elevation = deformation(small, table, Catalogues(sags=sags))
    np.testing.assert_allclose(delay, 3.336 * (3 - np.degrees(elevation) / 30) ** 2, atol=1e-3)  # HAWAII's has lapsed


@pytest.mark.parametrize(("focus", "passes"), [("FO_PRIM", 0.9), ("FO_SECN", 1.8)])
def test_thermal_deformation_by_nothnagels_formula(tmp_path, small, table, focus, passes):
    antennas = tables.read_antennas(save(tmp_path, {"t": ANTENNA.format(focus)}) / "t")
    warm = replace(small.observations, temperature=np.full((len(small.observations), 2), 27.7))
    delay, e = deformation(replace(small, observations=warm), table, Catalogues(antennas=antennas))
    metres = 20 * (1e-5 * 8 * np.sin(e) + 1.2e-5 * (4 * np.sin(e) + 2 * np.cos(e) + 3.7 - passes * 7.9))
    np.testing.assert_allclose(delay, -metres / 299792458e-12, atol=1e-3)
    assert not deformation(small, table, Catalogues(antennas=antennas))[0].any()  # with no temperature


def test_sources_drift_towards_the_galactic_centre():
    centre = np.radians([266.4, -29.0])
    places = {
        "CENTRE": tuple(centre),
        "NORTH": (centre[0], centre[1] + math.pi / 2),
        "NEAR": (centre[0], math.radians(1)),
    }
    catalogues = Catalogues(sources=places, source_epoch=ICRF3_MJD)
    for name, south in (("CENTRE", 0), ("NORTH", 58), ("NEAR", 29)):
        moved = catalogues.source(Source(name, np.nan, np.nan), ICRF3_MJD + 3652.5)
        change = np.subtract((moved.right_ascension, moved.declination), places[name]) / erfa.DMAS2R * 1000
        assert change == pytest.approx([0, -south], abs=1e-3)


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_grid_is_interpolated_across_the_meridian_and_held_beyond_its_last_row(tmp_path, way):
    text = grid_text(lambda lat, lon: [lat / 100, lon / 100, 0, 0, 0, 1])
    grid = grids.read_ocean_pole_tide(save(tmp_path, {"t": SAVED_AS[way](text)}) / "t")
    values = grid.at(np.vstack([place(-15, 9), place(100, 80), place(180, -45)]))
    np.testing.assert_allclose(values[:, [0, 1, 5]], [[0.09, -0.15, 1], [0.45, 1, 1], [-0.45, 0, 1]], atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-8], "line 9: .* cut short"),
        (lambda text: text[: text.index("-135 -45")], "whole grid"),
        (lambda text: text.replace("135 -45 0", "130 -45 0"), "line 7: .* out of its place"),
        (lambda text: text.replace("45 45 0", "45 45 70"), "line 2: a value is over"),
        (lambda text: "<html>", "holds no grid"),
    ],
)
def test_a_damaged_grid_is_an_error(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        grids.read_ocean_pole_tide(save(tmp_path, {"t": change(grid_text(lambda *_: [0] * 6))}) / "t").at(place(90, 0))


@pytest.mark.parametrize("text", [SAG[:-6], SAG.replace("BAVARIA 4", "BAVARIA 3"), SAG.replace("60 1", "20 1")])
def test_a_damaged_table_of_deformation_is_an_error(tmp_path, text):
    with pytest.raises(InputError, match=r"line \d"):
        tables.read_gravitational_deformation(save(tmp_path, {"t": text}) / "t")


def test_atmospheric_tides_at_the_quarters_of_the_day():
    moved = 1000 * atmospheric_tides(Epochs(58945, 3600 * np.array([0.0, 3, 6])), place(0, 0), np.arange(1.0, 13)[None])
    root = 0.5**0.5  # at this place X is up, Y is east and Z is north
    expected = [[1 + 3, 9 + 11, 5 + 7], [3 * root + 4, 19 * root + 12, 11 * root + 8], [2 - 3, 10 - 11, 6 - 7]]
    np.testing.assert_allclose(moved[:, 0], expected, atol=1e-9)


def test_the_ocean_pole_tide_by_the_conventions_formula():
    moved = ocean_pole_tide(place(0, 0), np.array([[100.0, 200.0]]), np.array([[1.0, 0, 0, 1, 0.5, 0.25]]))[0, 0]
    m1, m2, scale = 100 * erfa.DMAS2R, -200 * erfa.DMAS2R, 5340.4  # K in metres
    real, imaginary = scale * (0.687 * m1 + 0.0036 * m2), scale * (0.687 * m2 - 0.0036 * m1)
    np.testing.assert_allclose(moved, [real, 0.5 * real + 0.25 * imaginary, imaginary], rtol=1e-4)


def test_gpt3_at_a_height_and_a_season(tmp_path):
    node = [1e5, 1000, 0, 0, 0, 280, 0, 10, 0, 0, 10, 0, 0, 0, 0, -6, 0, 0, 0, 0, 40, 60, 1.2, 0, 0, 0, 0.1, 0.5] + [
        0
    ] * 34
    grid = grids.read_gpt3(save(tmp_path, {"t": grid_text(lambda *_: node, latitude_first=True)}) / "t")
    quarter = np.array([58849 - 1 + 365.25 / 4])  # 58849 is day 1 of 2020
    found = climate(place(10, 20, 1100), quarter, grid, np.zeros((4, 2, 91, 5)))
    assert found.temperature.item() == pytest.approx(290 - 6 - 273.15)
    assert found.pressure.item() == pytest.approx(1000 * math.exp(-1000 * 9.80665 / 287.046 / (290 * 1.006077)))
    assert (found.hydrostatic[0].item(), found.wet[0].item()) == pytest.approx((1.2e-3, 0.5e-3))


def test_vmf3_from_the_published_program_or_a_table(tmp_path):
    values = np.random.default_rng(0).uniform(-1e-3, 1e-3, (4, 2, 91, 5))
    sets = [
        (name, part, values[i, j]) for i, name in enumerate(("bh", "bw", "ch", "cw")) for j, part in enumerate("ab")
    ]
    program = "".join(f"{p}nm_{n} = [{';'.join(' '.join(map(str, row)) for row in v)}];\n" for n, p, v in sets)
    pairs = [(degree, order) for degree in range(13) for order in range(degree + 1)]
    table = "".join(
        f"{n} {p} {d} {o} {' '.join(map(str, v[k]))}\n" for n, p, v in sets for k, (d, o) in enumerate(pairs)
    )
    for text in (f"function vmf3\n% anm_bh = [1]\n{program}", table):
        np.testing.assert_array_equal(grids.read_vmf3(save(tmp_path, {"t": text}) / "t"), values)
        with pytest.raises(InputError, match="cut short"):
            grids.read_vmf3(save(tmp_path, {"t": text[:-300]}) / "t")


def test_vmf3_gives_the_values_of_the_authors_program(catalogues):
    """Those of TU Wien's vmf3.m, as Orekit's tests record them."""
    b_dry, b_wet, c_dry, c_wet = vmf3_terms(
        catalogues.vmf3, *np.radians([[277.5], [37.5]]), np.array([58447.5])
    ).ravel()
    elevation = np.radians([5.0, 38.0])
    dry = troposphere.mapping(elevation, np.array([0.00123462, b_dry, c_dry]))
    np.testing.assert_allclose(dry, [10.132802, 1.621024], rtol=2e-6)
    wet = troposphere.mapping(elevation, np.array([0.00047101, b_wet, c_wet]))
    np.testing.assert_allclose(wet, [10.879154, 1.623023], rtol=2e-6)


def test_gpt3_and_the_ocean_pole_tide_against_a_real_database(test_data, catalogues, c04):
    path = test_data / "vlbi_raw/sx/20APR06XA.tar.gz"
    session = read_session(path)
    positions, rows = np.array([station.position for station in session.stations]), session.observations
    usual = climate(positions, session.mjd[:1], catalogues.gpt3)
    assert np.nanmedian(np.abs(usual.pressure[0, rows.stations] - rows.pressure)) < 10
    assert np.nanmedian(np.abs(usual.temperature[0, rows.stations] - rows.temperature)) < 5

    # Calc takes the tide about the mean pole of 2010.
    eop = c04.at(session_epochs(session)[0].mjd)
    wobble = eop[:1, :2] - [23.513, 358.891] - (session.day - 51544.5) / 365.25 * np.array([7.6141, -0.6287])
    moved = erfa.rxp(
        horizon_axes(positions), ocean_pole_tide(positions, wobble, catalogues.ocean_pole_tide.at(positions))[0]
    )
    ours = 1000 * (model_delays(session, eop).partials.position * moved[rows.stations]).sum(axis=(1, 2))
    stub = "Cal-OceanPoleTideLoad"
    calc = 1e12 * Database(path, [stub]).require("observation", stub).numbers(stub, shape=(2,))[:, 0]
    assert np.std(ours - calc) < 0.02 * np.std(calc)
