import pytest
import torch

import torchkf
from tests.fake_cuda import fake_cuda
from torchkf.radio import SkyModel
from torchkf.radio.paper import PolynomialEvolution
from torchkf.radio.paper.representations import REPRESENTATIONS


@pytest.mark.parametrize("name", REPRESENTATIONS)
def test_a_sky_and_its_representations_stay_on_the_device(name):
    with fake_cuda():
        frequencies = torch.ones(6, dtype=torch.float64, device="cuda")
        sky = SkyModel.points(*frequencies.reshape(3, 2).unbind())
        model, precision = sky.coherency(frequencies).sum((-2, -1)), frequencies.expand(2, 6)
        represent = REPRESENTATIONS[name](frequencies)
        residual = represent.subtract(represent.measure(model, precision), represent.mean(model, precision))
        results = residual * represent.precision(model, precision), sky.lmn((0.0, 1.0)), sky.taper((0.0, 1.0))
    assert {result.device.type for result in results} == {"cuda"}


def test_the_polynomial_evolution_stays_on_the_device():
    evolution = PolynomialEvolution(2, 60.0)
    with fake_cuda():
        for name, buffer in list(evolution.named_buffers()):
            setattr(evolution, name, torch.ones(buffer.shape, dtype=buffer.dtype, device="cuda"))
        y = torch.ones(4, 3, dtype=torch.float64, device="cuda")
        kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(evolution, 1.0, 1.0, 1.0))
        result = kf(y, torchkf.Gaussian(y.sum(0), 1.0), times=y.sum(1))
    assert (result.mean.device.type, result.mean.shape) == ("cuda", (4, 3))
