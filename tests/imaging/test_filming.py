import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.imaging import skies
from torchkf._support.errors import InputError
from torchkf.imaging import image
from torchkf.imaging.pipeline import planning

POSITIONS = skies.layout()
STEADY = [(60.0, 55.0, 0.02), (200.0, 35.0, 0.01)]

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def film(covariance, **fields):
    options = {key: fields.pop(key) for key in ("pixels", "rank", "gains", "checkpoint") if key in fields}
    return image(skies.recording(covariance, POSITIONS, **fields), quiet=True, **{"pixels": 16} | options)


def assert_steady_sources_found(result, step, scale=1.0):
    for azimuth, elevation, power in STEADY:
        source, miss = skies.nearest(result, step, azimuth, elevation)
        assert miss < 0.5
        assert source.flux == pytest.approx(power * scale, rel=0.08)


def test_steady_sky_has_honest_errors_and_no_transient():
    result = film(skies.matrices(POSITIONS, STEADY, 25, noise=np.linspace(0.5, 2, 20)))
    assert result.transients == []
    assert len(result.sources) == 2 * 25
    assert result.stretches[0]["effective_samples"] == pytest.approx(200_000, rel=0.25)
    scores = [(source.flux - STEADY[k % 2][2]) / source.sigma for k, source in enumerate(result.sources)]
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.5
    assert result.sigmas[-1].nanmedian() < 0.7 * result.sigmas[0].nanmedian()


@pytest.mark.parametrize("steps", [[0], [4], [3, 4, 5, 6, 7], [2, 6]])
def test_a_flash_is_reported_in_its_own_steps(steps):
    flash = (300.0, 40.0, 0.03 * np.isin(np.arange(8), steps))
    result = film(skies.matrices(POSITIONS, [*STEADY, flash], 8))
    assert [source.step for source in result.transients] == steps
    for source in result.transients:
        assert skies.degrees_apart(source[1:3], flash[:2]) < 0.3
        assert source.flux == pytest.approx(0.03, rel=0.05)
    assert len(result.sources) == 2 * 8 + len(steps)


def test_a_known_source_may_twinkle_but_its_flare_is_reported():
    power = 0.02 * np.array([1, 1.08, 0.95, 1.05, 1, 3, 1, 0.93])
    result = film(skies.matrices(POSITIONS, [(60.0, 55.0, power), STEADY[1]], 8))
    assert [source.step for source in result.transients] == [5]
    np.testing.assert_allclose([skies.nearest(result, k, 60, 55)[0].flux for k in range(8)], power, rtol=0.03)


@pytest.mark.parametrize("scale", [1e-20, 1e15])
def test_units_do_not_matter(scale):
    assert_steady_sources_found(film(scale * skies.matrices(POSITIONS, STEADY, 3)), 2, scale)


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize("diagonal", [0, np.nan])
def test_without_autocorrelations(diagonal, steps):
    covariance = skies.matrices(POSITIONS, STEADY, steps)
    covariance[:, np.arange(20), np.arange(20)] = diagonal
    result = film(covariance)
    assert not result.stretches[0]["autocorrelations"]
    assert_steady_sources_found(result, steps - 1)


def test_very_bright_sources_and_few_samples():
    bright = [(azimuth, elevation, 500 * power) for azimuth, elevation, power in STEADY]
    result = film(skies.matrices(POSITIONS, bright, 10, samples=2000))
    assert result.transients == []
    assert_steady_sources_found(result, 9, 500)


def test_noise_free_data():
    result = film(np.repeat(skies.matrices(POSITIONS, STEADY, 1, samples=1e22), 3, 0))
    assert result.transients == []
    assert_steady_sources_found(result, 2)


def test_dead_receivers_and_missing_data():
    covariance = skies.matrices(POSITIONS, [(az, el, 3 * power) for az, el, power in STEADY], 6)
    covariance[:, 3], covariance[:, :, 3] = 0, 0
    covariance[:, 7], covariance[:, :, 7] = np.nan, np.nan
    unplugged = skies.matrices(POSITIONS, [], 6, seed=5)
    covariance[:, 11], covariance[:, :, 11] = unplugged[:, 11], unplugged[:, :, 11]
    covariance[4, 5], covariance[4, :, 5], covariance[1, 0, 1], covariance[1, 1, 0] = 0, 0, np.inf, np.inf
    covariance[2] = 0
    with pytest.warns(UserWarning, match="1 steps, from step 2 on"):
        result = film(covariance)
    assert result.stretches[0]["dead_antennas"] == [3, 7, 11]
    assert result.transients == []
    assert result.images[2].isnan().all()
    for step in (1, 4, 5):
        assert_steady_sources_found(result, step, 3)


def test_no_data_and_no_source():
    with pytest.raises(InputError, match="no step has data"):
        film(np.zeros((2, 20, 20), complex))
    with pytest.warns(UserWarning, match="no point source"):
        assert film(skies.matrices(POSITIONS, [], 4)).sources == []


