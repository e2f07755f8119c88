"""One contract for every filter and form: the dense solution, in values and gradients."""

from dataclasses import replace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torchkf
from tests.filters import dense
from tests.filters.variants import variants

DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])


@variants()
@DTYPES
def test_filter_and_smoother_equal_the_dense_solution(variant, dtype, device):
    # The batch equals the number of steps and of states, so a mixed-up axis cannot hide behind a shape error.
    problem = dense.random_problem(1, n=3, steps=3, batch=(3,), dtype=dtype).map(lambda tensor: tensor.to(device))
    kf, prior = variant.on(problem), problem.prior()
    with device:
        filtered, smoothed = dense.filtered(problem), dense.smoothed(problem)
    dense.assert_same(kf(problem.y, prior), filtered)
    dense.assert_same(kf.smooth(problem.y, prior), smoothed)
    torch.testing.assert_close(kf.log_likelihood(problem.y, prior), smoothed[2])


def _score(fields):
    generator = torch.Generator().manual_seed(0)
    return sum((field * dense.randn(generator, *field.shape, dtype=field.dtype)).real.sum() for field in fields)


def _derivatives(problem, solve, order):
    leaves = problem.map(lambda tensor: tensor.clone().requires_grad_())
    gradient = torch.autograd.grad(_score(solve(leaves)), leaves.tensors(), create_graph=order > 1)
    return gradient if order == 1 else torch.autograd.grad(_score(gradient), leaves.tensors())


@variants()
@pytest.mark.parametrize(("dtype", "order"), [(torch.float64, 1), (torch.complex128, 1), (torch.float64, 2)])
def test_derivatives_equal_those_of_the_dense_solution(variant, dtype, order):
    problem = dense.random_problem(2, steps=3, dtype=dtype)
    assert problem.y.isnan().any()
    ours = _derivatives(problem, lambda p: dense.fields_of(variant.on(p).smooth(p.y, p.prior())), order)
    torch.testing.assert_close(ours, _derivatives(problem, dense.smoothed, order), rtol=1e-8, atol=1e-8)


@variants("unscented-")
def test_gradcheck(variant):
    problem = dense.random_problem(3, n=2, m=2, steps=2)

    def run(*tensors):
        p = dense.Problem(*tensors)
        return dense.fields_of(variant.on(p)(p.y, p.prior()))

    inputs = [tensor.requires_grad_() for tensor in replace(problem, y=problem.y.nan_to_num()).tensors()]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


@variants("ensemble")
def test_streaming_equals_the_whole_sequence(variant):
    problem = dense.random_problem(4, steps=4, batch=(2,))
    kf, beliefs = variant.on(problem), []
    for t in range(4):
        belief = kf.predict(beliefs[-1], step=t - 1) if t else problem.prior()
        beliefs.append(kf.update(belief, problem.y[:, t], step=t))
    torch.testing.assert_close(torch.stack([belief.cov for belief in beliefs], 1), dense.filtered(problem)[1])
    later = beliefs[-1]
    for t in (2, 1, 0):
        later = kf.smooth_step(beliefs[t], later, step=t)
    mean, cov, _ = dense.smoothed(problem)
    torch.testing.assert_close((later.mean, later.cov), (mean[:, 0], cov[:, 0]), rtol=1e-9, atol=1e-9)


@variants()
@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_a_rescaled_model_gives_the_rescaled_answer(variant, factor):
    p = dense.random_problem(5, steps=4)
    lengths = {name: getattr(p, name) * factor for name in ("c", "d", "mean", "y")}
    scaled = replace(p, **lengths, **{name: getattr(p, name) * factor**2 for name in ("Q", "R", "cov")})
    result, (mean, cov, _) = variant.on(scaled).smooth(scaled.y, scaled.prior()), dense.smoothed(p)
    torch.testing.assert_close((result.mean / factor, result.cov / factor**2), (mean, cov), rtol=1e-9, atol=1e-9)


@variants("information", "ensemble")
def test_singular_prior_and_noises(variant):
    p = dense.random_problem(6, n=4, m=2, steps=5)
    p = replace(p, Q=p.Q[..., :2] @ p.Q[..., :2].mT, cov=p.cov[:, :2] @ p.cov[:2], R=0 * p.R)
    result = variant.on(p).smooth(p.y, p.prior())
    dense.assert_same(result, dense.smoothed(p), 1e-7)


@variants("parallel")
@DTYPES
def test_tall_observations_take_the_woodbury_path_to_the_same_answer(variant, dtype):
    p = dense.random_problem(7, n=2, m=40, steps=3, dtype=dtype)
    variance = p.R.diagonal(dim1=-2, dim2=-1).real
    p = replace(p, R=torch.diag_embed(variance).to(dtype))
    model = p.model(variant.functions).replace(observation_noise=torchkf.DiagonalNoise(torchkf.PerStep(variance)))
    dense.assert_same(variant.make(model).smooth(p.y, p.prior()), dense.smoothed(p))


@variants()
def test_a_real_state_with_complex_data(variant):
    real, data = dense.random_problem(8, steps=3), dense.random_problem(9, steps=3, dtype=torch.complex128)
    p = replace(real, H=data.H, d=data.d, R=data.R, y=data.y)
    gaps = torch.cat([p.y.isnan()] * 2, -1)
    split = replace(
        real,
        H=torch.cat([p.H.real, p.H.imag], -2),
        d=torch.cat([p.d.real, p.d.imag], -1),
        R=torch.cat([torch.cat([p.R.real, -p.R.imag], -1), torch.cat([p.R.imag, p.R.real], -1)], -2) / 2,
        y=torch.cat([p.y.real, p.y.imag], -1).masked_fill(gaps, torch.nan),
    )
    dense.assert_same(variant.on(p).smooth(p.y, p.prior()), dense.smoothed(split))


@variants("unscented", "ensemble")
@DTYPES
def test_a_diffuse_start_equals_the_flat_prior_solution(variant, dtype):
    p = dense.random_problem(10, n=3, m=2, steps=7, batch=(2,), dtype=dtype)
    result = variant.on(p).smooth(p.y, torchkf.Gaussian.diffuse(3, dtype=dtype))
    dense.assert_same(result, dense.smoothed(p, dense.diffuse_posterior), 1e-8)


@variants()
def test_fixed_lag_and_cross_covariances(variant):
    p = dense.random_problem(11, steps=5)
    kf = variant.on(p)
    for lag in (0, 2, 9):
        dense.assert_same(kf.smooth(p.y, p.prior(), lag=lag), dense.lagged(p, lag))
    cross = kf.smooth(p.y, p.prior(), cross_cov=True).cross_cov
    torch.testing.assert_close(cross, dense.blocks(dense.posterior(p)[1], 3, offset=1))


@variants()
@DTYPES
def test_runs_on_fake_cuda_tensors(variant, dtype):
    problem = dense.random_problem(12, n=2, steps=2, batch=(2,), dtype=dtype)
    with FakeTensorMode():
        p = problem.map(lambda tensor: torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda"))
        result = variant.on(p).smooth(p.y, p.prior())
        assert {field.device.type for field in dense.fields_of(result)} == {"cuda"}
        assert result.cov.shape == (2, 2, 2, 2)
