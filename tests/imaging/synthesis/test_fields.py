"""Fields whose visibilities are summed in numpy, imaged with nothing told of the sky."""

import csv
import json
import math
import tempfile
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from astropy.io import fits
from astropy.wcs import WCS
from casacore.tables import makecoldesc, table

from experiments.imaging import fields
from torchkf._support.errors import InputError
from torchkf.cli.main import main
from torchkf.imaging import image
from torchkf.imaging.synthesis import filming, gridding, store
from torchkf.radio import Layout, SkyModel
from torchkf.radio.io import read_sky_model, write_sky_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STEPS, TURNS = 12, np.arange(14)
EAST, NORTH = (30 + 35 * TURNS) * np.stack([np.sin(2.4 * TURNS), np.cos(2.4 * TURNS)])
POSITIONS = torch.from_numpy(np.stack([3_850_000 - 0.8 * NORTH, EAST, 5_070_000 + 0.6 * NORTH], 1))
LAYOUT = Layout(tuple(f"dish{k}" for k in TURNS), POSITIONS)
OBSERVATION, UVW = fields.observe(LAYOUT, 14, (1.2e9, 1.6e9), 40.0, steps=STEPS, channels=4, interval=120.0)
PLACES = np.radians([[0.131, -0.074], [-0.11, 0.052], [0.023, 0.147], [-0.06, -0.16]])
OPTIONS = {"field_of_view": 0.5, "pixels": 96, "quiet": True}


def sky(flash=10.0, brightest=100.0):
    t = np.arange(STEPS)
    curves = [brightest + 0 * t, 30 + 8 * np.sin(t / 2), 8.0 + 0 * t, flash * (t == 5)]
    return fields.Sky(PLACES, np.stack(curves, 1), np.array([-0.8, 0, 0, 0]))


def written(folder, truth, spoil=None, observed=(OBSERVATION, UVW), **options):
    return fields.write(folder / "field.ms", *observed, truth, np.random.default_rng(1), spoil=spoil, **options)


def found(film, truth):
    return fields.matched(film, truth, OBSERVATION.phase_centre, 0.004)


def assert_recovered(film, truth):
    curves = found(film, truth)
    assert len(film.light_curves) == len(curves)
    for curve, flux in zip(curves, truth.fluxes.T, strict=True):
        error = curve.smoothed.flux.numpy() - flux[curve.steps]
        assert (np.abs(error) < 4 * np.hypot(curve.smoothed.sigma.numpy(), curve.systematic)).all()
    assert [curve.variability.variable for curve in curves] == (np.ptp(truth.fluxes, axis=0) > 0).tolist()
    assert [source.step for source in film.transients] == [5]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return written(tmp_path_factory.mktemp("data"), sky())


@pytest.fixture(scope="module")
def film(data):
    return image(data, **OPTIONS)


def test_sources_come_back_with_honest_errors(film):
    assert_recovered(film, sky())
    bright, _, faint, _ = found(film, sky())
    assert abs(bright.spectral_index + 0.8) < 4 * bright.spectral_index_sigma < 0.15
    assert float(faint.measured.sigma.mean()) == pytest.approx(1, rel=0.05)
    assert float(faint.smoothed.sigma.mean()) < 0.5
    assert abs(bright.dec_deg[0] - sky().ra_dec(OBSERVATION.phase_centre)[1][0]) < 4 * bright.position_sigma_deg < 1e-4
    assert film.stretches[0]["shared_gain_error"] == bright.systematic == 0


@pytest.mark.slow
def test_the_command_and_a_round_of_self_calibration(data, tmp_path, capsys):
    assert main(["image", str(data), "--field-of-view", "0.5", "--pixels", "95", "-o", str(tmp_path), "--quiet"]) == 0
    assert capsys.readouterr().out.startswith("transient at step 5: source 3 at RA 114.5")
    ra, dec = sky().ra_dec(OBSERVATION.phase_centre)
    (flare,) = csv.DictReader((tmp_path / "transients.csv").read_text().splitlines())
    assert (float(flare["ra_deg"]), float(flare["dec_deg"])) == pytest.approx((ra[3], dec[3]), abs=0.003)
    assert len((tmp_path / "sources.csv").read_text().splitlines()) == 1 + 4 * STEPS
    assert json.loads((tmp_path / "summary.json").read_text())["variable_sources"] == [1, 3]
    for name, peak in (("sky", 100), ("mean", 100), ("dirty", 100), ("beam", 1)):
        with fits.open(tmp_path / f"{name}.fits") as units:
            units.verify("exception")
            plane, wcs = units[0].data.reshape(-1, 95, 95)[0], WCS(units[0].header, fix=False).celestial
            place = (ra[0], dec[0]) if peak > 1 else np.degrees(OBSERVATION.phase_centre)
            pixel = np.round(wcs.world_to_pixel_values(*place))[::-1]
            assert np.unravel_index(plane.argmax(), plane.shape) == tuple(pixel)
            assert plane.max() == pytest.approx(peak, rel=0.15)
    assert fits.getdata(tmp_path / "residual.fits").std() == pytest.approx(STEPS**-0.5, rel=0.15)
    model = read_sky_model(tmp_path / "sky.skymodel")
    assert float(model.flux(torch.tensor([1.2e9]).double())[0, 0, 0]) == pytest.approx(100 * (6 / 7) ** -0.8, rel=0.02)
    arguments = ["calibrate", str(data), "--sky", str(tmp_path / "sky.skymodel"), "-o", str(tmp_path / "s.h5")]
    with warnings.catch_warnings(action="ignore"):
        assert main([*arguments, "--solve", "phase", "--quiet"]) == 0
        again = image(data, apply=tmp_path / "s.h5", **OPTIONS)
    assert found(again, sky())[0].variability.mean == pytest.approx(100, rel=0.02)


