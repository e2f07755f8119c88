import pytest
import torch

from tests.fake_cuda import fake_cuda
from tests.imaging import dense
from torchkf import ExtendedKalmanFilter, Gaussian, KalmanFilter, StateSpaceModel
from torchkf.imaging import (
    VisibilityObservation,
    beamformer_image,
    mvdr_entropy_image,
    mvdr_image,
    simulate_covariances,
    smooth_jointly,
    square_grid,
    steering_vectors,
)
from torchkf.imaging.papers.entropy import maximum_entropy
from torchkf.imaging.papers.visibility_model import image_distances

EYE = torch.eye(9, dtype=torch.float64)


@pytest.mark.parametrize("affected", [None, torch.arange(5) == 2])
def test_information_equals_that_of_the_automatic_jacobian(affected):
    noise = dense.random_steering(5, 8) @ dense.random_steering(5, 8).mH
    observation = VisibilityObservation(
        dense.normal(5, 2), dense.normal(4, 2, seed=1), noise, 7, position_sigma=1, direction_sigma=1, affected=affected
    )
    state = dense.normal(4 + 10 + 8, seed=2) / 3
    y = observation(state + 0.1)
    response = dense.jacobian(observation, state)
    expected = dense.information(response, dense.wishart_noise(noise, 7), dense.vec(y - observation(state)))
    for ours, theirs in zip(observation.information(state, y)[:3], expected, strict=True):
        dense.assert_relatively_close(ours, theirs)


def test_filter_equals_the_reports_matrix_filter_with_noise_means():
    positions, directions, mean = 2 * dense.normal(4, 2), square_grid(3, 0.2), dense.normal(9, seed=3)
    observation, prior = VisibilityObservation(positions, directions, 0.5, 10), Gaussian(mean, 1.0)
    y = simulate_covariances(
        steering_vectors(positions, directions), mean.abs().expand(5, 9), 10, generator=torch.Generator()
    )
    ours = KalmanFilter(observation.model(EYE.roll(1, 0), 0.1 * EYE, process_mean=mean)).smooth(list(y), prior)
    # Eq. 1. Every entry comes with its conjugate, so each counts for half.
    H = torch.exp(-2j * torch.pi * ((positions[:, None] - positions).flatten(0, 1) @ directions.T))
    offset = dense.vec(0.5 * torch.eye(4, dtype=H.dtype))
    report = StateSpaceModel(EYE.roll(1, 0), H, 0.1, 2 * 0.5**2 / 10, transition_offset=mean, observation_offset=offset)
    theirs = KalmanFilter(report, compiled=False).smooth(dense.vec(y), prior)
    dense.assert_relatively_close(ours.mean, theirs.mean, 1e-9)


@pytest.mark.parametrize("kind", ["position", "direction"])
def test_joint_estimation_removes_the_error_of_a_wrong_geometry(kind):
    positions, directions = 2 * dense.normal(12, 2), square_grid(3, 0.4)
    image = torch.tensor([1.0, 0, 0.5, 0, 0, 0.8, 0.3, 0, 0], dtype=torch.float64)
    truth = torch.stack([image.roll(k) for k in range(6)])
    steering, generator = steering_vectors(positions, directions), torch.Generator().manual_seed(0)
    noise = simulate_covariances(steering, 0 * truth.expand(20, -1, -1), 36, receiver_noise=0.2, generator=generator)
    y = list(((steering * truth[:, None]) @ steering.mH + noise).unbind(1))

    def errors(positions, directions, **sigma):
        observation = VisibilityObservation(positions, directions, 0.2, 36, **sigma)
        model, prior = observation.model(EYE.roll(1, 0), 1e-6 * EYE), observation.prior(Gaussian(image, 0.1))
        results = ExtendedKalmanFilter(model, iterations=3)(y, prior), smooth_jointly(model, y, prior, passes=4)
        return torch.stack([image_distances(result.mean[..., :9], truth)[0].mean() for result in results])

    sigma = {"position": 0.02 / 0.3, "direction": 0.015}[kind]
    wrong = (positions + sigma * dense.normal(20, 12, 2, seed=5), directions)
    wrong = wrong if kind == "position" else (positions, directions + sigma * dense.normal(20, 9, 2, seed=5))
    ideal, plain, corrected = errors(positions, directions), errors(*wrong), errors(*wrong, **{f"{kind}_sigma": sigma})
    assert (plain > 3 * ideal).all()
    assert (corrected - ideal < 0.1 * (plain - ideal)).all()


def test_distances():
    d1, d2 = image_distances(torch.tensor([3.0, 0, 0, -4]), torch.zeros(4))
    assert (d1, d2) == (5 / 4, 7)


def test_first_images_of_one_source():
    steering = dense.random_steering(8, 5)
    sky = 3 * steering[:, 2:3] @ steering[:, 2:3].mH
    assert beamformer_image(sky, steering)[2] == pytest.approx(3)
    assert mvdr_image(sky + 2 * torch.eye(8), steering)[2] == pytest.approx(3 + 2 / 8)


def test_maximum_entropy_is_positive_fits_to_the_noise_and_sharpens():
    axis = torch.arange(40, dtype=torch.float64)
    beam, truth = (-((axis[:, None] - axis) ** 2) / 8).exp(), (axis == 15) + 0.5 * (axis == 24).double()
    dirty = beam @ truth + 0.008 * dense.normal(2, 40)
    image = maximum_entropy(dirty, beam, 0.01)
    assert (image > 0).all()
    assert ((image @ beam - dirty) / 0.01).square().mean(-1).tolist() == pytest.approx([1, 1], abs=0.02)
    assert image[:, 14:17].sum(-1).tolist() == pytest.approx([1, 1], abs=0.15)


def test_deconvolution_improves_on_mvdr():
    steering, truth = steering_vectors(square_grid(6, 1.0), square_grid(10, 0.1)), torch.zeros(100, dtype=torch.float64)
    truth[[12, 37, 55, 81]] = torch.tensor([1.0, 0.5, 0.8, 0.3], dtype=torch.float64)
    y = simulate_covariances(steering, truth, 5000, generator=torch.Generator().manual_seed(0))
    error = [
        image_distances(image, truth)[1] for image in (mvdr_image(y, steering), mvdr_entropy_image(y, steering, 1.0))
    ]
    assert error[1] < error[0] / 3


@pytest.mark.slow
def test_runs_on_fake_cuda():
    with fake_cuda():
        positions, directions, eye = (torch.ones(shape, device="cuda") for shape in ((4, 2), (3, 2), (3, 3)))
        observation = VisibilityObservation(positions, directions, 1.0, 10, position_sigma=0.1, direction_sigma=0.1)
        y = observation(eye.new_ones(17))
        out = smooth_jointly(
            observation.model(eye, eye), [y, y], observation.prior(Gaussian(eye.new_ones(3), 1.0)), passes=2
        )
        image = mvdr_entropy_image(y, steering_vectors(positions, directions), 1.0)
    assert out.mean.device.type == image.device.type == "cuda"
