import pytest
import torch

import torchkf
from tests.fake_cuda import fake_cuda
from tests.learn.systems import random_system, simulate
from tests.models.learnable.helpers import assert_same_result, disturbed, normal
from torchkf.models.learnable import (
    CorrectionNetwork,
    InnovationDependentNoise,
    LearnableFullNoise,
    LearnableMatrix,
    RecurrentEvolution,
    Residual,
)
from torchkf.models.learnable.network import recur


def pendulum(x, dt):
    return x + dt * torch.stack([x[..., 1], -x[..., 0].sin()], -1)


@pytest.mark.parametrize("hidden", [[], [5], [5, 4]])
@pytest.mark.parametrize("physics", [torch.tanh, 0.5, normal(2, 2)], ids=["function", "number", "matrix"])
def test_the_analytic_jacobian_is_autograds(physics, hidden):
    network = CorrectionNetwork(2, 2, hidden=hidden, centre=[1, 2], spread=[3, 0.5], size=[0.1, 2])
    part, x = Residual(physics, disturbed(network.double())), normal(4, 2)
    torch.testing.assert_close(part.jacobian(x), torch.func.vmap(torch.func.jacrev(part))(x))


def test_a_complex_observation_gets_a_complex_correction():
    network = disturbed(CorrectionNetwork(2, 3, complex_outputs=True).double())
    part, x = Residual(normal(3, 2, dtype=torch.complex128), network), normal(2)
    assert network(x).imag.all()
    columns = torch.func.jacrev(lambda state: torch.view_as_real(part(state)))(x)
    torch.testing.assert_close(part.jacobian(x), torch.complex(columns[:, 0], columns[:, 1]))


@pytest.mark.parametrize("kind", [torchkf.ExtendedKalmanFilter, torchkf.UnscentedKalmanFilter])
def test_an_untrained_hybrid_equals_its_classical_twin(kind):
    F, H, Q, R = random_system(2, 3)
    _, y, prior = simulate(F, H, Q, R, (3,), 6)
    times = normal(3, 6).abs().cumsum(-1) / 10
    classical = torchkf.StateSpaceModel(pendulum, H, Q, R)
    hybrid = classical.replace(
        transition=Residual(pendulum, CorrectionNetwork(2, 2)),
        observation=Residual(LearnableMatrix(H), CorrectionNetwork(2, 3)),
    )
    assert_same_result(kind(hybrid).smooth(y, prior, times=times), kind(classical).smooth(y, prior, times=times))
    assert not torch.allclose(
        kind(disturbed(hybrid))(y, prior, times=times).mean, kind(classical)(y, prior, times=times).mean
    )


def test_the_recurrent_step_is_torchs():
    cell, x, hidden = torch.nn.GRUCell(2, 3).double(), normal(4, 2), normal(4, 3)
    torch.testing.assert_close(recur(cell, x, hidden), cell(x, hidden))


def test_sizes_that_do_not_fit_are_named():
    with pytest.raises(torchkf.InputError, match="1 outputs; the physics has 2"):
        Residual(1.0, CorrectionNetwork(2, 1))(normal(2))
    with pytest.raises(torchkf.InputError, match="takes 3 real inputs"):
        Residual(1.0, CorrectionNetwork(3, 2))(normal(2))


def test_a_hybrid_runs_on_another_device():
    eye = torch.eye(2)
    model = torchkf.StateSpaceModel(
        Residual(LearnableMatrix(eye), CorrectionNetwork(2, 2)),
        eye,
        LearnableFullNoise(eye),
        InnovationDependentNoise(eye, CorrectionNetwork(2, 2)),
    )
    kf = torchkf.ExtendedKalmanFilter(RecurrentEvolution(hidden=4).attach(model))
    with fake_cuda(), torch.no_grad():
        tensors = (*kf.named_parameters(), *kf.named_buffers())
        moved = {name: torch.empty(each.shape, dtype=each.dtype, device="cuda") for name, each in tensors}
        prior = torchkf.Gaussian(torch.zeros(2, device="cuda"), 1.0)
        out = torch.func.functional_call(kf, moved, (torch.zeros(3, 2, 2, device="cuda"), prior))
        assert (out.mean.device.type, out.cov.shape) == ("cuda", (3, 2, 2, 2))
