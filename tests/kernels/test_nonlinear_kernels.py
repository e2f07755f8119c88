"""The extended and unscented kernels against the plain filters."""

import itertools
import math
from functools import partial

import numpy as np
import pytest
import torch

import torchkf
from tests.kernels.reference import assert_same, problem, symmetric, with_gradients

FILTERS = {
    "extended": torchkf.ExtendedKalmanFilter,
    "iterated": partial(torchkf.ExtendedKalmanFilter, iterations=3),
    "unscented": partial(torchkf.UnscentedKalmanFilter, alpha=0.8, beta=1.5, kappa=1.0),
}
TENSORS = problem(2, 2, 7, (5,), own={"mean": (5,), "observation_noise": (5,)}, varying={"process_noise": 6}, gaps=0.2)


def run(make, tensors, method="forward", **options):
    A, B = tensors["transition"][0], tensors["observation"][0]
    model = torchkf.StateSpaceModel(
        lambda x: (x @ A.T).sin() + 0.2 * x.flip(-1),
        lambda x: x @ B.T + 0.1 * x**2,
        torchkf.PerStep(symmetric(tensors["process_noise"])),
        symmetric(tensors["observation_noise"][:, 0]),
        transition_offset=tensors["transition_offset"][0],
        observation_offset=tensors["observation_offset"][0],
    )
    out = getattr(make(model, **options), method)(
        tensors["y"], torchkf.Gaussian(tensors["mean"], symmetric(tensors["cov"]))
    )
    return (out,) if method == "log_likelihood" else (out.mean, out.cov, out.log_likelihood)


@pytest.mark.parametrize("method", ["forward", "smooth", "log_likelihood"])
@pytest.mark.parametrize("kind", FILTERS)
def test_values_and_gradients(kernel_runs, kind, method):
    ours = with_gradients(partial(run, FILTERS[kind], method=method), TENSORS)
    assert_same(ours, with_gradients(partial(run, FILTERS[kind], method=method, compiled=False), TENSORS))
    assert kernel_runs == [True]


def test_second_derivatives(kernel_runs):
    def hessian(**options):
        def likelihood(A):
            return run(FILTERS["extended"], TENSORS | {"transition": A}, "log_likelihood", **options)[0].sum()

        return torch.autograd.functional.hessian(likelihood, TENSORS["transition"])

    torch.testing.assert_close(hessian(), hessian(compiled=False))
    assert kernel_runs == [True]


def compare(model, kind="extended", dtype=torch.float64, tolerance=1e-10, **inputs):
    y, prior = TENSORS["y"].to(dtype), torchkf.Gaussian(TENSORS["mean"].to(dtype), TENSORS["cov"].to(dtype))
    ours, twin = (FILTERS[kind](model, compiled=compiled).smooth(y, prior, **inputs) for compiled in (True, False))
    assert_same([ours.mean, ours.cov, ours.log_likelihood], [twin.mean, twin.cov, twin.log_likelihood], tolerance)


@pytest.mark.parametrize("batched", [False, True])
def test_times_controls_and_a_matrix_part(kernel_runs, batched):
    def pendulum(x, dt, time, control):
        return x + dt * torch.stack([x[..., 1], -x[..., 0].sin()], -1) + control * time.cos()

    times = torch.linspace(0, 1, 7).double() ** 2 * (torch.arange(1, 6)[:, None] if batched else 1)
    model = torchkf.StateSpaceModel(pendulum, TENSORS["observation"][0], 0.1, 0.5, control=TENSORS["cov"])
    compare(model, "unscented", times=times, controls=TENSORS["y"].nan_to_num())
    assert kernel_runs == [True]


@pytest.mark.parametrize("context", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_network_in_single_precision(kernel_runs, context):
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(2, 6), torch.nn.Tanh(), torch.nn.Linear(6, 2))
    with context():
        compare(torchkf.StateSpaceModel(network, 1.0, 0.1, 0.5), dtype=torch.float32, tolerance=2e-5)
    assert kernel_runs == [True]


def test_a_function_with_its_own_jacobian(kernel_runs):
    def observe(x):
        return x.sin()

    observe.jacobian = lambda x: 0.5 * torch.diag_embed(x.cos())  # deliberately not the true one
    compare(torchkf.StateSpaceModel(0.9, observe, 0.1, 0.5))
    assert kernel_runs == [True]


def test_noise_free_observations_of_a_singular_model(kernel_runs):
    noise = torch.tensor([0.0, 0.5]).double().diag()
    compare(torchkf.StateSpaceModel(lambda x: x + 0.1 * x.flip(-1).sin(), 1.0, 0.1, noise), "unscented", tolerance=1e-9)
    assert kernel_runs == [True]


def test_changed_parameters_compile_nothing(kernel_runs, monkeypatch):
    compare(torchkf.StateSpaceModel(lambda x: 0.9 * x.tanh(), 1.0, 0.1, 0.5))
    monkeypatch.setattr("torchkf.kernels.codegen.machine.load", None)
    compare(torchkf.StateSpaceModel(lambda x: 0.7 * x.tanh(), 1.0, 0.2, 0.4))
    assert kernel_runs == [True, True]


class Rounded(torch.autograd.Function):
    forward = staticmethod(lambda x: x.floor())
    setup_context = staticmethod(lambda context, inputs, output: None)
    backward = staticmethod(lambda context, gradient: gradient)
    generate_vmap_rule = True


UNTRACEABLE = {
    "branches on a value": lambda x: x if x.sum() > -1e9 else -x,
    "leaves torch": lambda x: torch.from_numpy(np.sin(x.detach().numpy())),
    "has a batch of its own": lambda x: x * torch.linspace(0.5, 1, 5).double()[:, None],
    "reads the step": lambda x, step: x * math.cos(step),
    "uses an unknown operator": lambda x: x.sinc(),
    "has its own derivative": lambda x: Rounded.apply(x) + 0.5 * x,
    "is large": lambda x: torch.cat([x] * 1000, -1).cumsum(-1).sin().mean(-1, keepdim=True) + x,
}


@pytest.mark.parametrize("function", UNTRACEABLE)
def test_what_cannot_be_traced_takes_the_plain_path(kernel_runs, function):
    compare(torchkf.StateSpaceModel(UNTRACEABLE[function], 1.0, 0.1, 0.5), "unscented")
    assert kernel_runs == [False]


@pytest.mark.parametrize("impure", ["random", "counting"])
def test_a_function_that_changes_between_calls_is_not_frozen(kernel_runs, impure):
    calls = itertools.count()
    function = {"random": lambda x: x + torch.rand(2).double(), "counting": lambda x: x + next(calls)}[impure]
    kf = torchkf.ExtendedKalmanFilter(torchkf.StateSpaceModel(function, 1.0, 0.1, 0.5))
    kf(TENSORS["y"], torchkf.Gaussian(TENSORS["mean"], TENSORS["cov"]))
    assert kernel_runs == [False]
