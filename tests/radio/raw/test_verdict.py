import numpy as np
import pytest

from tests.radio.raw.telescope import Telescope

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FLAT = {"delay": 0, "ripple": 0, "edges": False}


def faults(result):
    return {name: entry["fault"] for name, entry in result.summary["stations"].items() if not entry["locked"]}


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({}, "bandpass"),
        (FLAT | {"ripple": 0.005, "snr": 500}, "bandpass"),
        (FLAT | {"windows": ((1e9, 1e6, 8), (1.1e9, 1e6, 8), (1.2e9, 1e6, 8)), "window_wander": 0.1}, "window-gain"),
    ],
)
def test_a_missing_term_fails_the_verdict_and_is_named(options, word):
    telescope = Telescope(**options)
    if word == "window-gain":
        telescope.bandpass[:] = 1
        telescope.observe()
    with pytest.warns(UserWarning, match=f"not locked.*add {word}"):
        result = telescope.solve("gain")
    assert not result.locked
    assert word in result.summary["missing"]


@pytest.mark.parametrize(("closure", "snr", "solve"), [(0.08, 30, "auto"), (0.3, 1, "gain"), (0.1, 1, "auto")])
def test_errors_of_baselines_fail_the_verdict(closure, snr, solve):
    with pytest.warns(UserWarning, match="belong to baselines"):
        assert not Telescope(closure=closure, snr=snr, stations=12, **FLAT).solve(solve).locked


def test_errors_of_baselines_do_not_pass_for_noise_in_a_band_of_few_channels():
    with pytest.warns(UserWarning, match="not locked.*belong to baselines"):
        Telescope(closure=0.1, snr=30, windows=((1.4e9, 1e6, 3),), **FLAT).solve()


def test_a_snapshot_at_metre_wavelengths_is_allowed_the_fields_other_sources_with_a_warning():
    snapshot = {"windows": ((1.4e8, 1e4, 32),), "closure": 0.15, "snr": 2, "stations": 12}
    with pytest.warns(UserWarning, match=r"within the noise.*errors of 1\d.\d% of the signal belong to baselines"):
        assert Telescope(**snapshot, **FLAT).solve().locked
    with pytest.warns(UserWarning, match="not locked.*belong to baselines"):
        Telescope(**snapshot | {"windows": ((1.4e8, 2e5, 32),)}, **FLAT).solve()


def test_very_faint_data_show_no_errors_of_baselines():
    assert Telescope(snr=0.15, stations=12, steps=4, windows=((1.4e9, 1e5, 256),), **FLAT).solve().locked


def test_the_model_error_that_is_allowed_can_be_stated():
    telescope = Telescope(closure=0.03, snr=100, **FLAT)
    assert telescope.solve().locked
    with pytest.warns(UserWarning, match="model error of 1%"):
        assert not telescope.solve(model_error=0.01).locked


@pytest.mark.parametrize("solve", ["auto", "gain"])
def test_a_dead_station_and_a_dead_feed_are_named_and_get_no_solution(solve):
    telescope = Telescope(**FLAT)
    telescope.gains[:, 2] = telescope.gains[:, 5, :, 1] = 0
    telescope.observe()
    with pytest.warns(UserWarning, match="found at A2; one feed has no signal at A5"):
        result = telescope.solve(solve)
    assert faults(result) == {"A2": "no signal", "A5": "dead feed"}
    ends, corrected = np.stack([telescope.first, telescope.second]), telescope.corrected(result)
    lost = (ends == 2).any(0)[:, None] | (ends == 5).any(0)[:, None] & [False, True]
    assert (np.isnan(corrected) == lost[:, None]).all()
    assert np.nanmax(abs(corrected - 1)) < 1
    assert result.solutions["amplitude"].valid.any(0).tolist() == [[n != 2, n not in (2, 5)] for n in range(8)]


def test_a_dead_window_is_named_and_gets_no_solution():
    telescope = Telescope(windows=((1e9, 1e6, 16), (1.1e9, 1e6, 16)), edges=False)
    telescope.bandpass[0, 16:] = 0
    telescope.observe()
    with pytest.warns(UserWarning, match=r"no signal.*: A0 \(window 1\)$"):
        result = telescope.solve()
    lost = (telescope.first == 0)[:, None] & (telescope.window == 1)
    assert result.locked
    assert (np.isnan(telescope.corrected(result)) == lost[..., None]).all()
    assert np.nanmax(abs(telescope.corrected(result) - 1)) < 1


@pytest.mark.parametrize("scale", [1e-5, 1e5])
def test_the_units_of_the_data_do_not_matter(scale):
    assert Telescope(scale=scale, steps=3, **FLAT).solve("gain").locked
    assert Telescope(scale=scale, steps=3).solve().summary["reduced_chi2_after"] == pytest.approx(1, abs=0.1)
    with pytest.warns(UserWarning, match="add bandpass"):
        Telescope(scale=scale, steps=3).solve("gain")


def test_pure_noise_is_not_locked():
    telescope = Telescope()
    telescope.data -= telescope.clean
    with pytest.warns(UserWarning, match="not locked"):
        assert not any(entry["locked"] for entry in telescope.solve().summary["stations"].values())
