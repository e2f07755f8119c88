"""Forecasts, posterior samples, the steady state, and the corners of the diffuse start."""

from dataclasses import replace

import pytest
import torch
from scipy.linalg import solve_discrete_are

import torchkf
from experiments.numerics import endurance as numerics_endurance
from experiments.numerics import roundoff as numerics_roundoff
from tests.filters import dense
from tests.filters.variants import FORMS, variants
from torchkf import Gaussian, KalmanFilter, StateSpaceModel


@variants("unscented-", "parallel")
def test_a_forecast_is_the_posterior_of_steps_with_no_data(variant):
    p = dense.random_problem(0, steps=6)
    mean, cov, _ = dense.smoothed(p.until(3))
    forecast = variant.on(p).forecast(Gaussian(mean[2], cov[2]), 3, step=2)
    torch.testing.assert_close((forecast.state.mean, forecast.state.cov), (mean[3:], cov[3:]))
    expected = (p.H @ mean[..., None])[..., 0] + p.d, p.H @ cov @ p.H.mT + p.R
    torch.testing.assert_close(
        (forecast.observation.mean, forecast.observation.cov), tuple(each[3:] for each in expected)
    )


def test_a_forecast_over_uneven_steps():
    kf = KalmanFilter(StateSpaceModel(torchkf.RandomWalk(2.0), 1.0, None, 0.5))
    forecast = kf.forecast(Gaussian(torch.zeros(1), 1.0), 2, step=5, times=torch.tensor([10.0, 11, 14]))
    assert forecast.observation.variance.flatten().tolist() == pytest.approx([3.5, 9.5])


@variants("unscented-joseph", "unscented-ud", "unscented-svd", "unscented-information", "iterated")
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_samples_follow_the_joint_posterior(variant, dtype):
    p, count = dense.random_problem(1, n=2, steps=3, dtype=dtype), 20_000
    draws = variant.on(p).sample(p.y, p.prior(), count, generator=torch.Generator().manual_seed(0))
    mean, cov, _ = dense.posterior(p)
    white = torch.linalg.solve(torch.linalg.cholesky(cov), (draws - mean).flatten(1).T)
    assert white.mean(1).abs().max() < 4 / count**0.5
    assert (white @ white.mH / count - torch.eye(6)).abs().max() < 6 / count**0.5


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_steady_state_equals_scipy(dtype):
    p = dense.random_problem(2, n=4, steps=3, dtype=dtype)
    F = 2 * p.F
    steady = torchkf.steady_state(StateSpaceModel(F, p.H, p.Q, p.R))
    for i in range(3):
        P = torch.tensor(
            solve_discrete_are(*[part.resolve_conj().numpy() for part in (F[i].mH, p.H[i].mH, p.Q[i], p.R[i])])
        )
        gain = P @ p.H[i].mH @ torch.linalg.inv(p.H[i] @ P @ p.H[i].mH + p.R[i])
        torch.testing.assert_close([part[i] for part in steady], [gain, P, P - gain @ p.H[i] @ P], rtol=1e-9, atol=1e-9)


def test_steady_state_is_differentiable_and_knows_when_there_is_none():
    p = dense.random_problem(3, steps=1)
    inputs = [part[0].requires_grad_() for part in (p.F, p.H, p.Q, p.R)]
    assert torch.autograd.gradcheck(
        lambda *parts: torchkf.steady_state(StateSpaceModel(*parts)), inputs, fast_mode=True
    )
    with pytest.raises(torchkf.NumericalError, match="must be observed"):
        torchkf.steady_state(StateSpaceModel(1.0, torch.eye(2)[:1], 1.0, 1.0))


def test_diffuse_gradients_equal_the_flat_prior_solution():
    p = dense.random_problem(4, steps=6, gaps=0).map(torch.Tensor.requires_grad_)
    ours = dense.fields_of(KalmanFilter(p.model()).smooth(p.y, Gaussian.diffuse(3, dtype=torch.float64)))
    gradients = [
        torch.autograd.grad(sum(field.sum() for field in fields), [p.F, p.Q, p.H, p.R, p.y])
        for fields in (ours, dense.smoothed(p, dense.diffuse_posterior))
    ]
    torch.testing.assert_close(*gradients)


