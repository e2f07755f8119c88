"""Cases that other libraries get wrong in silence, and input that must be refused."""

import math
from dataclasses import replace

import pytest
import torch

import torchkf
from tests.filters import dense
from tests.filters.variants import FORMS
from torchkf import Gaussian, InputError, KalmanFilter, PerStep, StateSpaceModel

every_form = pytest.mark.parametrize("form", [None, *FORMS])


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)


def eye(n):
    return torch.eye(n, dtype=torch.float64)


@every_form
def test_complex_observation_matrix(form):
    one = torch.ones(1, 1, dtype=torch.complex128)
    result = KalmanFilter(StateSpaceModel(one, 1j * one, one, 2 * one), form)(one, Gaussian(0 * one[0], one))
    dense.assert_same(result, (-1j / 3 * one, 2 / 3 * one[None], tensor(-math.log(3 * math.pi) - 1 / 3)))


def test_iterating_does_not_count_the_data_again():
    kf = torchkf.ExtendedKalmanFilter(StateSpaceModel(1.0, lambda x: x, 0.0, 1.0), iterations=3)
    belief = kf.update(Gaussian(tensor([0.0]), 1.0), tensor([1.0]))
    assert (belief.mean.item(), belief.cov.item()) == pytest.approx((0.5, 0.5))


@every_form
def test_tiny_variances_get_no_jitter(form):
    belief = torchkf.analyse(Gaussian(tensor([0.0]), 1e-12), tensor([1e-6]), eye(1), 1e-12, form=form)
    assert (belief.mean.item(), belief.cov.item()) == pytest.approx((0.5e-6, 0.5e-12), rel=1e-12, abs=0)


@every_form
def test_one_missing_entry_with_a_full_noise_matrix(form):
    R, y = tensor([[2.0, 0.9], [0.9, 1.0]]).requires_grad_(), tensor([[1.0, math.nan]]).requires_grad_()
    result = KalmanFilter(StateSpaceModel(1.0, eye(2), 1.0, R), form)(y, Gaussian(tensor([0.0, 0.0]), 1.0))
    torch.testing.assert_close(result.mean, tensor([[1 / 3, 0]]))
    gradients = torch.autograd.grad(result.log_likelihood, (R, y))
    torch.testing.assert_close(gradients, (tensor([[-1 / 9, 0], [0, 0]]), tensor([[-1 / 3, 0]])))


@pytest.mark.parametrize("form", [None, "standard", "sqrt"])
@pytest.mark.parametrize("alpha", [1e-2, 1.0])
def test_unscented_filter_with_no_observation_noise(form, alpha):
    p = dense.random_problem(0, steps=12)
    p = replace(p, R=0 * p.R)
    kf = torchkf.UnscentedKalmanFilter(p.model(functions=True), alpha=alpha, form=form)
    dense.assert_same(kf.smooth(p.y, p.prior()), dense.smoothed(p), 1e-7)


@every_form
def test_smoothing_with_a_control_input(form):
    p, generator = dense.random_problem(1), torch.Generator().manual_seed(1)
    B, u = dense.randn(generator, 3, 2), dense.randn(generator, 4, 2)
    kf = KalmanFilter(p.model().replace(control=B), form)
    dense.assert_same(kf.smooth(p.y, p.prior(), controls=u), dense.smoothed(replace(p, c=p.c[:4] + u @ B.T)))


@pytest.mark.parametrize("Q", [0.3, tensor(0.3), torchkf.DiagonalNoise(0.3), lambda: 0.3])
def test_a_scalar_noise_is_a_multiple_of_the_identity(Q):
    p = dense.random_problem(2)
    result = KalmanFilter(p.model().replace(process_noise=Q))(p.y, p.prior())
    dense.assert_same(result, dense.filtered(replace(p, Q=0.3 * eye(3).expand_as(p.Q))))


def test_a_batch_of_models_is_not_taken_for_time():
    F, y = tensor([0.1, 0.5, 0.9]).reshape(3, 1, 1), torch.ones(3, 1, dtype=torch.float64)
    prior = Gaussian(tensor([0.0]), 1.0)
    alone = [KalmanFilter(StateSpaceModel(each, 1.0, 1.0, 1.0))(y, prior).mean for each in F]
    torch.testing.assert_close(KalmanFilter(StateSpaceModel(F, 1.0, 1.0, 1.0))(y, prior).mean, torch.stack(alone))


