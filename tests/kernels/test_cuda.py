"""The CUDA kernels with no GPU: their PTX is assembled by ptxas, and run on the CPU behind a mock driver."""

import shutil
import sys

import pytest
import torch

import torchkf
from tests.kernels import every_size, test_features, test_kernels_in_filters
from tests.kernels.mock_gpu import the_gpu
from tests.kernels.reference import assert_same, with_gradients
from tests.stand_in_device import queued
from torchkf.filters.compiled import eligibility, trial
from torchkf.filters.compiled.factors import factor_on_gpu
from torchkf.filters.compiled.problems import Problem, difference
from torchkf.kernels.cuda import driver
from torchkf.linalg.cholesky import semidefinite_cholesky

pytest.importorskip("cuda.bindings", reason="needs the 'cuda' extra")
pytestmark = pytest.mark.skipif(
    torch.cuda.is_available() or sys.platform != "linux" or not shutil.which("cc"),
    reason="the mock driver needs Linux and a C compiler, and would hide a real driver",
)
CPU = torch.device("cpu")


@pytest.fixture
def untried(monkeypatch):
    the_gpu().install(monkeypatch)
    monkeypatch.setattr(trial, "_findings", {})
    return the_gpu()


@pytest.fixture
def gpu(untried):
    """It has passed its trial. Every kernel that the test loads must also assemble."""
    trial._findings[CPU], before = trial.Finding(None, 8), len(untried.modules)
    yield untried
    for text in untried.modules[before:] if shutil.which("ptxas") else ():
        every_size.assemble(text)


@pytest.mark.parametrize(("kind", "task", "dtype"), [*trial.CHECKS, ("unscented", "filter", torch.float32)])
def test_kernels_equal_the_plain_path(gpu, kind, task, dtype):
    problem, before = Problem(kind, task, 2, 35, 5, dtype), gpu.launches
    error = difference(problem.prepared(CPU)(), problem.prepared(CPU, compiled=False)())
    assert error < (1e-12 if dtype == torch.float64 else 1e-4)
    assert 1 <= gpu.launches - before <= 3 + (kind == "sqrt")


def test_batches_steps_and_offsets_through_the_smoothers_gradient(gpu, kernel_runs, monkeypatch):
    monkeypatch.setattr("torchkf.filters.compiled.derivatives._from_twin", None)
    run, tensors, before = test_kernels_in_filters.run, test_kernels_in_filters.TENSORS, gpu.launches
    assert_same(with_gradients(run, tensors), with_gradients(lambda given: run(given, compiled=False), tensors))
    assert kernel_runs == [True]
    assert 3 <= gpu.launches - before <= 4


def test_a_traced_rule_and_the_gradient_of_its_smoother(gpu, kernel_runs):
    assert_same(test_features.outcome("gate"), test_features.outcome("gate", compiled=False), 1e-9)
    assert kernel_runs == [True]


@pytest.mark.parametrize("wanted", [{"cross_cov": True}, {"lag": 2}, None])
def test_cross_covariances_a_lag_and_samples(gpu, monkeypatch, wanted):
    t, before = test_features.tensors(m=1), gpu.launches
    kf, y, prior = (
        torchkf.KalmanFilter(test_features.linear(t)),
        t["y"].repeat(1, 2, 1),
        torchkf.Gaussian(t["mean"], 1.0),
    )

    def run():
        if wanted is None:
            return [kf.sample(y, prior, 2, generator=torch.Generator().manual_seed(0))]
        out = kf.smooth(y, prior, **wanted)
        return out.mean, out.cov, out.cross_cov

    ours = run()
    monkeypatch.setattr(eligibility, "is_on_gpu", lambda tensor: False)
    assert_same(ours, run())
    assert gpu.launches == before + 4  # three of them factorise the noises and the prior


@pytest.mark.slow
def test_the_trial_runs_once_in_a_child_and_is_remembered(untried, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHKF_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(trial, "identity", lambda recursion: "these sources")
    for _ in range(2):
        before = untried.launches
        Problem("linear", "filter", 2, 35, 5, torch.float64).prepared(CPU)()
        assert untried.launches == before + 1
        trial._findings.clear()
        monkeypatch.setattr(trial, "COMMAND", None)


@pytest.mark.parametrize(
    ("fault", "message"), [("wrong", "linear smoother"), ("crash", "status -6"), ("load", "INVALID_PTX")]
)
def test_a_fault_leaves_the_plain_path_and_one_warning(untried, monkeypatch, tmp_path, fault, message):
    monkeypatch.setenv("TORCHKF_CACHE_DIR", str(tmp_path))
    code = """print('["the linear smoother differs", 0]')""" if fault == "wrong" else "import os; os.abort()"
    monkeypatch.setattr(trial, "COMMAND", [sys.executable, "-c", code])
    if fault == "load":
        trial._findings[CPU] = trial.Finding(None, 8)
        driver._loaded.cache_clear()
        monkeypatch.setattr(untried, "edit", lambda ptx: None)
    problem, before = Problem("linear", "filter", 2, 35, 5, torch.float64), untried.launches
    with pytest.warns(RuntimeWarning, match=message) as warnings:
        results = [problem.prepared(CPU)() for _ in range(2)]
    assert (len(warnings), untried.launches) == (1, before)
    assert difference(results[1], problem.prepared(CPU, compiled=False)()) == 0


def test_the_trial_finds_a_wrong_instruction(untried, monkeypatch):
    monkeypatch.setattr(driver, "_loaded", driver._loaded.__wrapped__)
    monkeypatch.setattr(untried, "edit", lambda ptx: ptx.replace("rcp.rn", "sqrt.rn"))
    assert "linear smoother" in trial._tried(CPU).fault


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("task", ["smoother", "gradient"])
def test_a_whole_pass_is_a_few_launches(gpu, task, validate):
    F, Q = torch.eye(2).double(), torch.eye(2).double().requires_grad_(task == "gradient")
    kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(F, F[:1], Q, F[:1, :1]), validate=validate)
    y, prior, before = torch.ones(3, 500, 1).double(), torchkf.Gaussian(F[0], F), gpu.launches
    weights = torch.ones(3).double()
    with queued() as queue:
        kf.smooth(y, prior) if task == "smoother" else torch.autograd.grad(kf.log_likelihood(y, prior), Q, weights)
    assert 0 < gpu.launches - before <= 10 - len(queue.work) - queue.waits.count("cpu")
    assert queue.waits == ["cpu", "_local_scalar_dense"] * validate


