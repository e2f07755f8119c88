import subprocess
import sys

import numpy as np
import pytest
import torch

import torchkf
from tests.learn.systems import KINDS, random_system, simulate
from torchkf.learn import autocovariance_least_squares, expectation_maximisation, maximum_likelihood
from torchkf.models.learnable import CorrectionNetwork, InnovationDependentNoise, LearnableMatrix


@pytest.mark.parametrize(("q", "r"), [(1.0, 1.0), (1e7, 1e8), (1e-3, 1.0)])
def test_nile_gives_the_published_variances(test_data, q, r):
    y = torch.tensor(np.loadtxt(test_data / "nile" / "nile.csv", delimiter=",", skiprows=1)[:, 1:])
    fit = maximum_likelihood(torchkf.StateSpaceModel(1.0, 1.0, q, r), y, torchkf.Gaussian.diffuse(1, dtype=y.dtype))
    assert fit.converged
    assert round(fit.model.observation_noise.item()) == 15099
    assert fit.model.process_noise.item() == pytest.approx(1469.18, abs=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_white_data_give_their_sample_covariance(kind):
    F, H, Q, R = random_system(2, 3, kind)
    _, y, prior = simulate(F, 0 * H, Q, R, (2, 30), 4)
    model = torchkf.StateSpaceModel(F, 0 * H, Q, torch.eye(3, dtype=R.dtype).expand(2, 1, 3, 3))
    fit = maximum_likelihood(torchkf.KalmanFilter(model, compiled=False), y, prior, observation_noise="full")
    rows = y.flatten(1, 2)
    torch.testing.assert_close(fit.model.observation_noise[:, 0], rows.mT @ rows.conj() / 120, atol=1e-6, rtol=0)
    assert torch.equal(model.observation_noise[0, 0], torch.eye(3, dtype=R.dtype))


def test_parameters_are_fitted_in_place_and_fixed_entries_stay():
    F, H, Q, R = random_system(2, 2)
    _, y, prior = simulate(F, H, Q, R, (1500,), 6)
    free = torch.tensor([[True, False], [False, True]])
    transition, noise = LearnableMatrix(F * ~free, free=free), torch.nn.Parameter(torch.eye(2, dtype=F.dtype))
    fit = maximum_likelihood(torchkf.KalmanFilter(torchkf.StateSpaceModel(transition, H, Q, noise)), y, prior)
    assert fit.model.observation_noise is noise
    assert torch.equal(transition.matrix[~free], F[~free])
    torch.testing.assert_close(transition.matrix, F, atol=0.04, rtol=0)
    torch.testing.assert_close(noise, R, atol=0.12, rtol=0)


def test_steps_back_from_a_rate_that_would_be_negative():
    times = torch.tensor([0.0, 0.5, 2.0, 2.1, 4.0], dtype=torch.float64)
    draws = torch.randn(200, 4, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    y = torch.nn.functional.pad((0.1 * draws * times.diff().sqrt()[:, None]).cumsum(1), (0, 0, 1, 0))
    rate = torch.nn.Parameter(torch.tensor([0.5], dtype=torch.float64))
    kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(torchkf.RandomWalk(rate), 1.0, None, 1e-12), compiled=False)
    maximum_likelihood(kf, y, torchkf.Gaussian(y.new_zeros(1), 1e-12), times=times)
    assert rate.item() == pytest.approx(0.01 * draws.square().mean().item(), rel=1e-4)


def test_says_when_it_has_not_converged_or_cannot():
    F, H, Q, R = random_system(2, 2)
    _, y, prior = simulate(F, H, Q, R, (50,), 5)
    model = torchkf.StateSpaceModel(F, H, 100.0, 0.01)
    with pytest.warns(RuntimeWarning, match="not converged"):
        assert not maximum_likelihood(torchkf.KalmanFilter(model, compiled=False), y, prior, iterations=1).converged
    with pytest.raises(torchkf.InputError, match="nothing to estimate"):
        maximum_likelihood(model, y, prior, process_noise="fixed")
    cheat = InnovationDependentNoise(R, CorrectionNetwork(2, 2))
    with pytest.raises(torchkf.InputError, match="defines no likelihood"):
        maximum_likelihood(model.replace(observation_noise=cheat), y, prior)


@pytest.mark.parametrize("estimator", [maximum_likelihood, expectation_maximisation, autocovariance_least_squares])
def test_every_estimator_takes_numpy_data_and_refuses_empty_ones(estimator):
    F, H, Q, R = random_system(1, 1)
    _, y, prior = simulate(F, H, Q, R, (30,), 12)
    model = torchkf.StateSpaceModel(F, H, Q, R)
    assert torch.equal(*(estimator(model, data, prior).model.process_noise for data in (y, y.numpy())))
    with pytest.raises(torchkf.InputError, match="must hold some data"):
        estimator(model, y * torch.nan, prior)


@pytest.mark.slow
def test_the_estimators_and_checkpoints_do_not_import_lightning():
    names = "autocovariance_least_squares, expectation_maximisation, maximum_likelihood, load_evolution"
    code = f"import sys; from torchkf.learn import {names}; assert 'lightning' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
