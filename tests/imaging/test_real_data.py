"""Observed data, with default settings unless the test says otherwise."""

import json

import numpy as np
import pytest

from tests.imaging import skies
from torchkf.imaging import image, read_recordings


def assert_calibrators_within_a_degree(film, site):
    for source in (skies.CAS_A, skies.CYG_A):
        for step, direction in enumerate(zip(*skies.horizontal(*source, film.times.numpy(), site), strict=True)):
            assert skies.nearest(film, step, *direction)[1] < 1


@pytest.mark.parametrize(("station", "options"), [("rs509", {}), ("se607", {"subband": 307})])
def test_stations_with_their_tables(test_data, station, options):
    folder = test_data / f"lofar_{station}"
    (recording,) = read_recordings(next(folder.glob("2*.dat")), caltable=next(folder.glob("Cal*")), **options)
    film = image(recording, quiet=True)
    assert film.stretches[0]["gains"] == "stored"
    assert_calibrators_within_a_degree(film, recording.site)


@pytest.mark.parametrize(
    ("stamp", "steps"), [("130807", []), ("140231", []), ("131137", [5]), ("131037", [3, 4, 5, 6, 7, 8, 9])]
)
def test_cs501_sequences(test_data, stamp, steps):
    """A coarse background keeps this quick; experiments/imaging/real.py runs the default one."""
    path = next((test_data / "lofar_cs501").glob(f"*{stamp}*"))
    (recording,) = read_recordings(path, station="CS501", antenna_set="LBA_OUTER")
    film = image(recording, pixels=20, quiet=True)
    assert sorted({source.step for source in film.transients}) == steps
    assert_calibrators_within_a_degree(film, recording.site)


def test_mauritius_satellites(test_data):
    folder = test_data / "tart_mauritius_2026"
    (recording,) = read_recordings(next(folder.glob("*.hdf")))
    with pytest.warns(UserWarning, match="stored gains"):
        film = image(recording.steps(0, 3), quiet=True)
    listed = np.array([(entry["az"], entry["el"]) for entry in json.loads((folder / "sources_0.json").read_text())]).T
    assert np.median([skies.degrees_apart(source[1:3], listed).min() for source in film.sources[:8]]) < 1
