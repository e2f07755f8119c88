"""Well-posed models whose numbers are far apart, against exact fractions or the high-precision oracle."""

from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

from tests.degenerate.test_known_cases import exactly, t, wave
from torchkf import ExtendedKalmanFilter, Gaussian, KalmanFilter, PerStep, StateSpaceModel

PATHS = [{}, {"compiled": False}, {"parallel": True}]
every_path = pytest.mark.parametrize("options", PATHS, ids=["default", "plain", "scan"])


def check_regression(X, variance, options, tolerance=1e-6):
    """Two constant coefficients. Every smoothed belief is the posterior of Bayesian least squares."""
    y = wave(len(X)).to(X.dtype)
    A, b = (np.vectorize(Fraction, otypes=[object])(each.double().numpy()) for each in (X, y[:, 0]))
    (p, q), (_, r) = A.T @ A + np.eye(2, dtype=object) * (0 if variance == np.inf else 1 / Fraction(variance))
    cov = np.array([[r, -q], [-q, p]]) / (p * r - q * q)
    mean, sigma = (cov @ (A.T @ b)).astype(float), np.sqrt(cov.diagonal().astype(float))
    kf = KalmanFilter(StateSpaceModel(1.0, PerStep(X[:, None]), 0.0, 1.0), **options)
    prior = Gaussian.from_variance(X.new_zeros(2), variance)
    results = [kf.smooth(y, prior).states, kf(y, prior).final]
    if not options:
        beliefs = [kf.update(prior, y[0], step=0)]
        for step in range(1, len(y)):
            beliefs.append(kf.update(kf.predict(beliefs[-1]), y[step], step=step))
        results.append(Gaussian.cat(list(kf.smooth_steps(beliefs))))
    for found in results:
        assert np.abs((found.mean.numpy() - mean) / sigma).max() < tolerance
        assert np.abs((found.cov.numpy() - cov.astype(float)) / np.outer(sigma, sigma)).max() < tolerance


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
@pytest.mark.parametrize("unit", [1e2, 1e5, 1e13])
def test_a_diffuse_start_does_not_depend_on_units(unit, dtype, tolerance):
    X = torch.randn(12, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64) * t([unit, 1])
    check_regression(X.to(dtype), np.inf, {}, tolerance)


@every_path
@pytest.mark.parametrize("variance", [1.0, 1e6, np.inf])
@pytest.mark.parametrize("start", [100, 2000, 2_460_000], ids=["count", "year", "julian date"])
def test_a_trend_on_a_date(start, variance, options):
    dates = start + torch.arange(80, dtype=torch.float64)
    check_regression(torch.stack([dates**0, dates], -1), variance, options)


@every_path
def test_a_wide_state_that_comes_into_view_late(options):
    steps = torch.arange(80, dtype=torch.float64)
    check_regression(torch.stack([steps**0, 0.7 * (steps > 40)], -1), 1e14, options)


@pytest.mark.parametrize("kind", ["default", "plain", "scan", "extended"])
def test_precise_data_after_a_long_gap(kind):
    F, y = t([[1.35]]), wave(90)
    y[20:70] = torch.nan
    model, prior = StateSpaceModel(F, t([[0.7]]), 1.0, 0.3), Gaussian(t([0.0]), 1.0)
    kf = KalmanFilter(model, compiled=kind != "plain", parallel=kind == "scan")
    if kind == "extended":
        kf = ExtendedKalmanFilter(model.replace(transition=lambda x: x @ F.T))
    right, found = exactly(model, y, prior), kf(y, prior)
    np.testing.assert_allclose(found.cov, right.filtered_cov, rtol=1e-6)
    np.testing.assert_allclose(kf.log_likelihood(y, prior), right.log_likelihood, rtol=1e-8)
    np.testing.assert_allclose(kf.smooth(y, prior).cov, right.cov, rtol=1e-6)
    with pytest.warns(RuntimeWarning, match="wider than the noise"):
        KalmanFilter(model, "standard")(y, prior)


def harmonics(period, count):
    """A level with seasonal harmonics, each a random walk."""
    angles = 2 * np.pi * np.arange(1, count + 1) / period
    F = block_diag(1.0, *[[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles])
    return KalmanFilter(StateSpaceModel(t(F), t([[1.0, *[1.0, 0.0] * count]]), 0.01, 1.0))


def test_many_diffuse_states_with_gaps_are_the_limit_of_a_wide_prior(recwarn):
    kf, y = harmonics(24, 11), wave(80)
    y[np.random.default_rng(0).random(80) < 0.1] = torch.nan
    wide = kf.smooth(y, Gaussian(t([0.0] * 23), 1e11))
    np.testing.assert_allclose(kf.smooth(y, Gaussian.diffuse(23)).mean, wide.mean, atol=1e-6)
    assert not recwarn


def test_diffuse_states_that_the_first_data_hardly_tell_apart():
    with pytest.warns(RuntimeWarning, match="wide finite prior"):
        harmonics(365.25, 5)(wave(15), Gaussian.diffuse(11))