def test_a_partly_diffuse_prior_is_the_limit_of_a_wide_one():
    p = dense.random_problem(5, steps=6)
    kf, variance = KalmanFilter(p.model()), torch.tensor([torch.inf, 0.5, torch.inf], dtype=torch.float64)
    exact = kf.smooth(p.y, Gaussian.from_variance(p.mean, variance))
    wide = kf.smooth(p.y, Gaussian.from_variance(p.mean, variance.clamp_max(1e12)))
    torch.testing.assert_close((exact.mean, exact.cov), (wide.mean, wide.cov))


def test_a_state_that_is_never_seen_stays_diffuse():
    H = torch.tensor([[0.3, 0.7, 0.0]], dtype=torch.float64) * torch.linspace(1, 2, 40, dtype=torch.float64)[:, None]
    H[:, 2] = torch.linspace(-1, 1, 40) ** 2
    kf, prior = KalmanFilter(StateSpaceModel(1.0, H, 0.0, 1.0)), Gaussian.diffuse(3, dtype=torch.float64)
    truth = torch.tensor([1.0, 2, 3], dtype=torch.float64)
    result = kf.smooth((H @ truth).expand(3, 40), prior)
    assert result.variance.isinf().tolist() == [[True, True, False]] * 3
    torch.testing.assert_close(result.mean @ H.T, (H @ truth).expand(3, 40))
    with pytest.raises(torchkf.InputError, match="unbounded"):
        kf.sample((H @ truth).expand(3, 40), prior)


def test_a_diffuse_start_with_exact_observations():
    p = dense.random_problem(6, m=1, steps=7, gaps=0)
    result = KalmanFilter(replace(p, R=0 * p.R).model()).smooth(p.y, Gaussian.diffuse(3, dtype=torch.float64))
    expected = dense.smoothed(replace(p, R=1e-8 * p.R), dense.diffuse_posterior)
    dense.assert_same(result, expected, 1e-4)


def test_extra_noise_serves_a_jump_both_ways():
    p = dense.random_problem(7, steps=2)
    kf, jump = KalmanFilter(p.model()), 5 * p.cov
    first = kf.update(p.prior(), p.y[0], step=0)
    second = kf.update(kf.predict(first, step=0, extra_noise=jump), p.y[1], step=1)
    smoothed = kf.smooth_step(first, second, step=0, extra_noise=jump)
    torch.testing.assert_close(smoothed.cov, dense.smoothed(replace(p, Q=p.Q + jump))[1][0])


def test_steps_takes_a_generator_of_uneven_observations():
    kf = torchkf.ExtendedKalmanFilter(StateSpaceModel(1.0, lambda x, step: x.expand(step + 1), 0.0, 1.0))
    updates = kf.steps((torch.ones(size) for size in (1, 2, 3)), Gaussian(torch.zeros(1), 1.0))
    assert [update.belief.variance.item() for update in updates] == pytest.approx([1 / 2, 1 / 4, 1 / 7])


def test_each_factored_form_holds_the_factors_that_it_is_named_for():
    p = dense.random_problem(8, steps=2)
    held = {form: KalmanFilter(p.model(), form, compiled=False)(p.y, p.prior()).final for form in FORMS}
    sqrt, ud, svd, information = (held[form].spread.values for form in ("sqrt", "ud", "svd", "information"))
    cov = held["standard"].cov
    torch.testing.assert_close(sqrt, torch.linalg.cholesky(cov))
    torch.testing.assert_close(ud.tril(), torch.eye(3, dtype=ud.dtype))
    torch.testing.assert_close(svd.T @ svd, torch.linalg.svdvals(cov).diag())
    torch.testing.assert_close(information, torch.linalg.cholesky(cov.inverse()))


@pytest.mark.parametrize("form", ["sqrt", "ud", "svd", "information"])
def test_factored_forms_keep_half_the_digits_where_the_standard_form_keeps_none(form):
    condition, errors = numerics_roundoff.measure(1e-5, numerics_roundoff.Settings(trials=3), torch.float32)
    assert errors["standard"].isinf().all()
    assert errors[form].max() < 5 * torch.finfo(torch.float32).eps * condition**0.5


@pytest.mark.parametrize("form", ["sqrt", "ud"])
@pytest.mark.slow
def test_a_million_single_precision_steps(form):
    run = numerics_endurance.endure(form, numerics_endurance.Settings())
    assert run["smallest eigenvalue"] > 0
    assert run["cond(P)"] > 1e10
    assert run["mean NEES (4 is right)"] == pytest.approx(4, abs=0.1)
    assert run["in the last tenth"] == pytest.approx(4, abs=0.15)
