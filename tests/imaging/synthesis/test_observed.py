"""The VLA's NGC 5921 file, from the raw data. CASA gives the secondary 2.524 Jy."""

import numpy as np
import pytest

from experiments.imaging import ngc5921
from torchkf.imaging import image

pytestmark = pytest.mark.filterwarnings("ignore:.*no usable solution")
OPTIONS = {"field_of_view": 0.6, "pixels": 128, "quiet": True}
# The four brightest compact peaks of WSClean 3.1's image of the target: right ascension, declination and Jy.
PEAKS = [(230.4788, 4.9753, 0.0875), (230.4313, 5.2846, 0.0363), (230.3326, 4.9877, 0.0122), (230.6922, 5.3026, 0.0078)]
# Its image of two degrees has this many Jy at the place where a source is put in.
BENEATH = 1.21e-3


@pytest.fixture(scope="module")
def data(test_data, tmp_path_factory):
    return ngc5921.calibrated(tmp_path_factory.mktemp("ngc5921"), test_data)


def test_the_secondary_is_in_its_place_and_steady(data):
    film = image(data, field=1, **OPTIONS)
    curve, miss = ngc5921.nearest(film, *np.degrees(film.canvas.raster.centre) % 360)
    assert miss < 0.5
    assert curve.variability.mean == pytest.approx(2.524, rel=0.01)
    assert not curve.variability.variable
    assert not film.transients


@pytest.mark.slow
def test_nothing_varies_in_the_wide_field_of_the_target(data):
    """A source of 12 mJy lies 0.74 degrees south, and its sidelobes turn between the two scans."""
    film = image(data, field=2, field_of_view=1, pixels=256, quiet=True)
    assert not any(curve.variability.variable for curve in film.light_curves)
    assert not film.transients
    assert film.stretches[0]["outside_sources"][0]["dec_deg"] == pytest.approx(4.343, abs=0.005)


@pytest.mark.slow
def test_the_target_and_a_source_put_into_it(data):
    sky = ngc5921.inject(data, ngc5921.flaring)
    film = image(data, field=2, **OPTIONS)
    for ra, dec, flux in PEAKS:
        curve, miss = ngc5921.nearest(film, ra, dec)
        assert miss < 6
        assert curve.variability.mean == pytest.approx(flux, rel=0.05, abs=1.5e-3)
    curve, miss = ngc5921.nearest(film, *np.ravel(sky.ra_dec(film.canvas.raster.centre)))
    assert miss < 3
    assert np.sqrt(np.mean((curve.smoothed.flux.numpy() - sky.fluxes[:, 0] - BENEATH) ** 2)) < 1.2e-3
    assert [each for each in film.light_curves if each.variability.variable] == [curve]
    assert film.transients[0].step == 8