@pytest.mark.slow
def test_plain_torch_a_scratch_folder_and_a_short_cube_change_nothing(data, film, monkeypatch, tmp_path):
    monkeypatch.setattr(gridding, "find_spec", lambda _: None)
    monkeypatch.setattr(store, "MEMORY_BYTES", 50_000)
    monkeypatch.setattr(filming, "CUBE_PIXELS", 5 * 96**2)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    other = image(data, **OPTIONS)
    assert not list(tmp_path.iterdir())
    for ours, theirs in zip(film.light_curves, other.light_curves, strict=True):
        torch.testing.assert_close(ours.smoothed.flux, theirs.smoothed.flux, atol=0.03, rtol=0)
    assert other.steps_per_plane == 3
    torch.testing.assert_close(other.images[1], film.images[3:6].mean(0), atol=0.05, rtol=0)


def test_interference_wrong_weights_and_gaps(tmp_path):
    rng = np.random.default_rng(0)

    def spoil(step, data, weight):
        data[:, 0] += 500 * rng.normal(size=data[:, 0].shape)
        data[rng.random(data.shape) < 0.01] += 1e4
        data[:3] *= 50
        weight[rng.random(data.shape) < 0.05] = 0
        weight *= 1e-9 * (step != 8)

    film = image(written(tmp_path, sky(20), spoil), **OPTIONS)
    assert_recovered(film, sky(20))
    assert film.stretches[0]["step_noise"] < 1.5
    assert film.images[8].isnan().all()
    assert 8 not in {source.step for source in film.sources}


def test_gain_errors_are_measured_and_make_no_variable_source(tmp_path):
    rng, steady = np.random.default_rng(0), fields.Sky(PLACES[:2], np.tile([2000.0, 100.0], (STEPS, 1)))
    lasting = 0.02 * rng.normal(size=14)

    def spoil(step, data, weight):
        gains = np.exp(lasting + 0.02 * rng.normal(size=14) + 0.03j * rng.normal(size=14))
        data *= (gains[OBSERVATION.antenna1] * gains[OBSERVATION.antenna2].conj())[:, None, None]

    with pytest.warns(UserWarning, match="gain errors.*calibrate the data"):
        film = image(written(tmp_path, steady, spoil), **OPTIONS)
    bright, _ = film.light_curves
    assert not film.transients
    assert not any(curve.variability.variable for curve in film.light_curves)
    expected = 2 * 0.02 / math.sqrt(14) * 2000
    assert float(bright.measured.sigma.mean()) == pytest.approx(expected, rel=0.3)
    assert bright.systematic == pytest.approx(expected, rel=0.45)


def test_noise_that_channels_share_is_found_and_narrow_channels_are_averaged(tmp_path):
    def spoil(step, data, weight):
        data[:] = data[:, ::4].repeat(4, 1)

    observed = fields.observe(LAYOUT, 14, (1.4e9, 1.4003e9), 40.0, steps=STEPS, channels=16, interval=120.0)
    film = image(written(tmp_path, sky(20), spoil, observed), **OPTIONS)
    assert_recovered(film, sky(20))
    assert (film.stretches[0]["channels"], film.stretches[0]["step_noise"]) == (1, pytest.approx(2, rel=0.1))


def test_an_extended_source_stays_steady(tmp_path):
    def spoil(step, data, weight):
        uv = UVW[step][:, None, :2] * OBSERVATION.frequencies.numpy()[:, None] / fields.LIGHT
        data += 150 * np.exp(-2 * (math.pi * 2e-4) ** 2 * (uv**2).sum(-1))[..., None]

    film = image(written(tmp_path, sky(), spoil), **OPTIONS)
    true = found(film, sky())
    assert [curve.variability.mean for curve in true[:3:2]] == pytest.approx([100, 8], abs=1.5)
    assert {curve.number for curve in film.light_curves if curve.variability.variable} == {c.number for c in true[1::2]}
    # Its peak is a fifth of its flux, and CLEAN leaves the faint skirt.
    assert 75 < float(film.sky_model.stokes[:, 0].sum()) - sky().fluxes.mean(0).sum() < 160
    assert film.stretches[0]["image_noise"] < 1.5 * STEPS**-0.5


