import pytest
import torch

import torchkf
from tests.filters import dense


@pytest.mark.parametrize(("m", "base"), [(2, torch.eye(2, dtype=torch.float64)), (20, torchkf.DiagonalNoise(1.0))])
def test_each_sequence_finds_its_own_level(m, base):
    generator, levels = torch.Generator().manual_seed(0), torch.tensor([0.03, 1, 100], dtype=torch.float64)
    H = torch.eye(2, dtype=torch.float64).repeat(m // 2, 1)
    states = (dense.randn(generator, 8, 3, 400, 2) * levels.sqrt()[:, None, None]).cumsum(-2)
    y = states @ H.T + 0.2 * dense.randn(generator, 8, 3, 400, m)
    kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(1.0, H, torchkf.AdaptiveNoise(base), 0.04))
    found = kf(y, torchkf.Gaussian(0 * H[0], 1.0)).final.memory["process_noise_level"]
    torch.testing.assert_close(found.log().mean(0), levels.log(), rtol=0, atol=0.25)


def test_gaps_leave_the_level_alone():
    kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(1.0, 1.0, torchkf.AdaptiveNoise(2.0), 1.0))
    result = kf(torch.full((4, 1), torch.nan), torchkf.Gaussian(torch.zeros(1), 1.0))
    assert result.variance.flatten().tolist() == [1, 3, 5, 7]