@pytest.mark.parametrize("kind", [torchkf.ExtendedKalmanFilter, torchkf.UnscentedKalmanFilter])
def test_a_function_with_its_own_batch_is_not_mixed_with_the_points(kind):
    gains, prior = tensor([[0.5], [1.0], [2.0]]), Gaussian(tensor([1.0]), 1.0)  # three, like the sigma points
    belief = kind(StateSpaceModel(lambda x: gains * x, 1.0, 0.0, 1.0)).predict(prior)
    torch.testing.assert_close((belief.mean, belief.variance), (gains, gains**2))


@pytest.mark.parametrize("steps", [1, 2, 7, 16])
def test_the_parallel_filter_with_a_distant_prior_mean(steps):
    p = dense.random_problem(3, steps=steps)
    p = replace(p, mean=p.mean + 100)
    dense.assert_same(KalmanFilter(p.model(), parallel=True).smooth(p.y, p.prior()), dense.smoothed(p))


def trend_and_season(period=12):
    season = torch.diag(torch.ones(period - 2), -1)
    season[0] = -1
    F = torch.block_diag(torch.tensor([[1.0, 1], [0, 1]]), season).double()
    H = eye(period + 1)[:1] + eye(period + 1)[2:3]
    return StateSpaceModel(F, H, torch.diag(tensor([1e-3, 1e-6, 1e-4] + [0] * (period - 2))), 1e-2)


@pytest.mark.parametrize("form", [None, "sqrt", "ud", "svd", "information"])
def test_a_huge_prior_variance_leaves_no_negative_one(form):
    kf, y = KalmanFilter(trend_and_season(), form), dense.randn(torch.Generator().manual_seed(0), 40, 1)
    prior = Gaussian(torch.zeros(13, dtype=torch.float64), 1e12 * eye(13))
    smoothed, exact = kf.smooth(y, prior), kf.smooth(y, Gaussian.diffuse(13, dtype=torch.float64))
    assert (kf(y, prior).variance > 0).all()
    torch.testing.assert_close(smoothed.variance, exact.variance, rtol=1e-5, atol=0)
    torch.testing.assert_close(smoothed.mean, exact.mean, rtol=0, atol=1e-6)


def test_streaming_from_a_huge_prior_variance():
    kf, y = KalmanFilter(trend_and_season()), dense.randn(torch.Generator().manual_seed(0), 20, 1)
    belief = Gaussian(torch.zeros(13, dtype=torch.float64), 1e12 * eye(13))
    for each in y:
        belief = kf.predict(kf.update(belief, each))
    exact = kf.predict(kf(y, Gaussian.diffuse(13, dtype=torch.float64)).final)
    torch.testing.assert_close(belief.variance, exact.variance, rtol=1e-5, atol=0)


def test_the_standard_form_reports_its_breakdown_and_the_default_recovers():
    H = tensor([[1, 1], [1, 1 + 1e-9]])
    model = StateSpaceModel(1.0, lambda x: x @ H.T, 0.0, 1e-18)
    prior, y = Gaussian(tensor([0.0, 0.0]), 1.0), torch.zeros(3, 2, dtype=torch.float64)
    with pytest.raises(torchkf.NumericalError, match="try form='sqrt'"):
        torchkf.ExtendedKalmanFilter(model, form="standard")(y, prior)
    assert torchkf.ExtendedKalmanFilter(model, form="standard", validate=False)(y, prior).log_likelihood.isnan()
    torch.testing.assert_close(
        torchkf.ExtendedKalmanFilter(model)(y, prior).cov[0, 0, 0], tensor(0.4), rtol=1e-5, atol=0
    )


