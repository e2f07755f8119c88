import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from torchkf.radio.solver.constant.band import Segment, segments_of
from torchkf.radio.solver.constant.baselines import Baselines, BaselineSums
from torchkf.radio.solver.constant.levels import measure_levels, outliers
from torchkf.radio.solver.constant.smoothing import _processes, smooth_spectra


def complete(stations):
    return Baselines(*torch.triu_indices(stations, stations, 1), stations)


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(seed))


def test_factors_are_the_least_squares_ones():
    baselines, truth = complete(6), 1 + 0.3 * noise(6, 1)
    data, weight = baselines.product(truth) + 0.2 * noise(15, 1, seed=1), noise(15, 1, seed=2).abs() + 0.2

    def residuals(parts):
        model = baselines.product(torch.view_as_complex(torch.from_numpy(parts).view(6, 1, 2)))
        return torch.view_as_real((data - model) * weight.sqrt()).flatten().numpy()

    best = least_squares(residuals, torch.view_as_real(truth).flatten().double().numpy())
    found = baselines.factorise(BaselineSums(weight * data, weight))[0]
    assert float((weight * (data - baselines.product(found)).abs() ** 2).sum()) == pytest.approx(
        2 * best.cost, rel=1e-4
    )


@pytest.mark.parametrize(("first", "second"), [torch.triu_indices(5, 5, 1), torch.tensor([[0, 0, 1, 1], [2, 3, 2, 3]])])
def test_leverage_is_the_diagonal_of_the_hat_matrix(first, second):
    weight, ends = noise(len(first), 1).abs() ** 4, torch.eye(6).double()
    designs = [(ends[first] + sign * ends[second]) * weight.sqrt() for sign in (1, -1)]
    hat = sum(design @ torch.linalg.pinv(design) for design in designs) / 2
    found = Baselines(first, second, 6).leverage(weight)
    torch.testing.assert_close(found[:, 0], hat.diagonal().float(), atol=2e-3, rtol=0)


@given(st.floats(-0.45, 0.45), st.integers(0, 100))
def test_a_delay_is_found_across_gaps_in_the_band(turns, seed):
    kept = torch.from_numpy(np.sort(np.random.default_rng(seed).choice(64, 40, replace=False)))
    frequencies = 1e9 + 1e6 * kept.double()
    spectrum = torch.exp(2j * torch.pi * frequencies * turns / 1e6).to(torch.complex64)
    assert float(Segment(torch.arange(40), frequencies).delay(spectrum)[0]) == pytest.approx(turns / 1e6, abs=1e-11)


def test_narrow_windows_join_and_wide_ones_stand_alone():
    windows = torch.tensor([0] * 2 + [1] * 3 + [2] * 10 + [3] * 8 + [4])
    assert [len(part) for part in segments_of(torch.arange(24.0).double(), windows)] == [5, 10, 8, 1]


def test_the_smoother_is_whittakers_where_it_takes_a_random_walk():
    values, length = noise(1, 40).real.double(), 5
    step = float(_processes(40)[0, length, 0])
    found = smooth_spectra(0.5 * values, torch.ones_like(values), torch.tensor([length]), retune=False)
    differences = torch.eye(40).double().diff(dim=0)
    cov = torch.linalg.inv(torch.eye(40) + differences.T @ differences / step)
    torch.testing.assert_close(found.values[0], cov @ values[0] / 2, atol=0.01, rtol=0)
    torch.testing.assert_close(found.variance[0], cov.diagonal(), atol=0.02, rtol=0)


@pytest.mark.parametrize(("sigma", "most"), [(1.0, 0.3), (0.03, 0.5)])
def test_smoothing_follows_the_evidence_and_keeps_a_spike(sigma, most):
    truth = torch.exp(1j * torch.linspace(0, 9, 256)).repeat(12, 1)
    truth[3, 100] += 15 * sigma
    values, precision = truth + sigma * noise(12, 256), torch.full((12, 256), sigma**-2)
    found = smooth_spectra(values, precision, smooth_spectra(values, precision).choice)
    errors = (found.values - truth).abs()
    assert errors.square().mean().sqrt() < most * sigma
    assert errors[3, 100] < 3 * sigma
    assert 0.5 < (errors**2 / found.variance).mean() < 1.3


def test_the_noise_is_measured_under_model_errors_and_hanning_smoothing():
    white = noise(28, 6, 66, 2)
    smoothed = (white[:, :, :-2] + 2 * white[:, :, 1:-1] + white[:, :, 2:]) / 6**0.5
    size = torch.ones(smoothed.shape)
    levels = measure_levels([(3 * smoothed + 6 * size * noise(28, 1, 1, 2, seed=1), size)], complete(8), 0.0)
    assert float(levels.thermal.mean()) == pytest.approx(9, rel=0.05)
    assert float(levels.excess.mean()) == pytest.approx(36, rel=0.3)
    assert levels.sharing == pytest.approx(8 / 3, rel=0.05)


def test_a_factor_on_an_uneven_model_is_not_taken_for_noise():
    size = (1 + 0.5 * torch.arange(64.0).sin())[:, None].expand(28, 2, 64, 2)
    levels = measure_levels([(noise(*size.shape) + 10 * size * noise(28, 1, 1, 2, seed=1), size)], complete(8), 0.0)
    assert float((levels.thermal[:, None] * levels.spectrum).mean()) == pytest.approx(1, rel=0.2)


def test_a_few_data_tell_a_quiet_station_from_a_loud_one():
    baselines = complete(10)
    sigmas = baselines.product(torch.logspace(-1, 1, 10))[:, None]
    levels = measure_levels([(noise(45, 1, 4, 1) * sigmas[:, None, None], torch.ones(45, 1, 4, 1))], baselines, 0.0)
    assert (levels.thermal.sqrt() / sigmas).log().abs().max() < 0.7


def test_passing_interference_is_an_outlier_and_a_lasting_feature_is_not():
    baselines, squares = complete(8), noise(28, 6, 32, 1).abs() ** 2
    squares[5, 2, 7] = 1e3
    squares[:7, :, 20] = 1e3
    assert outliers(squares, baselines).nonzero().tolist() == [[5, 2, 7, 0]]
