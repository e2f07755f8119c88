from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.radio.raw.telescope import Telescope
from tests.radio.solver.cases import Case, rms
from torchkf import InputError
from torchkf.radio import Calibrator
from torchkf.radio.solver import in_turn, solving, windows
from torchkf.radio.solver.auto import SolveRequest
from torchkf.radio.solver.fields import Target
from torchkf.radio.solver.source import Steps
from torchkf.radio.solver.terms import build_terms
from torchkf.visibilities.sky.model import SkyModel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FOUR, ALL = ("XX", "XY", "YX", "YY"), ["gain", "delay", "bandpass"]
WINDOWS = ((1e9, 1e6, 16), (1.1e9, 1e5, 32), (1.3e9, 4e6, 4))
CASES = {
    "flat": ({"delay": 0, "ripple": 0, "edges": False}, ["gain"]),
    "delays": ({"ripple": 0, "edges": False}, ["gain", "delay"]),
    "bright": ({"snr": 3000, "correlations": FOUR}, ALL),
    "faint": ({"snr": 0.3, "stations": 12, "steps": 16}, ALL),
    "phases that race": ({"wander": 2.0, "snr": 2, "delay": 200e-9}, ALL),
    "one hand": ({"correlations": ("YY",), "scale": 1e3}, ALL),
    "one channel": ({"windows": ((1.4e9, 1e6, 1),), "edges": False, "steps": 30}, ["gain"]),
    "one step": ({"steps": 1}, ALL),
    "three stations": ({"stations": 3}, ALL),
    "unequal windows": ({"windows": WINDOWS}, ALL),
    "windows that drift": ({"windows": WINDOWS, "window_wander": 0.1}, ["window-gain", "delay", "bandpass"]),
    "two windows that drift like a clock": (
        {"windows": ((1e9, 1e6, 16), (1.016e9, 1e6, 16)), "window_wander": 0.2, "correlations": ("XX",), "steps": 5},
        ["window-gain", "delay", "bandpass"],
    ),
    "leaky": ({"correlations": FOUR, "leakage": 0.05, "snr": 50}, [*ALL, "leakage"]),
}


@pytest.mark.parametrize("name", CASES)
def test_auto_picks_the_terms_and_matches_least_squares_begun_at_the_truth(name):
    options, expected = CASES[name]
    result, ratio = Telescope(**options).against_least_squares()
    assert (result.locked, result.summary["solved"]) == (True, expected)
    assert ratio < 1.02


@pytest.mark.parametrize(("stations", "steps"), [(2, 4), (3, 1), (4, 1)])
def test_a_small_array_predicts_withheld_data_nearly_to_the_noise(stations, steps):
    telescope = Telescope(stations=stations, steps=steps, snr=100, wander=0.3, windows=((1.4e9, 1e6, 128),))
    held = telescope.withhold()
    result = telescope.solve()
    assert result.locked
    # Five of four stations' six baselines predict the sixth to 1.41 times the noise.
    assert np.std((telescope.predicted(result) - telescope.clean)[held]) < 1.41 * telescope.scale**2 / telescope.snr


def test_changing_delays_on_a_small_array_are_solved_to_the_noise():
    telescope = Telescope(stations=4, steps=8, snr=1000, windows=((1.4e9, 1e6, 16),), edges=False)
    clocks = 1e-10 * telescope.rng.normal(size=(8, 4, 1, 1))
    offsets = telescope.observation.frequencies.numpy()[:, None] - 1.4e9
    telescope.gains = telescope.gains * np.exp(2j * np.pi * clocks * offsets)
    telescope.observe()
    held = telescope.withhold()
    result = telescope.solve()
    assert (result.locked, result.summary["solved"]) == (True, ["gain", "clock", "bandpass"])
    assert np.std((telescope.predicted(result) - telescope.clean)[held]) < telescope.scale**2 / telescope.snr


def test_a_feed_with_few_data_is_not_taken_for_dead():
    telescope = Telescope(stations=6, steps=2, snr=1.2, windows=((1.4e9, 1e6, 2),), delay=0, ripple=0, edges=False)
    result = telescope.solve()
    assert result.locked
    assert np.isfinite(telescope.corrected(result)).all()


@pytest.mark.parametrize("true", [True, False])
def test_weights_are_believed_only_if_the_noise_follows_them(true):
    telescope = Telescope(steps=4, delay=0, ripple=0, edges=False)
    telescope.weight *= np.exp(2 * telescope.rng.normal(size=(4, 28, 1, 2)))
    if true:
        telescope.data = telescope.clean + (telescope.data - telescope.clean) / np.sqrt(telescope.weight)
    result = telescope.solve()
    assert result.summary["weight_power"] == true
    assert np.std(telescope.predicted(result) - telescope.clean) < 0.12 * telescope.scale**2 / telescope.snr


