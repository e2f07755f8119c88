"""The extended and unscented filters on functions that are not linear, and structured observations."""

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

import torchkf
from tests.filters import dense
from tests.filters.variants import FORMS
from torchkf import ExtendedKalmanFilter, Gaussian, Information, StateSpaceModel, UnscentedKalmanFilter

GENERATOR = torch.Generator().manual_seed(0)
PRIOR = Gaussian(torch.tensor([0.7, -0.4], dtype=torch.float64), 0.2 * dense.random_cov(GENERATOR, 2))
R, Y = 0.1 * dense.random_cov(GENERATOR, 3), torch.tensor([0.9, -0.5, 1.1], dtype=torch.float64)


def h(x):
    a, b = x.unbind(-1)
    return torch.stack([a.sin() + b**2, a * b, (a + b).exp()], -1)


def jacobian(x):
    a, b = x.tolist()
    return torch.tensor([[np.cos(a), 2 * b], [b, a], [np.exp(a + b)] * 2], dtype=torch.float64)


def test_extended_update_equals_the_textbook():
    H, P = jacobian(PRIOR.mean), PRIOR.cov
    gain = P @ H.T @ torch.linalg.inv(H @ P @ H.T + R)
    belief = ExtendedKalmanFilter(StateSpaceModel(1.0, h, 0.0, R)).update(PRIOR, Y)
    torch.testing.assert_close((belief.mean, belief.cov), (PRIOR.mean + gain @ (Y - h(PRIOR.mean)), P - gain @ H @ P))


def test_iterations_reach_the_posterior_mode():
    def residuals(x):
        pairs = ((PRIOR.cov, torch.tensor(x) - PRIOR.mean), (R, Y - h(torch.tensor(x))))
        return torch.cat([torch.linalg.solve(torch.linalg.cholesky(cov), error) for cov, error in pairs]).numpy()

    mode = least_squares(residuals, PRIOR.mean.numpy(), xtol=1e-14, ftol=1e-14, gtol=1e-14).x
    belief = ExtendedKalmanFilter(StateSpaceModel(1.0, h, 0.0, R), iterations=30).update(PRIOR, Y)
    np.testing.assert_allclose(belief.mean, mode, atol=1e-7)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("alpha", "beta", "kappa"), [(1, 2, 0), (0.01, 2, 0), (3**0.5, 2, 1), (1, 0, 1)])
def test_unscented_update_equals_the_weighted_sums(form, alpha, beta, kappa):
    spread = alpha**2 * (2 + kappa)
    axes = torch.linalg.cholesky(spread * PRIOR.cov).T
    offsets = torch.cat([0 * axes[:1], axes, -axes])
    weights = torch.tensor([1 - 2 / spread] + [0.5 / spread] * 4, dtype=torch.float64)
    mean = weights @ h(PRIOR.mean + offsets)
    weights[0] += 1 - alpha**2 + beta
    deviations = h(PRIOR.mean + offsets) - mean
    S = deviations.T * weights @ deviations + R
    gain = offsets.T * weights @ deviations @ torch.linalg.inv(S)

    kf = UnscentedKalmanFilter(StateSpaceModel(1.0, h, 0.0, R), alpha=alpha, beta=beta, kappa=kappa, form=form)
    update = kf.assimilate(kf.predict(PRIOR), Y)  # the prediction only hands the prior to the form
    torch.testing.assert_close(update.belief.mean, PRIOR.mean + gain @ (Y - mean))
    torch.testing.assert_close(update.belief.cov, PRIOR.cov - gain @ S @ gain.T)
    torch.testing.assert_close(update.log_likelihood, torch.distributions.MultivariateNormal(mean, S).log_prob(Y))


def test_unscented_moments_of_a_circular_variable():
    mean, variance = torch.tensor([1 + 2j], dtype=torch.complex128), 0.3
    kf = UnscentedKalmanFilter(StateSpaceModel(lambda x: x * x.conj() + x**2, 1.0, 0.0, 1.0))
    torch.testing.assert_close(kf.predict(Gaussian(mean, variance)).mean, mean.abs() ** 2 + variance + mean**2)