def bright_sky(steps, interval, *others):
    times = skies.START + interval * np.arange(steps)
    tracks = [skies.horizontal(*source, times) for source in (skies.CAS_A, skies.CYG_A)]
    return skies.matrices(POSITIONS, [(*tracks[0], 0.02), (*tracks[1], 0.03), *others], steps), tracks


def assert_on_tracks(result, tracks, tolerance):
    for name, (azimuths, elevations) in zip(("Cas A", "Cyg A"), tracks, strict=True):
        for step, direction in enumerate(zip(azimuths, elevations, strict=True)):
            source, miss = skies.nearest(result, step, *direction)
            assert (source.name, miss < tolerance) == (name, True)


def test_the_sky_turns_through_several_stretches():
    covariance, tracks = bright_sky(9, 300.0)
    result = film(covariance, interval=300.0, site=skies.SITE, gains="none")
    assert [stretch["first_step"] for stretch in result.stretches] == [0, 5]
    assert result.transients == []
    assert_on_tracks(result, tracks, 0.3)


def corrupted(covariance, spread):
    rng = np.random.default_rng(3)
    gains = rng.uniform(0.8, 1.25, 20) * np.exp(1j * rng.normal(0, spread, 20))
    return covariance * gains[:, None] * gains.conj(), torch.from_numpy(gains)[None]


@pytest.mark.parametrize(("spread", "others"), [(10, []), (0.4, []), (0.4, [(250.0, 30.0, 0.08)])])
def test_gains_are_solved_when_none_are_given(spread, others):
    covariance, tracks = bright_sky(2, 1.0, *others)
    result = film(corrupted(covariance, spread)[0], site=skies.SITE)
    assert result.stretches[0]["gains"] == "solved"
    assert result.stretches[0]["systematic_over_thermal"] < 1.5
    assert_on_tracks(result, tracks, 0.3)
    for azimuth, elevation, _ in others:
        assert skies.nearest(result, 1, azimuth, elevation)[1] < 0.3


def test_gains_that_swap_the_only_two_sources_of_conjugated_data_are_pointed_out():
    with pytest.warns(UserWarning, match="does not fit the known sources.*conjugated"):
        film(bright_sky(1, 1.0)[0].conj(), site=skies.SITE, gains="solve", pixels=8)


def test_good_stored_gains_are_kept_and_bad_ones_replaced():
    covariance, tracks = bright_sky(2, 1.0)
    covariance, gains = corrupted(covariance, 10)
    recording = skies.recording(covariance, POSITIONS, site=skies.SITE, gains=gains)
    kept = image(recording, pixels=16, quiet=True)
    with pytest.warns(UserWarning, match="stored gains focus the image badly"):
        replaced = image(replace(recording, gains=gains.conj()), pixels=16, quiet=True)
    for result, origin in ((kept, "stored"), (replaced, "solved")):
        assert result.stretches[0]["gains"] == origin
        assert_on_tracks(result, tracks, 0.3)


@pytest.mark.parametrize("sources", [[], [(250.0, 30.0, 0.05)], STEADY])
def test_solving_gains_does_not_conjure_up_the_calibrators(sources):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = film(skies.matrices(POSITIONS, [(az + 100, el, x) for az, el, x in sources], 2), site=skies.SITE)
    assert caught
    assert not any(source.name for source in result.sources)
    for azimuth, elevation, _ in sources:
        assert skies.nearest(result, 1, azimuth + 100, elevation)[1] < 0.5


@pytest.mark.slow
def test_many_pixels_switch_to_low_rank_and_say_so():
    covariance = skies.matrices(POSITIONS, STEADY, 2)
    with pytest.warns(UserWarning, match="12,892 pixels: using a low-rank covariance"):
        fine = film(covariance, pixels=128)
    assert (fine.stretches[0]["covariance"], fine.images.shape) == ("low-rank", (2, 128, 128))
    assert_steady_sources_found(fine, 1)
    assert fine.images[1].nan_to_num().max() == pytest.approx(0.02, rel=0.05)


def test_jobs_that_are_too_big_are_refused_at_once():
    recording = skies.recording(skies.matrices(POSITIONS, STEADY, 1), POSITIONS)
    with pytest.raises(InputError, match=r"needs about [\d,.]+ GB.*--pixels"):
        image(recording, pixels=1024, rank=500_000)
    with pytest.raises(InputError, match="--field-of-view of about"):
        image(replace(recording, frequency=1e11))


def test_a_long_recording_is_cut_into_stretches(monkeypatch):
    monkeypatch.setattr(planning, "STRETCH_STEPS", 2)
    result = film(skies.matrices(POSITIONS, STEADY, 5))
    assert [(stretch["first_step"], stretch["steps"]) for stretch in result.stretches] == [(0, 2), (2, 2), (4, 1)]
    assert_steady_sources_found(result, 4)


