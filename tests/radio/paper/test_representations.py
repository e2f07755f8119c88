import math

import pytest
import torch
from scipy import stats

from torchkf.radio.paper.representations import REPRESENTATIONS, noncentral_chi_moments

FREQUENCIES = torch.linspace(100e6, 150e6, 8, dtype=torch.float64)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_chi_moments_match_the_rice_distribution(dtype):
    centres = [0.0, 0.5, 2.0, 9.9, 10.1, 25.0]
    mean, variance = noncentral_chi_moments(torch.tensor(centres, dtype=dtype))
    assert mean.tolist() == pytest.approx(stats.rice.mean(centres), rel=1e-6)
    assert variance.tolist() == pytest.approx(stats.rice.var(centres), rel=1e-6 if dtype == torch.float64 else 1e-4)


def test_chi_moments_stay_finite_for_a_strong_signal():
    assert [float(moment) for moment in noncentral_chi_moments(torch.tensor(1e6))] == pytest.approx([1e6, 1])


@pytest.mark.parametrize("name", REPRESENTATIONS)
def test_stated_mean_and_variance_are_those_of_noisy_data(name):
    represent = REPRESENTATIONS[name](FREQUENCIES)
    model = 3 * torch.exp(2j * math.pi * FREQUENCIES * 23e-9)
    precision = torch.tensor([9.0, 9, 4, 9, 0, 16, 9, 9], dtype=torch.float64)
    noise = torch.view_as_complex(torch.randn(40_000, 8, 2, generator=torch.Generator().manual_seed(0)).double())
    data = model + noise / precision.clamp_min(1e-6).sqrt()
    weight = represent.precision(model, precision)
    errors = represent.subtract(represent.measure(data, precision), represent.mean(model, precision)) * weight.sqrt()
    assert errors.mean(0).abs().max() < 0.02
    torch.testing.assert_close(errors.var(0), (weight > 0).double(), atol=0.06, rtol=0)


def test_a_delay_moves_the_peak_of_the_image():
    represent = REPRESENTATIONS["image-amplitude"](FREQUENCIES)
    image = represent.measure(2 * torch.exp(2j * math.pi * FREQUENCIES * represent.delays[6]), torch.ones(8).double())
    assert image.tolist() == pytest.approx([0, 0, 0, 0, 0, 0, 2, 0], abs=1e-9)
