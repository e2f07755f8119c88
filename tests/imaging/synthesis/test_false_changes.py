"""Things that make a steady source seem to change, or a source appear where there is none."""

import numpy as np
import pytest

from experiments.imaging import fields
from tests.imaging.synthesis.test_fields import OBSERVATION, OPTIONS, STEPS, UVW, assert_recovered, found, sky, written
from torchkf.imaging import image

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TIMES = np.arange(STEPS)


def intruder(degrees, fluxes):
    """Adds a source at these l and m, (2,) or (step, 2)."""
    places = np.radians(np.broadcast_to(degrees, (STEPS, 2)))

    def spoil(step, data, weight):
        source = fields.Sky(places[step, None], np.broadcast_to(fluxes, STEPS)[:, None])
        data += source.visibilities(step, UVW[step], OBSERVATION.frequencies.numpy())[..., None]

    return spoil


@pytest.mark.parametrize("outside", [[((0.262, 0), 200)], [((2.5, 1), 500), ((0.4, 0.3), 150 * (TIMES == 9))]])
def test_sources_outside_the_field_are_subtracted(tmp_path, outside):
    def spoil(*step):
        for source in outside:
            intruder(*source)(*step)

    film = image(written(tmp_path, sky(), spoil), **OPTIONS)
    assert_recovered(film, sky())
    peaks = [source["peak_flux"] for source in film.stretches[0]["outside_sources"]]
    assert peaks == pytest.approx([np.max(fluxes) for _, fluxes in outside], rel=0.03)
    assert film.stretches[0]["step_noise"] == pytest.approx(1, rel=0.06)
    assert len(film.sky_model.names) == 4 + len(outside)


def test_something_that_crosses_the_sky_makes_no_transient(tmp_path):
    spoil = intruder(np.stack([50 - 0.4 * TIMES, 2 + 0.3 * TIMES], 1), 300 * (TIMES > 8))
    with pytest.warns(UserWarning, match="3 of the 12 steps hold far more than noise"):
        film = image(written(tmp_path, sky(), spoil), **OPTIONS)
    assert_recovered(film, sky())
    assert film.stretches[0]["swamped_steps"] == [9, 10, 11]


def test_a_jump_of_the_flux_scale_is_no_outburst(tmp_path):
    truth = sky(brightest=400)
    truth.fluxes[:, 2] = 150

    def spoil(step, data, weight):
        data *= 1 + 0.06 * (step > 7)

    with pytest.warns(UserWarning, match="change together by [23]..% rms"):
        film = image(written(tmp_path, truth, spoil), **OPTIONS)
    assert_recovered(film, truth)


def test_meaningless_weights_and_a_hand_that_one_baseline_has(tmp_path):
    rng = np.random.default_rng(0)

    def spoil(step, data, weight):
        weight *= np.exp(2 * rng.normal(size=(len(weight), 1, 1)))
        weight[1:, :, 1] = 0

    film = image(written(tmp_path, sky(15), spoil), **OPTIONS)
    assert_recovered(film, sky(15))
    assert film.stretches[0]["weight_exponent"] < 0.1
    assert float(found(film, sky(15))[2].measured.sigma.mean()) == pytest.approx(2**0.5, rel=0.06)