def test_amplitudes_are_followed_when_every_baseline_joins_two_groups():
    telescope = Telescope(stations=5, steps=12, wander=0.5, delay=0, ripple=0, edges=False)
    across = (telescope.first < 3) & (telescope.second >= 3)
    telescope.weight[:, ~across] = 0
    errors = telescope.predicted(telescope.solve("gain")) - telescope.clean
    assert np.std(errors[:, across]) < 0.25 * telescope.scale**2 / telescope.snr


def test_a_sample_is_enough_to_start_from(monkeypatch):
    for module in (in_turn, solving):
        monkeypatch.setattr(module, "SAMPLE", 8000)
    telescope = Telescope(steps=24, snr=3)
    telescope.weight[:10, telescope.second == 7] = 0
    result, ratio = telescope.against_least_squares()
    assert result.locked
    assert ratio < 1.02


def test_many_windows_are_tracked_one_by_one(monkeypatch):
    monkeypatch.setattr(windows, "_LARGEST_STATE", 0)
    telescope = Telescope(windows=tuple((1e9 + 1e8 * n, 1e6, 12) for n in range(4)), window_wander=0.1, edges=False)
    telescope.weight[:, :, telescope.window == 2] = 0
    result, ratio = telescope.against_least_squares()
    assert (result.locked, result.summary["solved"][0]) == (True, "window-gain")
    assert ratio < 1.02
    table = result.solutions["phase"]
    assert table.valid.all(-1).all(0).all(0).tolist() == [True] * 4 + [False] * 2 + [True] * 2
    torch.testing.assert_close(table.values[:, :, -1], result.values["window_gain_phase"][:, :, -1])


def test_interference_stays_out_of_the_bandpass():
    telescope = Telescope(steps=12)
    hit = telescope.rng.random(telescope.data.shape) < 0.01
    hit[5, :, 9] = True
    telescope.data += hit * 10 * telescope.scale**2 * telescope.complex(*hit.shape)
    result = telescope.solve()
    assert result.locked
    assert np.std(telescope.predicted(result) - telescope.clean) < 0.25 * telescope.scale**2 / telescope.snr


def test_the_bandpass_has_honest_sigmas():
    telescope = Telescope(stations=12, snr=2, edges=False)
    tables = telescope.solve("bandpass").solutions
    size, phase, delay = tables["amplitude001"], tables["phase001"], tables["clock000"]
    truth = torch.from_numpy(telescope.bandpass)
    errors = size.values - truth.abs() / truth.abs().mean(1, keepdim=True)
    assert 0.6 < rms(errors / size.sigmas) < 1.2
    whole = phase.values + 2 * torch.pi * delay.values[:, None] * telescope.observation.frequencies[:, None]
    turned = torch.exp(1j * whole) * (truth / truth[0]).conj()
    assert 0.6 < rms(((turned / turned.mean(1, keepdim=True)).angle() / phase.sigmas)[1:]) < 1.2


def test_delays_are_recovered_with_honest_sigmas():
    telescope = Telescope(stations=16, snr=1, ripple=0, edges=False, delay=80e-9)
    table, truth = telescope.solve().solutions["clock"], torch.from_numpy(telescope.delays[:, 0])
    assert 0.6 < rms(((table.values - (truth - truth[0])) / table.sigmas)[1:]) < 1.5


@pytest.mark.parametrize("wander", [0.0, 0.2])
def test_leakage_is_recovered_with_honest_sigmas_and_taken_out(wander):
    telescope = Telescope(correlations=FOUR, leakage=0.08, snr=100, wander=wander, ripple=0, delay=2e-9, edges=False)
    result = telescope.solve("bandpass,leakage")
    size, phase = list(result.solutions.tables.values())[-2:]
    found = torch.polar(size.values, phase.values)[..., 1:3].numpy()
    # The reference station's own phase between its feeds turns every leakage, and one offset cannot be seen.
    turn = np.exp(1j * np.angle(telescope.bandpass[0, :, 0] / telescope.bandpass[0, :, 1]))[:, None]
    truth = np.stack([telescope.leaks[..., 0], telescope.leaks[..., 1].conj()], -1) * turn
    truth -= (truth.mean(0) - truth.mean(0)[:, ::-1]) / 2
    found[..., 1] = found[..., 1].conj()
    truth *= np.exp(1j * np.angle(np.sum(found * truth.conj()))) if wander else 1
    assert 0.5 < np.sqrt(np.mean(abs((found - truth) / size.sigmas[..., 1:3].numpy()) ** 2) / 2) < 1.4
    assert np.sqrt(np.mean(abs(telescope.corrected(result) - [1, 0, 0, 1]) ** 2)) < 1.25 / telescope.snr


