"""A function with state, of any kind, gets what the plain path gives it, and `explain` says why."""

import collections
import functools
import gc
import itertools
import random
import subprocess
import sys
import time
import types
import weakref

import numpy as np
import pytest
import torch

import torchkf

Y = torch.arange(40.0).double().sin()[:, None]
PRIOR = torchkf.Gaussian(torch.zeros(2).double(), 1.0)
F = torch.tensor([[0.9, 0.3], [0.0, 0.8]]).double()
CALLS = 0


def make(function, kind=torchkf.ExtendedKalmanFilter, **how):
    return kind(torchkf.StateSpaceModel(function, torch.eye(1, 2).double(), 0.1, 1.0), **how)


def switched(count):
    return 0.9 if count < 20 else 0.5


def by_iterator():
    calls = itertools.count()
    return lambda x: switched(next(calls)) * x


def by_list():
    seen = []
    return lambda x: seen.append(0) or switched(len(seen)) * x


def by_queue():
    inputs = collections.deque(range(99))
    return lambda x: 0.9 * x + inputs.popleft()


def by_cell():
    calls = 0

    def function(x):
        nonlocal calls
        calls += 1
        return switched(calls) * x

    return function


def by_global():
    global CALLS
    CALLS = 0

    def function(x):
        global CALLS
        CALLS += 1
        return switched(CALLS) * x

    return function


def by_default():
    def function(x, box={"calls": 0}):  # noqa: B006
        box["calls"] += 1
        return switched(box["calls"]) * x

    return function


def by_class():
    class Counter:
        calls = 0

        def __call__(self, x):
            return self.factor() * x

        def factor(self):
            type(self).calls += 1
            return switched(self.calls)

    return Counter()


def by_slot():
    class Counter:
        __slots__ = ("calls",)

    def function(counter, x):
        counter.calls += 1
        return switched(counter.calls) * x

    counter = Counter()
    counter.calls = 0
    return functools.partial(function, counter)


def by_array():
    box = types.SimpleNamespace(calls=np.zeros(1))
    return lambda x: switched(np.add(box.calls, 1, out=box.calls)[0]) * x


def by_attribute():
    class Counter(torch.nn.Module):
        def forward(self, x):
            self.calls = self.calls + 1 if hasattr(self, "calls") else 0
            return switched(self.calls) * x

    return torch.nn.Sequential(Counter())


def by_hook():
    module, seen = torch.nn.Identity(), []
    module.register_forward_hook(lambda _, __, x: seen.append(0) or switched(len(seen)) * x)
    return torch.nn.Sequential(module)


def by_random():
    random.seed(0)
    return lambda x: 0.9 * x + 5.0 * (random.random() < 0.1)


def by_generator():
    draw = np.random.default_rng(0).uniform
    return lambda x: 0.9 * x + 5.0 * (draw() < 0.1)


def by_torch():
    torch.manual_seed(0)
    return lambda x: 0.9 * x + 5.0 * (torch.rand(()) < 0.1)


def by_tensor():
    calls = torch.zeros(())
    return lambda x: torch.where(calls.data.add_(1) < 20, 0.9, 0.5) * x


STATEFUL = [each for name, each in list(globals().items()) if name.startswith("by_")]


@pytest.mark.parametrize("maker", STATEFUL, ids=lambda maker: maker.__name__)
def test_state_is_neither_frozen_nor_spent(maker):
    kind = torchkf.UnscentedKalmanFilter if maker is by_tensor else torchkf.ExtendedKalmanFilter
    expected = make(maker(), kind, compiled=False).log_likelihood(Y, PRIOR)
    kf = make(maker(), kind)
    assert kf.explain(Y, PRIOR).startswith("plain: transition ")
    assert kf.log_likelihood(Y, PRIOR) == expected


def careful(x):
    try:
        return x * float(x[0] < 100)
    except RuntimeError:
        return x


def clipped(x):
    z = 0.9 * x
    if z.requires_grad:
        z.register_hook(lambda gradient: gradient.clamp(-0.1, 0.1))
    return z


