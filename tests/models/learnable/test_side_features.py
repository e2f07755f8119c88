import pytest
import torch

import torchkf
from tests.models.learnable.helpers import disturbed, normal
from torchkf.models.learnable import CorrectionNetwork, InnovationDependentNoise, Residual, StateDependentNoise

PRIOR = torchkf.Gaussian(torch.zeros(1, dtype=torch.float64), 1.0)


def affine(*weights):
    network = CorrectionNetwork(len(weights), 1, hidden=[]).double()
    network.bypass.weight.data[0] = torch.tensor(weights)
    return network


@pytest.mark.parametrize("kind", [torchkf.ExtendedKalmanFilter, torchkf.UnscentedKalmanFilter])
def test_a_linear_correction_that_takes_controls_is_a_control_matrix(kind):
    y, controls = normal(3, 5, 1), normal(3, 5, 2)
    twin = torchkf.StateSpaceModel(0.75, 1.0, 0.1, 0.5, control=torch.tensor([[0.0, 2.0]]).double())
    expected = torchkf.KalmanFilter(twin, compiled=False)(y, PRIOR, controls=controls)
    for step in (Residual(1.0, affine(-0.25, 0.0, 2.0)), Residual(1.0, affine(-0.25, 2.0), controls=[1])):
        found = kind(torchkf.StateSpaceModel(step, 1.0, 0.1, 0.5), compiled=False)(y, PRIOR, controls=controls)
        torch.testing.assert_close((found.mean, found.cov), (expected.mean, expected.cov))


@pytest.mark.parametrize("kind", [StateDependentNoise, InnovationDependentNoise])
def test_a_side_feature_sets_the_noise_of_its_own_step(kind):
    y, quality = normal(5, 1), normal(5, 1).flip(0) / 10
    noise = kind(0.5, affine(0.0, 1.0))
    found = torchkf.KalmanFilter(torchkf.StateSpaceModel(1.0, 1.0, 0.1, noise))(y, PRIOR, controls=quality)
    twin = torchkf.StateSpaceModel(1.0, 1.0, 0.1, torchkf.PerStep(0.5 * (16 * (quality / 8).tanh()).exp()[..., None]))
    torch.testing.assert_close(found.mean, torchkf.KalmanFilter(twin, compiled=False)(y, PRIOR).mean)


def test_the_jacobian_is_taken_in_the_state_alone():
    step, x, control = Residual(1.0, disturbed(CorrectionNetwork(3, 2).double())), normal(2), normal(1)
    expected = torch.func.jacrev(lambda x: step(x, control=control))(x)
    torch.testing.assert_close(step.jacobian(x, control=control), expected)


def test_controls_that_do_not_fit_are_refused():
    x = normal(1)
    for step, control, message in (
        (Residual(1.0, affine(1.0, 1.0)), None, "pass controls="),
        (Residual(1.0, affine(1.0, 1.0)), normal(2), "1 of its own and 2 controls"),
        (Residual(1.0, affine(1.0, 1.0), controls=[2]), normal(2), "column 2"),
    ):
        with pytest.raises(torchkf.InputError, match=message):
            step(x, control=control)