def test_mistakes_in_python_are_named():
    recording = skies.recording(skies.matrices(POSITIONS, STEADY, 1), POSITIONS)
    for changes, message in [
        ({"covariance": recording.covariance.numpy()}, "must be a tensor, not ndarray"),
        ({"site": (52.0, 6.0)}, "must be a Site"),
        ({"positions": recording.positions + torch.tensor([3826577.0, 461022, 5064892])}, "Earth-centred"),
    ]:
        with pytest.raises(InputError, match=message):
            replace(recording, **changes)
    with pytest.raises(InputError, match="files or Recordings, not Tensor"):
        image(recording.covariance)
    with pytest.raises(InputError, match="whole number"):
        image(recording, pixels=12.0)


@pytest.mark.parametrize(
    ("scale", "copies", "message"), [([1, 0, 1], 1, "in a line"), (1e-6, 1, "in Hz"), (1, 2, "overlap in time")]
)
def test_inputs_that_would_mislead_are_pointed_out(scale, copies, message):
    positions = POSITIONS * scale
    recording = skies.recording(skies.matrices(positions, STEADY, 1), positions, site=skies.SITE)
    with warnings.catch_warnings(record=True, action="always") as caught:
        image([recording] * copies, pixels=8, gains="none", quiet=True)
    assert message in str(caught[0].message)


def test_a_narrow_field_of_a_large_array():
    positions, source = 300 * POSITIONS * [1, 1, 0], (45.0, 89.9, 0.02)
    result = image(skies.recording(skies.matrices(positions, [source], 2), positions), field_of_view=0.4, quiet=True)
    assert skies.nearest(result, 1, *source[:2])[1] < 0.001


def test_a_trained_evolution_is_used_and_another_kind_refused(tmp_path):
    from torchkf.imaging.learned import LightCurveData, light_curve_filter
    from torchkf.learn import save_weights
    from torchkf.models.learnable import RecurrentEvolution

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        kf = light_curve_filter()
    curves, optimiser = (
        LightCurveData(sequences=(8, 1, 1), steps=8).sequences("train"),
        torch.optim.Adam(kf.parameters(), 0.03),
    )
    for _ in range(3):
        optimiser.zero_grad()
        (-kf.log_likelihood(curves.y, curves.prior).mean()).backward()
        optimiser.step()
    save_weights(kf, tmp_path / "sky.ckpt")
    covariance = skies.matrices(POSITIONS, [*STEADY, (300.0, 40.0, 0.03 * (np.arange(6) == 2))], 6)
    trained, plain = film(covariance, checkpoint=tmp_path / "sky.ckpt"), film(covariance)
    assert [source.step for source in trained.transients] == [2]
    assert_steady_sources_found(trained, 5)
    assert trained.sources[-1].sigma != plain.sources[-1].sigma
    save_weights(RecurrentEvolution(order=2), tmp_path / "other.ckpt")
    with pytest.raises(InputError, match="not trained for images"):
        film(covariance, checkpoint=tmp_path / "other.ckpt")


def test_light_curves_keep_the_thermal_error_apart_from_the_shared_one():
    """Gains that are a little wrong shift every step's flux alike."""
    power = 0.02 + 0.002 * np.sin(np.arange(30) / 3)
    result = film(corrupted(skies.matrices(POSITIONS, [(60.0, 55.0, power), STEADY[1]], 30), 0.1)[0])
    varying, steady = result.light_curves[:2]
    assert (varying.variability.variable, steady.variability.variable) == (True, False)
    assert steady.variability.reduced_chi2 == pytest.approx(1, abs=0.6)
    assert steady.systematic > 2 * steady.smoothed.sigma.mean()
    assert np.std(varying.smoothed.flux.numpy() - power) < 0.7 * np.std(varying.measured.flux.numpy() - power)


@pytest.mark.slow
def test_a_source_keeps_its_number_and_the_maps_show_it(monkeypatch):
    monkeypatch.setattr(planning, "STRETCH_STEPS", 5)
    flash = (300.0, 40.0, 0.03 * np.isin(np.arange(8), [1, 3, 7]))
    result = film(bright_sky(8, 1.0, flash)[0], site=skies.SITE, gains="none", pixels=32)
    assert len(set(result.source_numbers)) == len(result.sky_model) == 3
    curve = next(curve for curve in result.light_curves if curve.name == "Cas A")
    assert (float(curve.ra_deg[0]), float(curve.dec_deg[0])) == pytest.approx(skies.CAS_A, abs=0.3)
    dirty, residual, mean = (result.maps[name].nan_to_num() for name in ("dirty", "residual", "mean"))
    assert dirty.argmax() == mean.argmax()
    assert residual.abs().max() < 0.03 * dirty.max()


def test_a_false_alarm_rate_sets_the_threshold():
    recording = skies.recording(skies.matrices(POSITIONS, STEADY, 2), POSITIONS)
    (usual,), (bold,) = (image(recording, pixels=8, quiet=True, **o).stretches for o in ({}, {"false_alarm": 0.01}))
    assert (usual["threshold"], bold["false_alarm"]) == (7, pytest.approx(0.01))
    assert usual["false_alarm"] < 1e-6
    assert 4 < bold["threshold"] < 5.5