@pytest.mark.parametrize(("kind", "task"), [("sqrt", "smoother"), ("linear", "gradient")])
def test_torchs_own_launches_count_too(gpu, kind, task):
    kernels, launches, error = every_size.check(kind, task, 2, 1, torch.float64)
    assert 0 < kernels <= sum(launches) <= 10
    assert error < 1e-12


def test_the_gradient_of_factors_takes_ten_launches_each_way(gpu):
    kernels, launches, error = every_size.check("sqrt", "smoother-gradient", 2, 1, torch.float32)
    assert kernels == 9
    assert max(launches) <= 10
    assert error < 1e-4


@pytest.mark.parametrize("make", [torchkf.ExtendedKalmanFilter, torchkf.UnscentedKalmanFilter])
def test_functions_that_are_being_trained_launch_nothing_of_their_own(gpu, monkeypatch, make):
    """Only launches are counted here, so no kernel need be compiled."""
    kernels = []

    def launch(plan, recursion, arrays, **sizes):
        kernels.append(recursion)
        for name in (name for name in arrays if name.startswith(("d_", "log_likelihood"))):
            arrays[name].detach().numpy().fill(1)

    monkeypatch.setattr(driver.GpuPlan, "run", launch)
    layer, H, y = torch.nn.Linear(3, 3), torch.nn.Parameter(torch.ones(2, 3)), torch.ones(3, 500, 2)
    kf = make(torchkf.StateSpaceModel(lambda x: x + 0.1 * layer(x).tanh(), lambda x: (x @ H.T).sin(), 0.1, 0.5))
    prior, weights, trained = torchkf.Gaussian(torch.zeros(3), 1.0), torch.ones(3, 500, 3), [H, *layer.parameters()]
    for _ in range(2):
        with torch.no_grad():
            H.mul_(0.9)
        kernels.clear()
        with queued() as forwards:
            mean = kf.smooth(y, prior).mean
        with queued() as backwards:
            torch.autograd.grad(mean, trained, weights)
    assert len(kernels) == 4
    assert 2 + len(forwards.work) + forwards.waits.count("cpu") <= 10
    assert 2 + len(backwards.work) <= 10


def test_a_function_that_writes_to_a_devices_tensor_is_stopped_before_it_does(gpu, device_branches):
    calls = torch.zeros(())
    kf = torchkf.UnscentedKalmanFilter(torchkf.StateSpaceModel(lambda x: x / calls.data.add_(1), 1.0, 1.0, 1.0))
    assert "changes its own state" in kf.explain(torch.ones(40, 1), torchkf.Gaussian(torch.zeros(1), 1.0))
    assert calls == 0


@pytest.mark.parametrize(("kind", "task"), [("linear", "gradient"), ("sqrt", "smoother"), ("extended", "filter")])
def test_a_captured_pass_replays_on_other_data(gpu, monkeypatch, kind, task):
    (call, y), (other, data) = (every_size.prepared(kind, task, 2, 1, torch.float64, seed) for seed in (0, 1))
    expected, run = other(), driver.GpuPlan.run
    call()
    with queued(capturing=True) as graph:

        def recorded(*arguments, **sizes):
            graph.work.append(lambda: run(*arguments, **sizes))
            run(*arguments, **sizes)

        monkeypatch.setattr(driver.GpuPlan, "run", recorded)
        results, before = call(), gpu.launches
    assert graph.waits == []
    y.data.copy_(data)
    graph.replay()
    assert gpu.launches > before
    assert difference(results, expected) == 0


def test_a_functions_tensor_that_changes_unseen_is_read_again(gpu, device_branches):
    gain = torch.tensor([0.5, 0.9]).double()
    kf = torchkf.ExtendedKalmanFilter(torchkf.StateSpaceModel(lambda x: x * gain, gain.new_ones(1, 2), 1.0, 1.0))
    y, prior = gain.new_ones(40, 1), torchkf.Gaussian(gain.clone(), 1.0)
    assert kf.explain(y, prior).startswith("compiled")
    gain.data.neg_()
    torch.testing.assert_close(kf(y, prior).mean, torchkf.ExtendedKalmanFilter(kf.model, compiled=False)(y, prior).mean)


def test_the_factors_of_singular_matrices_in_any_units(gpu):
    scale = torch.randn(40, 3, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    scale = scale * (torch.arange(3) < torch.arange(40).view(-1, 1, 1) % 4) * torch.tensor([[1e-8], [1], [1e6]])
    scale[::5, 1] = 0
    matrices = scale @ scale.mT
    torch.testing.assert_close(factor_on_gpu(matrices), semidefinite_cholesky(matrices), rtol=1e-9, atol=0)


def test_larger_states_step_aside(gpu):
    kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(1.0, 1.0, 1.0, 1.0))
    assert "on a GPU take at most 8" in kf.explain(torch.ones(40, 9), torchkf.Gaussian(torch.zeros(9), 1.0))