@pytest.mark.parametrize(
    ("function", "why"),
    [
        (careful, "catches exceptions"),
        (clipped, "autograd"),
        (lambda x: x.mul_(0.9), "changes its input"),
        (lambda x: x * (time.time() > 0), "uses time"),
        (lambda x: print(x) or x, "calls print"),
        (lambda x: torch.where(x.sum() > 1e3, 0, x), "mixes the sequences"),
        (lambda x: x / len(x), "other values"),
        (lambda x: x if x.sum() > 0 else -x, "branches"),
        (lambda x: x.detach(), "detaches"),
        (lambda x, step: x * (step > 5), "reads step"),
        (lambda x: x.sinc(), "operator sinc"),
    ],
)
def test_explain_names_the_cause(function, why):
    assert why in make(function).explain(Y.expand(3, -1, -1), PRIOR)


def test_an_exception_on_the_first_call_is_not_swallowed():
    seen = []
    with pytest.raises(ZeroDivisionError):
        make(lambda x: seen.append(0) or x * (1 / (len(seen) - 1)))(Y, PRIOR)


def test_a_change_between_passes_is_followed():
    box, matrix = types.SimpleNamespace(gain=1.0, unused=itertools.count()), F.clone()
    function = lambda x: box.gain * x @ matrix.T  # noqa: E731
    for change in (lambda: None, lambda: setattr(box, "gain", 0.5), lambda: matrix.numpy().fill(0.4)):
        change()
        assert make(function).explain(Y, PRIOR).startswith("compiled")
        expected = make(box.gain * matrix, torchkf.KalmanFilter, compiled=False)(Y, PRIOR)
        torch.testing.assert_close(make(function)(Y, PRIOR).mean, expected.mean)


def test_a_function_and_its_tensors_are_not_kept_alive():
    matrix = F.clone().requires_grad_()
    kf, seen = make(lambda x, matrix=matrix: x @ matrix.T), weakref.ref(matrix)
    expected = torch.autograd.grad(make(matrix, torchkf.KalmanFilter).log_likelihood(Y, PRIOR), matrix)
    assert kf.explain(Y, PRIOR).startswith("compiled")
    torch.testing.assert_close(torch.autograd.grad(kf.log_likelihood(Y, PRIOR), matrix), expected)
    del kf, matrix
    gc.collect()
    gc.collect()
    assert seen() is None


def test_explain_for_the_other_paths():
    linear = functools.partial(make, F, torchkf.KalmanFilter)
    assert linear().explain(Y, PRIOR).startswith("compiled: a linear kernel")
    assert "steps are plain" in linear().explain(Y, torchkf.Gaussian.diffuse(2, dtype=torch.float64))
    assert "32 over the whole batch" in linear().explain(Y[:5], PRIOR)
    assert "compiled=False" in linear(compiled=False).explain(Y, PRIOR)
    assert "svd form" in linear(form="svd").explain(Y, PRIOR)
    assert linear(parallel=True).explain(Y, PRIOR).startswith("parallel")
    assert "iterator" in linear().explain(iter(Y), PRIOR)


NO_MACHINE_CODE = """
import ctypes, torch, torchkf
if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):  # PR_SET_MDWE: this process may not make memory executable
    raise SystemExit(77)
kf, prior = torchkf.KalmanFilter(torchkf.StateSpaceModel(1.0, 1.0, 0.0, 1.0)), torchkf.Gaussian(torch.zeros(1), 1.0)
y = torch.ones(99, 1)
print(f"{kf(y, prior).mean[-1, 0]:.4f} {kf.update(prior, y[0]).mean[0]:.4f}", kf.explain(y, prior))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs prctl")
def test_a_machine_that_forbids_compiled_code_gets_the_plain_path():
    done = subprocess.run([sys.executable, "-c", NO_MACHINE_CODE], capture_output=True, text=True, check=False)
    if done.returncode == 77:
        pytest.skip("needs Linux 6.3")
    assert done.stdout.startswith("0.9900 0.5000 plain: this machine does not let"), done.stderr
