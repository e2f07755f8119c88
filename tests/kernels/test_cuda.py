"""The CUDA kernels with no GPU: their PTX is assembled by ptxas, and run on the CPU behind a mock driver."""

import shutil
import subprocess
import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchkf
from tests.kernels import test_features, test_kernels_in_filters
from tests.kernels.mock_gpu import the_gpu
from tests.kernels.reference import assert_same, with_gradients
from torchkf.filters.compiled import eligibility, trial
from torchkf.filters.compiled.problems import Problem, difference
from torchkf.kernels.cuda import driver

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
def gpu(untried, tmp_path):
    """It has passed its trial. Every kernel that the test loads must also assemble."""
    trial._findings[CPU], before = trial.Finding(None, 8), len(untried.modules)
    yield untried
    for text in untried.modules[before:] if shutil.which("ptxas") else ():
        (tmp_path / "kernel.ptx").write_text(text)
        for target in "sm_75", "sm_80", "sm_90":
            subprocess.run(["ptxas", "-O1", "-arch", target, "kernel.ptx"], cwd=tmp_path, check=True)


@pytest.mark.parametrize(("kind", "task", "dtype"), [*trial.CHECKS, ("unscented", "filter", torch.float32)])
def test_kernels_equal_the_plain_path(gpu, kind, task, dtype):
    problem, before = Problem(kind, task, 2, 35, 5, dtype), gpu.launches
    error = difference(problem.prepared(CPU)(), problem.prepared(CPU, compiled=False)())
    assert error < (1e-12 if dtype == torch.float64 else 1e-4)
    assert 1 <= gpu.launches - before <= 3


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
    assert gpu.launches == before + 1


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


class Operators(TorchDispatchMode):
    """Counts those that compute, copy or wait."""

    count, waits = 0, 0
    _should_skip_dynamo = classmethod(lambda cls: False)

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.count += not (operator.is_view or "empty" in operator.__name__ or "_unsafe_view" in operator.__name__)
        self.waits += "_local_scalar_dense" in operator.__name__
        return operator(*args, **kwargs or {})


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("task", ["smoother", "gradient"])
def test_a_whole_pass_is_a_few_launches(gpu, monkeypatch, task, validate):
    monkeypatch.setattr(torch.Tensor, "is_cpu", property(lambda _: False))
    monkeypatch.setattr(torch._C, "_len_torch_dispatch_stack", lambda: 0)
    F, Q = torch.eye(2).double(), torch.eye(2).double().requires_grad_(task == "gradient")
    kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(F, F[:1], Q, F[:1, :1]), validate=validate)
    y, prior, before = torch.ones(3, 500, 1).double(), torchkf.Gaussian(F[0], F), gpu.launches
    weights = torch.ones(3).double()
    with Operators() as operators:
        kf.smooth(y, prior) if task == "smoother" else torch.autograd.grad(kf.log_likelihood(y, prior), Q, weights)
    # On a real device the prior's width is fetched by one more copy.
    assert 0 < gpu.launches - before <= 10 - validate - operators.count
    assert operators.waits == validate


def test_larger_states_step_aside(gpu):
    kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(1.0, 1.0, 1.0, 1.0))
    assert "on a GPU take at most 8" in kf.explain(torch.ones(40, 9), torchkf.Gaussian(torch.zeros(9), 1.0))