def test_a_snapshot_of_a_linear_array_claims_no_position(tmp_path):
    line = Layout(LAYOUT.names, POSITIONS[:1] + torch.tensor([0.0, 1, 0]) * POSITIONS[:, 1:2])
    observed = fields.observe(line, 14, (1.2e9, 1.6e9), 40.0, steps=1, channels=4)
    truth = fields.Sky(np.zeros((1, 2)), np.full((1, 1), 1000.0))
    with pytest.warns(UserWarning, match="source 0 lie on a line"):
        film = image(written(tmp_path, truth, observed=observed), **OPTIONS)
    assert found(film, truth)[0].position_sigma_deg == pytest.approx(0.25, rel=1e-3)


def test_coarse_pixels_lose_no_source_and_say_so(data):
    with pytest.warns(UserWarning, match="too coarse for the longer baselines.*needs about"):
        assert_recovered(image(data, **OPTIONS | {"pixels": 16}), sky())
    with pytest.raises(InputError, match="too coarse for nearly all"):
        image(data, **OPTIONS | {"field_of_view": 170})


@pytest.mark.slow
def test_no_noise_and_no_source(tmp_path):
    film = image(written(tmp_path, sky(), noise=0), **OPTIONS)
    assert_recovered(film, sky())
    np.testing.assert_allclose(found(film, sky())[1].smoothed.flux, sky().fluxes[:, 1], atol=0.01)
    with pytest.warns(UserWarning, match="no source stands out"):
        film = image(
            written(tmp_path, fields.Sky(PLACES, np.zeros((STEPS, 4)))), tmp_path / "out", quiet=True, pixels=48
        )
    assert film.sources == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model: model, None),
        (lambda model: replace(model, dec=model.dec - 1), "none of its sources lies in the field"),
        (lambda model: replace(model, dec=model.dec + torch.tensor([0, 1e-3, 1e-3])), "only 1 of its 3"),
        (lambda model: replace(model, dec=model.dec + 1.5e-4), "beams from its positions"),
        (lambda model: replace(model, stokes=3 * model.stokes), "0.33 times its fluxes"),
        (lambda model: model.select([1, 2]), "of the flux that was found"),
    ],
)
def test_a_catalogue_names_the_sources_or_is_said_not_to_fit(data, tmp_path, change, message):
    ra, dec = np.radians(sky().ra_dec(OBSERVATION.phase_centre))[:, :3]
    write_sky_model(tmp_path / "known.txt", change(SkyModel.points(ra, dec, [100, 30, 8], names="abc")))
    with warnings.catch_warnings(record=True, action="always") as caught:
        film = image(data, catalogue=tmp_path / "known.txt", **OPTIONS)
    assert film.stretches[0]["fits_catalogue"] == (message is None)
    if message:
        assert any(message in str(warning.message) for warning in caught)
    else:
        assert [curve.name for curve in film.light_curves] == ["a", "b", "c", ""]


def test_corrected_data_are_preferred_and_mistakes_are_named(tmp_path):
    data = written(tmp_path, sky())
    with table(str(data), readonly=False, ack=False) as rows:
        description = rows.getcoldesc("DATA") | {"dataManagerGroup": "new", "dataManagerType": "StandardStMan"}
        rows.addcols(makecoldesc("CORRECTED_DATA", description))
        rows.putcol("CORRECTED_DATA", 2 * rows.getcol("DATA"))
    film = image(data, channel="1~2", **OPTIONS)
    assert (film.stretches[0]["channels"], film.sources[0].flux) == (2, pytest.approx(200, rel=0.02))
    for mistake, message in [
        ({"gains": "solve"}, "--gains applies only to a station"),
        ({"threshold": 7.0, "false_alarm": 0.1}, "not both"),
        ({"false_alarm": 2.0}, "--false-alarm must be"),
    ]:
        with pytest.raises(InputError, match=message):
            image(data, **mistake)
    with pytest.raises(InputError, match=r"field\.uvfits: no such file"):
        image(tmp_path / "field.uvfits", field=2)
    (tmp_path / "station.npz").touch()
    with pytest.raises(InputError, match="image them separately"):
        image([data, tmp_path / "station.npz"])
    with pytest.raises(InputError, match="--scan applies only to visibilities"):
        image(tmp_path / "station.npz", scan="1")
