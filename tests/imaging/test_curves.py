import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchkf.imaging.curves.blending import separate
from torchkf.imaging.curves.inference import Curve, infer
from torchkf.imaging.curves.light_curve import outbursts, variability
from torchkf.imaging.curves.processes import DECAYS, Bank, Variations
from torchkf.imaging.curves.thresholds import expected_peaks, image_cells, threshold_for

STEPS = np.arange(40)
BANK = Bank(torch.from_numpy(STEPS * 5.0))


def measured(truth, seed=0, unit=1.0):
    noisy = truth + np.random.default_rng(seed).normal(size=len(truth))
    return Curve(torch.from_numpy(noisy * unit), torch.full((len(truth),), unit, dtype=torch.float64))


def test_a_hypothesis_is_the_gaussian_process_of_the_textbook():
    """A level, a Matérn 3/2 fluctuation of one step's scale, and a flare that jumps at step 2 and is cut at 5."""
    times = torch.tensor([0.0, 1, 2, 3, 4, 7, 8], dtype=torch.float64)
    chosen = Variations(*torch.tensor([[4], [2]]), torch.tensor([1.5]).double(), torch.zeros(1))
    jumps, y = torch.tensor([0, 0, 9, 0, 0, -1, 0]).double(), torch.tensor([0.3, -1, 4, 2, 2.5, 0, 1]).double()
    kf, prior = Bank(times).filter(chosen, jumps, torch.ones_like(y), 0.0)
    lag, flare = (times[:, None] - times).abs(), (-(times - 2) / DECAYS[2]).exp() * (times >= 2) * (times < 7)
    cov = 100 + 1.5**2 * (1 + lag) * (-lag).exp() + 9 * flare[:, None] * flare + torch.eye(7)
    expected = torch.distributions.MultivariateNormal(0 * y, cov).log_prob(y)
    assert float(kf.log_likelihood(y[:, None], prior)) == pytest.approx(float(expected), abs=1e-5)


def test_curves_that_no_hypothesis_holds_are_improved_and_covered():
    shapes = [np.abs(STEPS - 20) / 3, 4 * np.tanh((STEPS - 15) / 3), 0.005 * STEPS**2, 3 * np.sin(STEPS**2 / 150)]
    errors, sigmas = [], []
    for seed, truth in enumerate([*shapes, 0 * STEPS] * 3):
        flux, sigma = infer(measured(truth, seed), BANK).smoothed
        errors.append(flux.numpy() - truth)
        sigmas.append(sigma.numpy())
    assert np.sqrt(np.mean(np.square(errors))) < 0.5
    assert 0.9 < np.mean(np.abs(errors) < 1.96 * np.array(sigmas)) < 0.99


def test_the_end_of_a_flare_is_not_taken_for_its_decay():
    truth = 8.0 * np.isin(STEPS, range(12, 16))
    errors = [infer(measured(truth, seed), BANK).smoothed.flux.numpy() - truth for seed in range(6)]
    assert np.sqrt(np.mean(np.square(errors), 1)).max() < 0.65


@pytest.mark.parametrize("unit", [1e-12, 1e9])
@pytest.mark.parametrize(("first", "last"), [(0, 0), (17, 17), (39, 39), (10, 14), (8, 39)])
def test_an_outburst_is_reported_in_its_own_steps(first, last, unit):
    curve = measured(50 + 9.0 * np.isin(STEPS, range(first, last + 1)), first, unit)
    assert outbursts(curve, infer(curve, BANK), 5.0).nonzero()[:, 0].tolist() == list(range(first, last + 1))


@pytest.mark.parametrize("truth", [1000 * np.sin(STEPS / 4), 30.0 * (STEPS < 25), -20.0 * (STEPS == 9)])
def test_swings_fadings_and_dips_are_variable_but_no_outburst(truth):
    curve = measured(truth + 2000)
    inferred = infer(curve, BANK)
    assert not outbursts(curve, inferred, 5.0).any()
    assert variability(curve, inferred.log_odds, 1e-4, 0.0).variable
    assert not variability(curve, inferred.log_odds, 1e-4, drift=500.0).variable


def test_the_chance_of_a_steady_source_is_not_understated():
    curves = [measured(0.0 * STEPS, seed) for seed in range(40)]
    chances = np.array([variability(curve, infer(curve, BANK).log_odds, 1e-3, 0.0).chance for curve in curves])
    assert np.mean(chances < 0.2) < 0.3
    assert chances.min() > 1e-3


def test_the_threshold_counts_the_peaks_of_noise_images():
    rng, side = np.random.default_rng(0), 128
    u = np.stack(np.meshgrid(*[np.fft.fftfreq(side, 1 / side)] * 2), -1)
    weight = np.exp(-(u**2).sum(-1) / (2 * 6**2))
    images = np.fft.ifft2(np.fft.fft2(rng.normal(size=(150, side, side))) * np.sqrt(weight / weight.mean())).real
    cells = image_cells(torch.from_numpy(u.reshape(-1, 2)), torch.from_numpy(weight.ravel()), 1.0)
    threshold = threshold_for(0.4, 1, cells)
    assert expected_peaks(threshold, 1, cells) == pytest.approx(0.4)
    assert np.mean(images.max((1, 2)) > threshold) == pytest.approx(1 - math.exp(-0.4), abs=0.11)
    assert threshold_for(0.025, 1) == pytest.approx(1.95996, abs=1e-4)


@given(st.integers(0, 10_000), st.integers(2, 6))
def test_one_flare_does_not_leak_into_its_blended_neighbours(seed, sources):
    generator = torch.Generator().manual_seed(seed)
    design = torch.randn(20, 12, sources, dtype=torch.float64, generator=generator) + 1
    truth = torch.full((20, sources), 30.0, dtype=torch.float64)
    truth[7, 0] += 1000
    matrix = design.mT @ design
    fluxes = separate(matrix, (matrix @ truth[..., None])[..., 0], 0 * truth)
    assert ((fluxes.measured - truth).abs() < 0.2 * fluxes.variance.sqrt()).all()
    assert (fluxes.variance <= 1.0001 * torch.linalg.inv(matrix).diagonal(dim1=1, dim2=2)).all()