BAD = {
    "transition has shape .3, 3.; expected .\\.\\.\\., 2, 2": {"transition": eye(3)},
    "observation has shape .2, 2.; expected .\\.\\.\\., 1, 2": {"observation": eye(2)},
    "process_noise has shape .1, 1.; expected": {"process_noise": eye(1)},
    "observation_noise has shape .1,.; expected square": {"observation_noise": tensor([1.0])},
    "transition has dtype torch.float32; expected torch.float64": {"transition": eye(2).float()},
    "transition has dtype torch.complex128": {"transition": 1j * eye(2)},
    "observation has dtype torch.float16": {"observation": torch.ones(1, 2, dtype=torch.float16)},
    "y has dtype torch.float32; expected torch.float64": {"y": torch.zeros(4, 1)},
    "y must be a tensor .\\.\\.\\., T, m.": {"y": 1.0},
    "y has shape .0, 1.": {"y": torch.zeros(0, 1, dtype=torch.float64)},
    "y holds an infinite value": {"y": tensor([[0.0], [math.inf], [-math.inf]])},
    "process_noise is not symmetric": {"process_noise": tensor([[1, 0.5], [0, 1]])},
    "process_noise is not positive semi-definite": {"process_noise": tensor([[1e-20, 2e-20], [2e-20, 1e-20]])},
    "process_noise is not positive semi-definite: it has the eigenvalue -1": {
        "process_noise": tensor([[1e12, 0], [0, -1]])
    },
    "the result of process_noise is not positive": {"process_noise": lambda x: tensor([[1, 2], [2, 1]])},
    "the result of process_noise holds a negative": {"process_noise": lambda step: 1.0 - 2 * step},
    "observation_noise is -1": {"observation_noise": -1.0},
    "observation_noise is missing": {"observation_noise": None},
    "transition holds NaN": {"transition": eye(2) * math.nan},
    "cov is not positive semi-definite": {"cov": tensor([[1, 2], [2, 1]])},
    "cov has shape .3, 3.": {"cov": eye(3)},
    "transition has 7 steps; expected 4 or 3": {"transition": PerStep(eye(2).expand(7, 2, 2))},
    "wrapped in PerStep": {"transition": eye(2).expand(4, 2, 2), "y": torch.zeros(3, 4, 1, dtype=torch.float64)},
    "use ExtendedKalmanFilter": {"transition": torch.sin},
    "pass controls=": {"control": eye(2)},
    "no part of the model takes dt": {"times": tensor([0.0, 1, 2, 3])},
    "time has to run forwards": {"process_noise": lambda dt: dt, "times": tensor([0.0, 2, 1, 3])},
    "process_noise needs 'dt'": {"process_noise": lambda dt: dt},
    "form must be one of": {"form": "cholesky"},
}


def run(y=None, cov=1.0, times=None, form=None, **changes):
    parts = {"transition": eye(2), "observation": eye(2)[:1], "process_noise": eye(2), "observation_noise": eye(1)}
    y = torch.zeros(4, 1, dtype=torch.float64) if y is None else y
    return KalmanFilter(StateSpaceModel(**parts | changes), form)(y, Gaussian(tensor([0.0, 0.0]), cov), times=times)


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(InputError, match=message):
        run(**BAD[message])


def test_a_parameter_trained_out_of_bounds_is_named():
    kf = KalmanFilter(StateSpaceModel(1.0, 1.0, torch.nn.Parameter(eye(1)), 1.0))
    kf.model.process_noise.data.neg_()
    with pytest.raises(InputError, match="process_noise is not positive"):
        kf(eye(1), Gaussian(tensor([0.0]), 1.0))


def test_a_function_with_no_complex_derivative_is_refused():
    kf = torchkf.ExtendedKalmanFilter(StateSpaceModel(lambda x: x.conj(), 1.0, 1.0, 1.0))
    with pytest.raises(InputError, match="no complex derivative"):
        kf.predict(Gaussian(tensor([1j], torch.complex128), 1.0))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_function_that_ignores_the_state(dtype):
    kf = torchkf.ExtendedKalmanFilter(StateSpaceModel(lambda x: torch.ones(2, dtype=dtype), 1.0, 3.0, 1.0))
    belief = kf.predict(Gaussian(torch.zeros(2, dtype=dtype), 1.0))
    torch.testing.assert_close(belief.cov, 3 * eye(2).to(dtype))


def test_changing_the_precision_keeps_a_model_complex():
    model = StateSpaceModel(torch.nn.Parameter(1j * eye(2)), eye(2), 1.0, 1.0).to(torch.float32)
    assert (model.transition.dtype, model.observation.dtype) == (torch.complex64, torch.float32)
    assert model.transition[0, 0] == 1j


def test_the_default_smoother_keeps_its_digits_on_a_nearly_singular_prediction():
    p = dense.random_problem(232, n=9, m=1, steps=25)
    p = replace(p, F=p.F[:1].expand_as(p.F), Q=(p.Q[:1, :, :1] @ p.Q[:1, :, :1].mT).expand_as(p.Q))
    dense.assert_same(KalmanFilter(p.model(), compiled=False).smooth(p.y, p.prior()), dense.smoothed(p))
