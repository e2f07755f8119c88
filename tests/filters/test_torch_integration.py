"""Filters as torch modules: transforms, state dicts, devices and memory."""

import copy

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchkf
from tests.filters import dense
from tests.filters.variants import variants
from torchkf import Gaussian, KalmanFilter, StateSpaceModel

NONLINEAR = [torchkf.ExtendedKalmanFilter, torchkf.UnscentedKalmanFilter]


@variants("ensemble", "unscented-joseph", "unscented-ud", "unscented-svd", "unscented-information")
def test_vmap_and_both_modes_of_differentiation(variant):
    p = dense.random_problem(0, n=2, steps=2, batch=(2,))

    def run(*tensors):
        one = dense.Problem(*tensors)
        return variant.on(one).smooth(one.y, one.prior())

    dense.assert_same(torch.func.vmap(run)(*p.tensors()), dense.smoothed(p))
    F, *rest = p.map(lambda tensor: tensor[0]).tensors()
    expected = torch.autograd.functional.jacobian(lambda F: dense.smoothed(dense.Problem(F, *rest))[1], F)
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(transform(lambda F: run(F, *rest).cov)(F), expected)


def test_state_dict_and_to():
    p = dense.random_problem(1)
    kf = KalmanFilter(p.model().replace(transition=torch.nn.Parameter(p.F[0])))
    assert [name for name, _ in kf.named_parameters()] == ["model.transition"]
    other = KalmanFilter(dense.random_problem(2).model().replace(transition=torch.nn.Parameter(p.F[1].clone())))
    other.load_state_dict(kf.state_dict())
    dense.assert_same(other(p.y, p.prior()), kf(p.y, p.prior()))
    single = copy.deepcopy(kf).to(torch.float32)(p.y.float(), p.prior().to(torch.float32))
    torch.testing.assert_close(single.mean, kf(p.y, p.prior()).mean.float(), rtol=1e-4, atol=1e-4)


def test_a_prior_built_on_parameters_follows_them():
    cov = torch.nn.Parameter(torch.ones(1, 1))
    prior, kf = Gaussian(torch.zeros(1), cov), KalmanFilter(StateSpaceModel(1.0, 1.0, 1.0, 1.0), "sqrt")
    for expected in (1 / 2, 2 / 3):
        mean = kf(torch.ones(1, 1), prior).mean
        mean.sum().backward()
        assert mean.item() == pytest.approx(expected)
        cov.data += 1


@pytest.mark.parametrize("kind", NONLINEAR)
@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_jacobians_work_with_gradients_switched_off(kind, context):
    p = dense.random_problem(3)
    with context():
        result = kind(p.model(functions=True), compiled=False)(p.y, p.prior())
    dense.assert_same(result, dense.filtered(p))


def test_a_step_compiles_with_no_graph_break():
    p = dense.random_problem(4, steps=2)
    kf = KalmanFilter(StateSpaceModel(p.F[0], p.H[0], p.Q[0], p.R[0]))

    def step(belief, y):
        return kf.predict(kf.update(belief, y))

    compiled = torch.compile(step, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(p.prior(), p.y[0]).cov, step(p.prior(), p.y[0]).cov)


class LargestTensor(TorchDispatchMode):
    numbers = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        sizes = [leaf.numel() for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
        self.numbers = max([self.numbers, *sizes])
        return result


@pytest.mark.parametrize("kind", [KalmanFilter, *NONLINEAR])
@pytest.mark.parametrize("options", [{}, {"form": "sqrt"}, {"robust": torchkf.StudentT(1e9, iterations=1)}])
def test_many_observations_form_nothing_square(kind, options):
    generator, m = torch.Generator().manual_seed(0), 100_000
    H, y = dense.randn(generator, m, 3), dense.randn(generator, 1, m)
    y[0, ::7] = torch.nan
    kf = kind(StateSpaceModel(1.0, H if kind is KalmanFilter else lambda x: x @ H.T, 1.0, 2.0), **options)
    with LargestTensor() as watch:
        result = kf(y, Gaussian(torch.zeros(3, dtype=torch.float64), 1.0))
    assert m <= watch.numbers <= 7 * m
    rows, data = H[~y[0].isnan()], y[~y.isnan()]
    expected = torch.linalg.solve(rows.T @ rows / 2 + torch.eye(3), rows.T @ data / 2)
    torch.testing.assert_close(result.mean[0], expected, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_batch_with_the_same_model_and_gaps_shares_one_covariance(gaps):
    p = dense.random_problem(5, gaps=0.3 * gaps)
    y = p.y + dense.randn(torch.Generator().manual_seed(0), 4, 1, 1)
    result = KalmanFilter(p.model(), compiled=False).smooth(y, p.prior())
    assert result.cov.shape == (4, 5, 3, 3)
    assert result.states.cov.stride(0) == 0


def test_the_whole_toolbox_runs_on_fake_cuda_tensors():
    with FakeTensorMode():
        y, eye = torch.empty(2, 3, 20, device="cuda"), torch.eye(2, device="cuda")
        H, times, prior = eye.repeat(10, 1), torch.empty(3, device="cuda"), Gaussian(eye.sum(0), eye)
        process = torchkf.IndependentProcesses(torchkf.RandomWalk(1.0), torchkf.GaussMarkov(1.0, 2.0))
        adaptive = StateSpaceModel(eye, H, torchkf.AdaptiveNoise(eye), 1.0)
        kf = KalmanFilter(StateSpaceModel(eye, H, eye, 1.0))
        local = torchkf.EnsembleKalmanFilter(kf.model, 4, localisation=H.mT)
        outputs = [
            KalmanFilter(StateSpaceModel(process, H, None, 1.0))(y, prior, times=times).mean,
            torchkf.ContinuousProcess(eye, eye).discretise(times)[1],
            KalmanFilter(adaptive, robust=torchkf.Gate())(y, prior).mean,
            kf.smooth(y, Gaussian.diffuse(2, device="cuda")).cov,
            kf.smooth(y, prior, lag=1).cov,
            kf.sample(y, prior, 2),
            kf.forecast(prior, 2).observation.cov,
            local(y, prior).variance,
            torchkf.steady_state(kf.model).gain,
            torchkf.RecursiveLeastSquares(2, forgetting=0.9)(H, y).mean,
            torchkf.diagnostics.nees(kf(y, prior), prior.mean),
            torchkf.diagnostics.whiteness(torchkf.diagnostics.innovations(kf, y, prior), lags=1).p_value,
        ]
    assert {output.device.type for output in outputs} == {"cuda"}