def test_leakage_needs_cross_hands():
    with pytest.raises(InputError, match="all four correlations"):
        Telescope(steps=1).solve("leakage")


def with_offsets(case, seed):
    generator, observation = torch.Generator().manual_seed(seed), case.observation
    sizes = len(observation.stations), len(observation.frequencies)
    phases = 0.1 * torch.randn(sizes, generator=generator) + 0.5 * torch.randn(sizes[0], 1, generator=generator)
    factor = torch.exp(1j * (phases[observation.antenna1] - phases[observation.antenna2]))[..., None]
    case.list = [replace(step, data=step.data * factor) for step in case.list]
    return case


@pytest.mark.slow
def test_clock_and_tec_are_found_under_constant_offsets():
    options = {"stations": 14, "channels": 30, "steps": 24, "snr": 3}
    clean, case = Case(**options).solve("auto"), with_offsets(Case(**options), 0)
    result = case.solve("auto")
    assert (clean.summary["solved"], result.summary["solved"]) == (["clock", "tec"], ["clock", "tec", "bandpass"])
    assert result.locked
    for name in ("clock", "tec"):
        errors, plain = (
            (x.solutions[name].values - case.simulation.truth[name].values)[:, 1:] for x in (result, clean)
        )
        sigmas = result.solutions[name].sigmas[:, 1:]
        assert (errors.abs() < 1.96 * sigmas).double().mean() > 0.88
        assert rms(sigmas) < 2.5 * rms(errors)
        assert rms(errors - errors.mean(0)) < 1.5 * rms(plain - plain.mean(0))
    with pytest.warns(UserWarning, match="not locked.*add bandpass"):
        case.solve("clock,tec")


def test_auto_finds_faraday_rotation():
    case = Case(effects="gain,faraday", correlations=4, steps=6, stations=10, faraday_sigma=0.04, snr=5)
    result = case.solve("auto")
    assert (result.locked, result.summary["solved"]) == (True, ["gain", "faraday"])
    found, truth = result.solutions["rotationmeasure"], case.simulation.truth["rotationmeasure"].values
    assert 0.5 < rms(((found.values - truth + truth[:, :1]) / found.sigmas)[:, 1:]) < 1.5


@pytest.mark.parametrize(("correlations", "hand"), [(("XX", "YY"), 0), (FOUR, 3)])
def test_a_hand_that_is_flagged_throughout_leaves_the_other_solved(correlations, hand):
    telescope = Telescope(steps=3, correlations=correlations)
    telescope.weight[..., hand] = 0
    result = telescope.solve()
    assert result.locked
    errors = (telescope.predicted(result) - telescope.clean)[..., 0 if hand else 1]
    assert np.std(errors) < 0.35 * telescope.scale**2 / telescope.snr


def test_cross_hands_alone_are_refused():
    with pytest.raises(InputError, match="needs a parallel hand; the data have XY"):
        Telescope(steps=1, correlations=("XY",)).solve()


def test_the_flux_and_spectrum_pass_from_one_field_to_another():
    telescope = Telescope(steps=16, windows=((1e9, 2e7, 32),), delay=2e-9, wander=0.01, snr=20)
    frequencies = telescope.observation.frequencies
    spectrum = 0.4 * (frequencies / 1.3e9) ** -0.8
    telescope.data[8:] += telescope.clean[8:] * (spectrum.numpy()[:, None] - 1)
    sky = SkyModel.points([1.0], [0.3], [1.0])
    parts = (Steps(telescope.source, range(first, first + 8), telescope.observation) for first in (0, 8))
    targets = [Target(name, part, sky, "", known=name == "a") for name, part in zip("ab", parts, strict=True)]

    def track(source, sky, terms, reference):
        with Calibrator(source.observation, sky, terms) as calibrator:
            for step in source.steps():
                calibrator.feed(step)
            return calibrator.finish(reference=reference)

    result = solving.Solving(targets, telescope.observation, SolveRequest.parse("auto", build_terms), track).run()
    found = result.summary["fields"]["b"]
    assert found["flux"] == pytest.approx(0.4 * (found["frequency"] / 1.3e9) ** -0.8, rel=0.01)
    assert found["spectral_index"] == pytest.approx(-0.8, abs=0.02)
    assert result.solutions["amplitude"].values.shape == (16, 8, 2)
    np.testing.assert_allclose(np.nanmean(telescope.corrected(result)[8:], (0, 1, 3))[2:-2], spectrum[2:-2], rtol=0.04)
