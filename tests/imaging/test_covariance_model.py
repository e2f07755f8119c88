import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.fake_cuda import fake_cuda
from tests.imaging import dense
from torchkf import ExtendedKalmanFilter, Gaussian, KalmanFilter, StateSpaceModel
from torchkf._support.errors import InputError
from torchkf.imaging import CovarianceObservation, ideal_variances, simulate_covariances
from torchkf.imaging.evolution import ConvolutionTransition


def generator():
    return torch.Generator().manual_seed(1)


def assert_equals_dense_update(antennas, pixels, kurtosis, receiver_kurtosis, seed):
    steering, samples = dense.random_steering(antennas, pixels, seed), 50
    mean, scale = dense.normal(pixels, seed=seed) / 5 + 0.1, dense.normal(pixels, pixels, seed=seed + 2) / pixels
    cov, own = scale @ scale.T + 1e-3 * torch.eye(pixels), 1 + dense.normal(antennas, seed=seed + 3).abs()
    y = simulate_covariances(steering, mean.abs(), samples, generator=generator())
    observation = CovarianceObservation(
        steering, own.diag(), samples, kurtosis=kurtosis, receiver_kurtosis=receiver_kurtosis
    )
    update = KalmanFilter(StateSpaceModel(1.0, observation, 0.0)).assimilate(Gaussian(mean, cov), y)

    clipped, H, E = mean.clamp(min=0), dense.khatri_rao(steering), dense.khatri_rao(torch.eye(antennas) + 0j).cdouble()
    R = dense.wishart_noise((steering * clipped) @ steering.mH + own.diag(), samples)
    R += ((H * kurtosis * clipped**2) @ H.mH + (E * receiver_kurtosis * own**2) @ E.mH) / samples
    residual, S = dense.vec(y - own.diag()) - H @ mean.cdouble(), H @ cov.cdouble() @ H.mH + R
    gain = cov.cdouble() @ H.mH @ S.inverse()
    cost = (residual.conj() @ S.inverse() @ residual).real + S.slogdet()[1] + antennas**2 * math.log(2 * math.pi)
    dense.assert_relatively_close(update.belief.mean, mean + (gain @ residual).real)
    dense.assert_relatively_close(update.belief.cov, cov - (gain @ H).real @ cov)
    dense.assert_relatively_close(update.log_likelihood, -cost / 2)


@given(
    st.integers(2, 7),
    st.integers(1, 60),
    st.sampled_from([0, 1.5, -0.6]),
    st.sampled_from([0, 1.5]),
    st.integers(0, 99),
)
def test_update_equals_the_dense_formula(antennas, pixels, kurtosis, receiver_kurtosis, seed):
    assert_equals_dense_update(antennas, pixels, kurtosis, receiver_kurtosis, seed)


def test_update_equals_the_dense_formula_at_the_papers_size():
    assert_equals_dense_update(27, 484, 1.5, 0, 0)


@pytest.mark.parametrize(
    ("signals", "kurtosis", "noise", "receiver_kurtosis"),
    [("laplace", 1.5, "gaussian", 0), ("uniform", -0.6, "gaussian", 0), ("gaussian", 0, "laplace", 1.5)],
)
def test_noise_model_matches_drawn_samples(signals, kurtosis, noise, receiver_kurtosis):
    steering = dense.random_steering(3, 2)
    powers = torch.tensor([4.0, 2.0], dtype=torch.float64) / (100 if receiver_kurtosis else 1)
    y = simulate_covariances(steering, powers.expand(3000, 2), 30, signals=signals, noise=noise, generator=generator())

    def error_over_predicted(**options):
        start = CovarianceObservation(steering, 1.0, 30, **options).start(y, powers=powers)
        return float(((start.mean - powers).square() / start.variance).mean())

    assert error_over_predicted(kurtosis=kurtosis, receiver_kurtosis=receiver_kurtosis) == pytest.approx(1, abs=0.06)
    assert abs(error_over_predicted() - 1) > 0.15


