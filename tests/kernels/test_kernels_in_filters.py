"""Through the public filters: the kernels match their twin, and step aside where they must."""

import pytest
import torch
from torch.autograd import forward_ad

import torchkf
from tests.kernels.reference import assert_same, problem, symmetric, with_gradients

TENSORS = problem(3, 2, 6, (2,), own={"transition": (2,)}, varying={"observation": 6}, gaps=0.2)


def run(tensors, method="smooth", **options):
    parts = {name: x[..., 0, :] for name, x in tensors.items() if name.endswith("offset")}
    parts |= {name: symmetric(x[..., 0, :, :]) for name, x in tensors.items() if name.endswith("noise")}
    model = torchkf.StateSpaceModel(
        tensors["transition"][..., 0, :, :], torchkf.PerStep(tensors["observation"]), **parts
    )
    prior = torchkf.Gaussian(tensors["mean"], symmetric(tensors["cov"]))
    out = getattr(torchkf.KalmanFilter(model, **options), method)(tensors["y"], prior)
    return (out,) if method == "log_likelihood" else (out.mean, out.cov, out.log_likelihood)


@pytest.mark.parametrize("method", ["forward", "smooth", "log_likelihood"])
@pytest.mark.parametrize("form", [None, "joseph"])
def test_kernel_matches_its_twin(kernel_runs, method, form):
    ours = with_gradients(lambda given: run(given, method, form=form), TENSORS)
    assert_same(ours, with_gradients(lambda given: run(given, method, form=form, compiled=False), TENSORS))
    assert kernel_runs == [True]


@pytest.mark.parametrize("form", ["sqrt", "ud"])
def test_factored_kernel_takes_factors_of_any_width(kernel_runs, form):
    generator = torch.Generator().manual_seed(0)
    F, H, thin, wide, y = (
        torch.randn(*shape, generator=generator).double() for shape in [(3, 3), (2, 3), (3, 1), (3, 5), (9, 2)]
    )
    model, prior = torchkf.StateSpaceModel(F / 2, H, thin @ thin.T, 0.5), torchkf.Gaussian.from_scale(F[0], wide)
    ours, twin = (torchkf.KalmanFilter(model, form, compiled=compiled).smooth(y, prior) for compiled in (True, False))
    assert_same([ours.mean, ours.cov, ours.log_likelihood], [twin.mean, twin.cov, twin.log_likelihood])
    assert kernel_runs == [True]


def test_a_wide_start_is_handed_over_to_the_kernel(kernel_runs):
    tensors = problem(3, 2, 20) | {"cov": 1e14 * torch.eye(3).double()}
    tensors["observation"] = tensors["observation"].expand(20, 2, 3)
    assert_same(run(tensors), run(tensors, compiled=False), 1e-8)
    assert kernel_runs == [True]


def second_derivatives(**options):
    # One tensor in two places, whose gradients the twin must keep apart.
    noise = TENSORS["process_noise"].clone().requires_grad_()
    outputs = run(TENSORS | {"process_noise": noise, "cov": noise[0]}, **options)
    (first,) = torch.autograd.grad(sum(output.sin().sum() for output in outputs), noise, create_graph=True)
    return first, *torch.autograd.grad(first.square().sum(), noise)


def test_second_derivatives(kernel_runs):
    assert_same(second_derivatives(), second_derivatives(compiled=False))
    assert kernel_runs == [True]


def test_gradient_of_a_singular_smoother(kernel_runs):
    keep = torch.tensor([1.0, 1.0, 0.0]).double()
    tensors = TENSORS | {name: TENSORS[name] * keep * keep[:, None] for name in ("transition", "process_noise")}
    assert_same(with_gradients(run, tensors), with_gradients(lambda given: run(given, compiled=False), tensors))
    assert kernel_runs == [True]


def test_batched_backward_pass(kernel_runs):
    def jacobian(**options):
        function = lambda mean: run(TENSORS | {"mean": mean}, **options)[0]  # noqa: E731
        return torch.autograd.functional.jacobian(function, TENSORS["mean"], vectorize=True)

    torch.testing.assert_close(jacobian(), jacobian(compiled=False))
    assert kernel_runs == [True]


def test_function_transforms_take_the_plain_path(kernel_runs):
    def likelihood(mean):
        return run(TENSORS | {"mean": mean}, "log_likelihood")[0].sum()

    mean = TENSORS["mean"].clone().requires_grad_()
    (expected,) = torch.autograd.grad(likelihood(mean), mean)
    torch.testing.assert_close(torch.func.grad(likelihood)(TENSORS["mean"]), expected)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(likelihood(forward_ad.make_dual(TENSORS["mean"], expected))).tangent
    torch.testing.assert_close(tangent, expected @ expected)
    assert kernel_runs == [True, False, False]


def test_a_changed_input_is_noticed_before_the_backward_pass(kernel_runs):
    mean, y = TENSORS["mean"].clone().requires_grad_(), TENSORS["y"].clone()
    total = run(TENSORS | {"mean": mean, "y": y}, "log_likelihood")[0].sum()
    y += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        total.backward()


def test_a_breakdown_is_explained_by_the_plain_filter(kernel_runs):
    zero = torch.zeros(1, 1)
    kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(zero, zero, zero, zero), "standard")
    with pytest.raises(torchkf.NumericalError):
        kf(torch.ones(5, 1), torchkf.Gaussian(torch.zeros(1), zero))
    assert kernel_runs == [False]


@pytest.mark.parametrize(("sequences", "expected"), [(1, [True]), (200, [False])])
def test_many_observations_keep_the_woodbury_update_where_it_is_quicker(kernel_runs, sequences, expected):
    kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(1.0, torch.ones(40, 1), 0.0, 1.0))
    out = kf(torch.ones(sequences, 2, 40), torchkf.Gaussian(torch.zeros(1), torch.eye(1)))
    torch.testing.assert_close(out.mean[0, :, 0], torch.tensor([40 / 41, 80 / 81]))
    assert kernel_runs == expected
