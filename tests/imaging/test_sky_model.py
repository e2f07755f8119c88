import math

import pytest
import torch

from tests.fake_cuda import fake_cuda
from tests.imaging import dense
from torchkf import ExtendedKalmanFilter, Gaussian, StateSpaceModel
from torchkf.imaging import simulate_covariances, steering_vectors
from torchkf.imaging.geometry import from_chart, lift
from torchkf.imaging.pipeline.restoring import Restorer
from torchkf.imaging.pipeline.systematics import most_likely_noise
from torchkf.imaging.sky.background import Background, DiscGrid
from torchkf.imaging.sky.model import SkyChange, SkyObservation, snapshot
from torchkf.models import Information

POSITIONS = dense.normal(6, 3) * torch.tensor([1, 1, 0.1])
SOURCES = torch.tensor([0.5, 0.3, -0.2, 0.2, -0.9, 0.6], dtype=torch.float64)


def data():
    return simulate_covariances(dense.random_steering(6, 3), SOURCES[:3].abs(), 5000, generator=torch.Generator())


@pytest.mark.parametrize("rank", [None, 10])
def test_information_is_that_of_the_cross_correlations_that_are_there(rank):
    observation, covariance = SkyObservation(Background(DiscGrid(5, 1.0), POSITIONS, rank)), data()
    state = torch.cat([dense.normal(observation.background.size) / 10, SOURCES])
    covariance[1, 4] = covariance[4, 1] = covariance[3] = covariance[:, 3] = torch.nan
    y = snapshot(covariance, POSITIONS, 5000, autocorrelations=True)._replace(weighting=data()[:5, :5])
    used = dense.vec(covariance[[0, 1, 2, 4, 5]][:, [0, 1, 2, 4, 5]].isfinite() & ~torch.eye(5, dtype=torch.bool))
    response = dense.jacobian(lambda x: observation(x, y.positions), state)[used]
    residual = dense.vec(y.covariance - observation(state, y.positions))[used]
    expected = dense.information(response, dense.wishart_noise(y.weighting, 5000)[used][:, used], residual)
    ours = observation.information(state, y)
    assert ours.count == used.sum() == 18
    for mine, theirs in zip(ours[:3], expected, strict=True):
        dense.assert_relatively_close(mine, theirs)


def test_full_rank_modes_lose_nothing_that_the_array_sees():
    background = Background(DiscGrid(16, 1.0), POSITIONS, rank=1000)
    response = dense.khatri_rao(steering_vectors(POSITIONS, background.directions))
    assert background.size == 31
    dense.assert_relatively_close(response @ (background.modes @ background.modes.T).cdouble(), response)


@pytest.mark.parametrize("rank", [None, 10])
def test_restored_image_and_sigma_follow_the_beam_matrix(rank):
    background = Background(DiscGrid(6, 1.0), POSITIONS, rank)
    size, restore = background.size + 6, Restorer(background, 0.5)
    mean = torch.cat([dense.normal(background.size), SOURCES])
    belief = Gaussian.from_scale(mean, dense.normal(size, size, seed=1))
    points = torch.tensor([[0, 0], [0.25, -0.5], [-0.75, 0.5]], dtype=torch.float64)
    centres = torch.cat([background.directions, from_chart(SOURCES.reshape(2, 3)[:, 1:])[0]])[:, :2]
    beams = (-4 * math.log(2) * (points[:, None] - centres).square().sum(-1) / 0.5**2).exp()
    eye = torch.eye(size, dtype=torch.float64)
    matrix = beams @ torch.cat([background.powers(eye[:-6]), eye[-6::3]])
    image, sigma = restore(belief, lift(points))
    dense.assert_relatively_close(image, matrix @ mean)
    dense.assert_relatively_close(sigma, (matrix @ belief.cov @ matrix.T).diagonal().sqrt())


def test_an_understated_noise_is_measured():
    response, truth = dense.normal(2000, 50), dense.normal(50, seed=1)
    information = Information.from_whitened(response, response @ truth + 5 * dense.normal(2000, seed=2))
    factor, mean = most_likely_noise(Gaussian(0 * truth, 1.0), information)
    assert factor == pytest.approx(25, rel=0.12)
    dense.assert_relatively_close(
        mean, torch.linalg.solve(information.matrix + factor * torch.eye(50), information.vector), 1e-7
    )


@pytest.mark.parametrize("rank", [None, 10])
def test_step_runs_on_fake_cuda(rank):
    background, y = (
        Background(DiscGrid(5, 1.0), POSITIONS, rank),
        snapshot(data(), POSITIONS, 5000, autocorrelations=True),
    )
    with fake_cuda():

        def moved(value):
            return torch.empty(value.shape, dtype=value.dtype, device="cuda") if torch.is_tensor(value) else value

        vars(background).update({key: moved(value) for key, value in vars(background).items()})
        prior = torch.eye(background.size, dtype=torch.float64, device="cuda")
        change = SkyChange(prior, variability=0.05, wander=0.01, faint=0.1)
        kf = ExtendedKalmanFilter(StateSpaceModel(1.0, SkyObservation(background), change))
        belief = kf.update(
            kf.predict(Gaussian(prior.new_ones(background.size + 6), 1.0), dt=1.0), type(y)(*map(moved, y))
        )
    assert belief.mean.device.type == "cuda"
