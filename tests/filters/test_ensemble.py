import pytest
import torch

import torchkf
from tests.filters import dense
from tests.filters.test_torch_integration import LargestTensor
from torchkf import EnsembleKalmanFilter, Gaussian, StateSpaceModel, gaspari_cohn


def seeded():
    return torch.Generator().manual_seed(0)


def lorenz96(x):
    def rate(x):
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + 8

    k1 = rate(x)
    k2 = rate(x + 0.025 * k1)
    k3 = rate(x + 0.025 * k2)
    return x + 0.05 / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + 0.05 * k3))


def test_localisation_lets_ten_members_track_forty_chaotic_states():
    generator, truth = seeded(), [8 + dense.randn(seeded(), 40)]
    for _ in range(250):
        truth.append(lorenz96(truth[-1]))
    truth = torch.stack(truth[100:])
    y, index = truth + dense.randn(generator, *truth.shape), torch.arange(40.0, dtype=torch.float64)
    distance = (index[:, None] - index + 20) % 40 - 20

    def error(localisation):
        model = StateSpaceModel(lorenz96, 1.0, 0.0, 1.0)
        kf = EnsembleKalmanFilter(model, 10, inflation=1.04, localisation=localisation, generator=seeded())
        return (kf(y, Gaussian(y[0], 1.0)).mean - truth)[50:].square().mean().sqrt()

    assert error(gaspari_cohn(distance, 14)) < 0.3
    assert error(None) > 1


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_each_region_gets_the_update_with_its_own_weights(sparse, dtype):
    generator = seeded()
    H, y = dense.randn(generator, 3, 4, dtype=dtype), dense.randn(generator, 3, dtype=dtype)
    prior = Gaussian(dense.randn(generator, 4), dense.random_cov(generator, 4))
    weights = torch.tensor([[1, 0.5, 0], [0, 0.2, 0]], dtype=torch.float64)
    kf = EnsembleKalmanFilter(
        StateSpaceModel(1.0, H, 0.0, 2.0), 8, localisation=weights.to_sparse() if sparse else weights
    )
    belief = kf.update(prior, y)
    for own, region in zip(weights, (slice(0, 2), slice(2, 4)), strict=True):
        expected = torchkf.analyse(prior, y[own > 0], H[own > 0], torch.diag(2 / own[own > 0]))
        torch.testing.assert_close(belief.mean[region], expected.mean[region])
        torch.testing.assert_close(belief.cov[region, region], expected.cov[region, region])


def test_inflation_multiplies_the_predicted_deviations():
    kf = EnsembleKalmanFilter(StateSpaceModel(1.0, 1.0, 1.0, 1.0), 8, inflation=1.5)
    torch.testing.assert_close(kf.predict(Gaussian(torch.zeros(2), 3.0)).cov, 9 * torch.eye(2))


def test_a_large_state_forms_no_covariance():
    n, members = 20_000, 8
    kf = EnsembleKalmanFilter(StateSpaceModel(0.9, lambda x: x[..., ::4], 0.1, 1.0), members, generator=seeded())
    with LargestTensor() as watch:
        variance = kf.smooth(torch.zeros(2, n // 4), Gaussian(torch.zeros(n), 1.0)).variance
    assert watch.numbers <= 2 * n * members
    assert variance.shape == (2, n)
    assert (variance > 0).all()


def test_the_same_generator_gives_the_same_run():
    model, prior = StateSpaceModel(torch.sin, 1.0, 0.1, 1.0), Gaussian(torch.zeros(9), 1.0)
    runs = [
        EnsembleKalmanFilter(model, 4, generator=torch.Generator().manual_seed(seed))(torch.ones(3, 9), prior).mean
        for seed in (0, 0, 1)
    ]
    assert runs[0].equal(runs[1])
    assert not runs[0].equal(runs[2])


def test_gaspari_cohn_values():
    taper = gaspari_cohn(torch.tensor([0, 2, 3, 4, 9], dtype=torch.float64), 4)
    assert taper.tolist() == pytest.approx([1, 5 / 24, 19 / 1152, 0, 0])
