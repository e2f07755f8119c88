from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import quad_vec
from scipy.linalg import expm

import torchkf
from tests.filters import dense
from torchkf import ContinuousProcess, GaussMarkov, IndependentProcesses, IntegratedRandomWalk, RandomWalk
from torchkf.models import bound

DT = torch.tensor([0, 1e-3, 0.7, 30], dtype=torch.float64)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_discretisation_equals_the_integral(dtype):
    generator = torch.Generator().manual_seed(0)
    A, D = dense.randn(generator, 3, 3, dtype=dtype) - 3 * torch.eye(3), dense.random_cov(generator, 3, dtype=dtype)
    for dt, F, Q in zip(DT.tolist(), *ContinuousProcess(A, D).discretise(DT), strict=True):
        integral = quad_vec(lambda s: expm(A.numpy() * s) @ D.numpy() @ expm(A.numpy() * s).conj().T, 0, dt)[0]
        np.testing.assert_allclose(F, expm(A.numpy() * dt), atol=1e-12)
        np.testing.assert_allclose(Q, integral, atol=1e-10)


def test_ready_made_processes_equal_their_differential_equations():
    rate = torch.tensor([2.0, 3.0], dtype=torch.float64)
    ready = IndependentProcesses(IntegratedRandomWalk(rate, order=2), RandomWalk(0.5), GaussMarkov(3.0, 0.01))
    drift = torch.block_diag(torch.diag(torch.ones(4), 2), torch.zeros(1, 1), torch.tensor([[-100.0]])).double()
    diffusion = torch.diag(torch.tensor([0, 0, 0, 0, 2, 3, 0.5, 1800], dtype=torch.float64))
    expected = ContinuousProcess(drift, diffusion).discretise(DT)
    torch.testing.assert_close(ready.discretise(DT), expected, rtol=1e-9, atol=1e-14)


def test_gradcheck():
    generator = torch.Generator().manual_seed(1)
    inputs = dense.randn(generator, 2, 2), dense.random_cov(generator, 2), DT[2].clone() * 3
    assert torch.autograd.gradcheck(
        lambda A, D, dt: ContinuousProcess(A, D).discretise(dt), [each.requires_grad_() for each in inputs]
    )


@pytest.mark.parametrize("at_once", [True, False])
@pytest.mark.parametrize("shared_times", [True, False])
def test_uneven_steps_with_a_batch_of_processes(monkeypatch, at_once, shared_times):
    if not at_once:
        monkeypatch.setattr(bound, "_MAX_DISCRETISED", 0)
    p = dense.random_problem(2, n=2, steps=4, batch=(3,))
    times = dense.randn(torch.Generator().manual_seed(0), 3, 4).abs().cumsum(-1)
    times = times[:1].expand(3, 4) if shared_times else times
    rate, dt = torch.tensor([[1.0], [2.0], [3.0]], dtype=torch.float64), times.diff()
    F = torch.stack([dt**0, dt, 0 * dt, dt**0], -1).unflatten(-1, (2, 2))
    Q = (torch.stack([dt**3 / 3, dt**2 / 2, dt**2 / 2, dt], -1) * rate[..., None]).unflatten(-1, (2, 2))
    kf = torchkf.KalmanFilter(p.model().replace(transition=IntegratedRandomWalk(rate), process_noise=None))
    result = kf.smooth(p.y, p.prior(), times=times[0] if shared_times else times)
    dense.assert_same(result, dense.smoothed(replace(p, F=F, Q=Q)))


def test_large_time_stamps_keep_their_differences_in_single_precision():
    kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(RandomWalk(1.0), 1.0, None, 1.0))
    times = 5e9 + torch.tensor([0, 0.25], dtype=torch.float64)
    result = kf(torch.full((2, 1), torch.nan), torchkf.Gaussian(torch.zeros(1), 1.0), times=times)
    assert result.variance.flatten().tolist() == [1, 1.25]


def test_a_process_given_by_numbers_fills_the_state():
    expected = IntegratedRandomWalk(torch.full((3,), 0.5, dtype=torch.float64)).discretise(DT)
    torch.testing.assert_close(IntegratedRandomWalk(0.5).for_states(DT, 6), expected)


def test_a_sequence_of_one_step():
    model = torchkf.StateSpaceModel(ContinuousProcess(-torch.eye(1), torch.eye(1)), 1.0, None, 1.0)
    result = torchkf.KalmanFilter(model).smooth(torch.ones(1, 1), torchkf.Gaussian(torch.zeros(1), 1.0), times=DT[:1])
    assert result.mean.item() == pytest.approx(0.5)
