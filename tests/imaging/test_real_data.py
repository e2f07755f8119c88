"""Observed data, with default settings unless the test says otherwise."""

import json

import numpy as np
import pytest

from experiments.imaging.held_out import wrong_skies
from experiments.imaging.real import held_out
from tests.imaging import skies
from torchkf.imaging import image, read_recordings


def assert_calibrators_within_a_degree(film, site):
    for source in (skies.CAS_A, skies.CYG_A):
        for step, direction in enumerate(zip(*skies.horizontal(*source, film.times.numpy(), site), strict=True)):
            assert skies.nearest(film, step, *direction)[1] < 1


@pytest.mark.parametrize(("station", "options"), [("rs509", {}), ("se607", {"subband": 307})])
@pytest.mark.slow
def test_stations_with_their_tables(test_data, station, options):
    folder = test_data / f"lofar_{station}"
    (recording,) = read_recordings(next(folder.glob("2*.dat")), caltable=next(folder.glob("Cal*")), **options)
    film = image(recording, quiet=True)
    assert film.stretches[0]["gains"] == "stored"
    assert_calibrators_within_a_degree(film, recording.site)


@pytest.mark.parametrize(
    ("stamp", "steps"), [("130807", []), ("140231", []), ("131137", [5]), ("131037", [3, 4, 5, 6, 7, 8, 9])]
)
@pytest.mark.slow
def test_cs501_sequences(test_data, stamp, steps):
    """A coarse background keeps this quick; experiments/imaging/real.py runs the default one."""
    path = next((test_data / "lofar_cs501").glob(f"*{stamp}*"))
    (recording,) = read_recordings(path, station="CS501", antenna_set="LBA_OUTER")
    film = image(recording, pixels=20, quiet=True)
    assert sorted({source.step for source in film.transients}) == steps
    assert_calibrators_within_a_degree(film, recording.site)


@pytest.mark.slow
def test_mauritius_satellites(test_data):
    folder = test_data / "tart_mauritius_2026"
    (recording,) = read_recordings(next(folder.glob("*.hdf")))
    with pytest.warns(UserWarning, match="stored gains"):
        film = image(recording.steps(0, 3), quiet=True)
    listed = np.array([(entry["az"], entry["el"]) for entry in json.loads((folder / "sources_0.json").read_text())]).T
    assert np.median([skies.degrees_apart(source[1:3], listed).min() for source in film.sources[:8]]) < 1


def test_gains_of_another_hour_put_the_sources_in_their_places(test_data):
    """Gains solved on Cas A and Cyg A place them almost by construction; these were solved 54 minutes earlier."""
    files = [next((test_data / "lofar_cs501").glob(f"*{stamp}*")) for stamp in ("130807", "140231")]
    first, later = (read_recordings(path, station="CS501", antenna_set="LBA_OUTER")[0] for path in files)
    (recording,) = held_out({"CS501 130807": first, "CS501 140231": later}).values()
    film = image(recording.steps(0, 3), gains="stored", pixels=20, quiet=True)
    for source in (skies.CAS_A, skies.CYG_A):
        assert skies.nearest(film, 2, *skies.horizontal(*source, float(film.times[2]), recording.site))[1] < 0.25


@pytest.mark.filterwarnings("ignore:.*not credible")
@pytest.mark.parametrize("name", ["CS501, 2 h late", "CS501, conjugated", "TART, list turned 40 degrees"])
def test_gains_solved_on_the_wrong_sky_are_pointed_out(test_data, name):
    with pytest.warns(UserWarning, match="known sources"):
        film = image(dict(wrong_skies(test_data))[name], gains="solve", pixels=20, quiet=True)
    assert "known sources" in film.stretches[0]["doubt"]
