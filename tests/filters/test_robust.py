import pytest
import torch

import torchkf
from tests.filters import dense
from torchkf import Gate, Gaussian, KalmanFilter, StateSpaceModel, StudentT


@pytest.mark.parametrize("form", [None, "sqrt", "ud"])
def test_a_gated_entry_is_a_missing_one(form):
    p = dense.random_problem(0, steps=6, gaps=0)
    wild, missing = p.y.clone(), p.y.clone()
    wild[3, 1], missing[3, 1] = 1e3, torch.nan
    expected = KalmanFilter(p.model()).smooth(missing, p.prior())
    dense.assert_same(KalmanFilter(p.model(), form, robust=Gate(8)).smooth(wild, p.prior()), expected)


def test_the_student_likelihood_is_exact_for_a_known_state():
    y = torch.tensor([0.3, -7.0, torch.nan], dtype=torch.float64)
    kf = KalmanFilter(StateSpaceModel(1.0, 1.0, 0.0, 4.0), robust=StudentT(3))
    update = kf.assimilate(Gaussian(torch.zeros(3, dtype=torch.float64), 0.0), y)
    assert update.log_likelihood.item() == pytest.approx(torch.distributions.StudentT(3, 0, 2).log_prob(y[:2]).sum())


def test_the_student_likelihood_bounds_the_true_one_closely():
    x = torch.linspace(-12, 12, 20001, dtype=torch.float64)
    density = torch.distributions.StudentT(4, x, 1).log_prob(torch.tensor(6.0)) - x**2 / 2
    true = (torch.trapezoid(density.exp(), x) / (2 * torch.pi) ** 0.5).log()
    kf = KalmanFilter(StateSpaceModel(1.0, 1.0, 0.0, 1.0), robust=StudentT(4, iterations=20))
    bound = kf.assimilate(Gaussian(x.new_zeros(1), 1.0), x.new_full((1,), 6.0)).log_likelihood
    assert true - 0.2 < bound < true


@pytest.mark.parametrize("rule", [Gate(), StudentT()])
@pytest.mark.parametrize("kind", [KalmanFilter, torchkf.UnscentedKalmanFilter, torchkf.EnsembleKalmanFilter])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_outliers_among_many_observations_under_a_wide_prior(rule, kind, dtype):
    generator = torch.Generator().manual_seed(1)
    H, truth = dense.randn(generator, 2000, 3, dtype=dtype), 100 * dense.randn(generator, 3)
    y = H @ truth.to(dtype) + dense.randn(generator, 2000, dtype=dtype)
    y[:100] += 300 * H[:100, 0].sgn()
    model = StateSpaceModel(1.0, H if kind is KalmanFilter else lambda x: x.to(dtype) @ H.T, 0.0, 1.0)
    prior = Gaussian(0 * truth, 1e6)
    assert (kind(model).update(prior, y).mean - truth).abs().max() > 5
    update = kind(model, robust=rule).assimilate(prior, y)
    assert (update.belief.mean - truth).abs().max() < 0.1
    assert update.weights[:100].max() < 1e-3
    assert update.weights[100:].mean() > 0.99


@pytest.mark.parametrize("rule", [Gate(), StudentT(iterations=2)])
def test_gradcheck(rule):
    p = dense.random_problem(2, n=2, m=3, steps=2)

    def run(H, R):
        model = p.model().replace(observation=H, observation_noise=R)
        return dense.fields_of(KalmanFilter(model, robust=rule)(p.y, p.prior()))

    assert torch.autograd.gradcheck(run, [p.H[0].requires_grad_(), p.R[0].requires_grad_()], fast_mode=True)