@pytest.mark.parametrize("kind", [ExtendedKalmanFilter, UnscentedKalmanFilter])
@pytest.mark.parametrize("form", ["standard", "sqrt"])
def test_gradcheck_through_functions(kind, form):
    def run(rate, mean, cov, y):
        model = StateSpaceModel(lambda x: x + rate * x.flip(-1).sin(), h, lambda x: torch.diag_embed(x**2), R)
        return dense.fields_of(kind(model, form=form).smooth(y, Gaussian(mean, cov)))

    inputs = (torch.tensor(0.3, dtype=torch.float64), PRIOR.mean, PRIOR.cov, torch.stack([Y, Y.flip(0)]))
    assert torch.autograd.gradcheck(run, [each.clone().requires_grad_() for each in inputs], fast_mode=True)


def test_functions_get_the_inputs_that_they_name():
    def transition(x, dt, control, time, step):
        return x + dt * control + time * step

    times, controls = torch.tensor([[1.0, 2, 5], [0, 4, 6]]), torch.tensor([[10.0], [20.0]])
    kf = UnscentedKalmanFilter(StateSpaceModel(transition, 1.0, lambda dt: torchkf.linalg.Diagonal(dt), 1.0))
    result = kf(torch.full((3, 1), torch.nan), Gaussian(torch.zeros(1), 0.0), times=times, controls=controls)
    torch.testing.assert_close(result.mean[..., 0], torch.tensor([[0.0, 10, 72], [0, 40, 84]]))
    torch.testing.assert_close(result.variance[..., 0], times - times[:, :1])


class Chunked(torchkf.StructuredObservation):
    """``h`` with noise of variance 0.1, one entry a chunk."""

    def information(self, state, y):
        rows, residual = jacobian(state) / 0.1**0.5, (y - h(state)) / 0.1**0.5
        first, *others = map(Information.from_whitened, rows.split(1), residual.split(1))
        return sum(others, first)._replace(log_det=3 * np.log(0.1))

    def residuals(self, points, y):
        yield from ((y - h(points)) / 0.1**0.5).split(1, -1)


@pytest.mark.parametrize(
    ("make", "whitened"),
    [
        (lambda model: ExtendedKalmanFilter(model, iterations=3), False),
        (lambda model: ExtendedKalmanFilter(model, form="ud"), False),
        (UnscentedKalmanFilter, True),
        (lambda model: torchkf.EnsembleKalmanFilter(model, 8, generator=torch.Generator().manual_seed(0)), True),
    ],
)
def test_a_structured_observation_equals_the_plain_one(make, whitened):
    y = torch.stack([Y, Y.flip(0)])
    mean, cov, log_likelihood = dense.fields_of(make(StateSpaceModel(0.9, h, 0.1, 0.1)).smooth(y, PRIOR))
    result = make(StateSpaceModel(0.9, Chunked(), 0.1)).smooth(list(y), PRIOR)
    dense.assert_same(result, (mean, cov, log_likelihood + whitened * 3 * np.log(0.1)))


@pytest.mark.parametrize("n", [3, 260])
@pytest.mark.parametrize("diffuse", [False, True])
def test_summed_information_equals_the_analysis_step(n, diffuse):
    generator = torch.Generator().manual_seed(n)
    H, y = dense.randn(generator, n + 2, n), dense.randn(generator, n + 2)
    prior = Gaussian.diffuse(n, dtype=y.dtype) if diffuse else Gaussian(0 * H[0], dense.random_cov(generator, n))

    class Linear(torchkf.StructuredObservation):
        def information(self, state, y):
            return Information.from_whitened(H, y - H @ state)

    expected = torchkf.KalmanFilter(StateSpaceModel(1.0, H, 0.0, 1.0)).assimilate(prior, y)
    summed = torchkf.KalmanFilter(StateSpaceModel(1.0, Linear(), 0.0)).assimilate(prior, y)
    for update in (summed, torchkf.absorb(prior, Information.from_whitened(H, y))):
        torch.testing.assert_close(update.belief.mean, expected.belief.mean)
        torch.testing.assert_close(update.belief.cov, expected.belief.cov)
        torch.testing.assert_close(update.log_likelihood, expected.log_likelihood)