def test_a_hundred_runs_reach_the_bound_only_with_the_kurtosis():
    steering, shift = dense.random_steering(10, 16), torch.eye(16, dtype=torch.float64).roll(1, 0)
    image = torch.tensor([2.0, 0, 0, 1.5, 0, 1, 0, 0, 1.5, 0, 0, 1, 0, 2, 0, 0], dtype=torch.float64)
    truth = torch.stack([image.roll(k) for k in range(30)])
    y = simulate_covariances(steering, truth.expand(100, -1, -1), 300, signals="laplace", generator=generator())

    def model(**options):
        return StateSpaceModel(shift, CovarianceObservation(steering, 1.0, 300, **options), 0.0)

    def decibels_over_bound(**options):
        kf = KalmanFilter(model(**options))
        out = kf(list(y[:, 1:].unbind(1)), kf.predict(kf.model.observation.start(y[:, 0])))
        errors = torch.stack([(out.mean[:, -1] - truth[-1]).square(), out.variance[:, -1]]).sum(-1).mean(-1)
        return 10 * (errors / ideal_variances(model(kurtosis=1.5), truth)[-1].sum()).log10()

    assert decibels_over_bound(kurtosis=1.5).abs().max() < 0.5
    assert decibels_over_bound(kurtosis=1.5, projection="covariance").abs().max() < 0.5
    assert decibels_over_bound()[1] < -2


def test_start_is_distortionless_and_refused_when_pixels_are_unresolved():
    observation = CovarianceObservation(dense.random_steering(6, 12), 0.5, 100, kurtosis=1.5)
    powers = dense.normal(12).abs()
    dense.assert_relatively_close(observation.start(observation(powers)).mean, powers, 1e-8)
    crowded = CovarianceObservation(dense.random_steering(3, 12), 0.5, 100)
    with pytest.raises(InputError, match="does not determine every pixel"):
        crowded.start(crowded(powers))


def test_a_matrix_with_nan_is_a_missing_step():
    observation = CovarianceObservation(dense.random_steering(4, 3), 1.0, 100, kurtosis=1.5)
    prior = Gaussian(torch.ones(3, dtype=torch.float64), 1.0)
    y = observation(2 * prior.mean).repeat(2, 1, 1)
    y[1, 0, 1] = torch.nan
    update = KalmanFilter(StateSpaceModel(1.0, observation, 0.0)).assimilate(prior, y)
    assert (update.belief.mean[0] > 1.5).all()
    assert update.belief.mean[1].tolist() == [1, 1, 1]
    assert update.log_likelihood[1] == 0


def test_likelihood_has_correct_gradients():
    steering = dense.random_steering(3, 4)
    y = list(simulate_covariances(steering, torch.ones(2, 4, dtype=torch.float64), 20, generator=generator()))

    def likelihood(mean, kurtosis):
        observation = CovarianceObservation(steering, 1.0, 20, kurtosis=kurtosis)
        return KalmanFilter(StateSpaceModel(1.0, observation, 0.1))(y, Gaussian(mean, 0.1)).log_likelihood

    assert torch.autograd.gradcheck(likelihood, [torch.ones(4, dtype=torch.float64, requires_grad=True) for _ in "ab"])


def test_convolution_moves_the_image_as_its_kernel_says():
    transition, image = ConvolutionTransition(4, wrap=True, dtype=torch.float64), dense.normal(2, 16)
    torch.testing.assert_close(transition(image), image)
    transition.kernel.data = transition.kernel.data.roll(1, 1)
    torch.testing.assert_close(transition(image), image.reshape(2, 4, 4).roll(1, 2).flatten(1))
    torch.testing.assert_close(transition(image), image @ transition.jacobian(image).T)


@pytest.mark.parametrize(
    "options",
    [{"samples": 0}, {"receiver_noise": 0.0}, {"receiver_noise": torch.eye(2)}, {"kurtosis": -2}, {"projection": "x"}],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        CovarianceObservation(dense.random_steering(3, 2), **{"receiver_noise": 1.0, "samples": 10} | options)


@pytest.mark.parametrize("projection", ["pixels", "covariance"])
def test_runs_on_fake_cuda(projection):
    with fake_cuda():
        steering = torch.ones(4, 6, dtype=torch.complex64, device="cuda")
        observation = CovarianceObservation(
            steering, 1.0, 10, kurtosis=1.5, receiver_kurtosis=1.0, projection=projection
        )
        y = steering.new_ones(2, 4, 4)
        out = ExtendedKalmanFilter(StateSpaceModel(1.0, observation, 0.1))([y, y], observation.start(y))
    assert (out.mean.device.type, out.mean.shape) == ("cuda", (2, 2, 6))


def test_kurtosis_changes_nothing_while_the_predicted_sky_is_empty():
    steering, empty = dense.random_steering(4, 3), torch.zeros(3, dtype=torch.float64)
    laplace, gaussian = (CovarianceObservation(steering, 1.0, 100, kurtosis=kurtosis) for kurtosis in (1.5, 0))
    y = gaussian(empty + 1)
    for ours, theirs in zip(laplace.information(empty, y), gaussian.information(empty, y), strict=True):
        dense.assert_relatively_close(ours, theirs)
