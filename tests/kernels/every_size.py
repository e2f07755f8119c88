"""Every CUDA kernel at every size: it must assemble, equal the plain path behind the mock driver, and launch little.

    python -m tests.kernels.every_size --sizes 8,4 8,8 --kinds linear sqrt --bits 64

The whole sweep takes about an hour and a half, most of it in ptxas, so the tests run only the smallest sizes.
"""

import argparse
import itertools
import subprocess
import tempfile
from pathlib import Path

import pytest
import torch

import torchkf
from tests.kernels.mock_gpu import the_gpu
from tests.stand_in_device import queued
from torchkf.filters.compiled import trial
from torchkf.filters.compiled.problems import difference

TARGETS = "sm_75", "sm_80", "sm_90"
MOST_LAUNCHES = 10
PASSES = "filter", "smoother", "gradient", "smoother-gradient"
TASKS = {
    "linear": (*PASSES, "cross", "lag", "sample"),
    "joseph": PASSES[:2],
    "sqrt": PASSES,
    "extended": PASSES,
    "unscented": PASSES,
    "gated": PASSES,
}


def assemble(text, options="-O1"):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(text)
        for target in TARGETS:
            subprocess.run(["ptxas", *options.split(), "-arch", target, "kernel.ptx"], cwd=folder, check=True)


def prepared(kind, task, n, m, dtype, seed=0, **options):
    """The call, and its data. It has 5 sequences of 7 steps, with gaps."""
    draw = torch.Generator().manual_seed(0)
    F, H, Q, R = (
        torch.randn(shape, generator=draw, dtype=dtype) / n**0.5 for shape in [(n, n), (m, n), (n, n), (m, m)]
    )
    F, Q, R = 0.8 * F, Q @ Q.T + 0.2 * torch.eye(n), R @ R.T + 0.5 * torch.eye(m)
    y = torch.randn(5, 7, m, generator=draw.manual_seed(seed), dtype=dtype)
    y[seed::3, 1::4, 0] = torch.nan
    trained = [x.requires_grad_("gradient" in task) for x in (F, H, Q, R)]
    model, prior = torchkf.StateSpaceModel(F, H, Q, R), torchkf.Gaussian(y.new_zeros(n), torch.eye(n, dtype=dtype))
    if kind in ("extended", "unscented"):
        make = torchkf.ExtendedKalmanFilter if kind == "extended" else torchkf.UnscentedKalmanFilter
        kf = make(model.replace(transition=lambda x: x @ F.mT + 0.1 * x.tanh()), **options)
    else:
        form, rule = kind if kind in ("joseph", "sqrt") else None, torchkf.Gate(2.0) if kind == "gated" else None
        kf = torchkf.KalmanFilter(model, form, robust=rule, **options)
    each, entries = y.new_ones(5), y.new_ones(5, 7, n)

    def call(turning=lambda: None):
        if task == "gradient":
            total = kf.log_likelihood(y, prior)
            turning()
            return [*torch.autograd.grad(total, trained, each)]
        if task == "smoother-gradient":
            out = kf.smooth(y, prior)
            turning()
            spread = out.states.spread.values  # whose sum of squares does not depend on a factor's signs
            return [*torch.autograd.grad([out.mean, spread], trained, [entries, spread.detach()])]
        if task == "sample":
            return [kf.sample(y, prior, 2, generator=draw.manual_seed(0))]
        wanted = {"cross": {"cross_cov": True}, "lag": {"lag": 2}}.get(task, {})
        out = kf(y, prior) if task == "filter" else kf.smooth(y, prior, **wanted)
        return [out.mean, out.states.spread.values, out.log_likelihood, *[out.cross_cov] * (task == "cross")]

    return call, y


def comparable(results, kind, task):
    """Factors as covariances."""
    squared = kind == "sqrt" and "gradient" not in task
    return [results[0], results[1] @ results[1].mT, *results[2:]] if squared else results


def check(kind, task, n, m, dtype):
    """The kernels that ran, all launches forwards and then backwards, and the difference from the plain path."""
    gpu, (call, _) = the_gpu(), prepared(kind, task, n, m, dtype)
    # Samples of the plain path use other draws, so they are held to the CPU's kernel.
    expected = prepared(kind, task, n, m, dtype, compiled=task == "sample")[0]()
    with pytest.MonkeyPatch.context() as patch:
        gpu.install(patch)
        patch.setattr(trial, "_findings", {torch.device("cpu"): trial.Finding(None, 8)})
        patch.setattr("torchkf.filters.compiled.derivatives._from_twin", None)
        with queued():  # the first call makes the constants that later ones use
            call()
        before, counts = gpu.launches, [0]

        def count():
            counts.append(gpu.launches - before + queue.waits.count("cpu") + len(queue.work))

        with queued() as queue:
            ours = call(count)
            count()
    error = difference(comparable(ours, kind, task), comparable(expected, kind, task))
    return gpu.launches - before, [b - a for a, b in itertools.pairwise(counts)], error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", default=[*(f"{n},{(n + 1) // 2}" for n in range(1, 9)), "8,8"])
    parser.add_argument("--kinds", nargs="+", default=list(TASKS))
    parser.add_argument("--tasks", nargs="+", default=TASKS["linear"])
    parser.add_argument("--bits", nargs="+", default=["64", "32"])
    parser.add_argument(
        "--ptxas", default="-O1", help="its options, such as -Ofc=mid, which is quicker on small kernels"
    )
    chosen, failed = parser.parse_args(), False
    for size, bits, kind in itertools.product(chosen.sizes, chosen.bits, chosen.kinds):
        for task in (task for task in TASKS[kind] if task in chosen.tasks):
            loaded = len(the_gpu().modules)
            kernels, launches, error = check(kind, task, *map(int, size.split(",")), getattr(torch, f"float{bits}"))
            for text in the_gpu().modules[loaded:]:
                assemble(text, chosen.ptxas)
            good = kernels and max(launches) <= MOST_LAUNCHES and error < (1e-11 if bits == "64" else 1e-3)
            failed |= not good
            figures = f"{kernels} kernels, {launches} launches, difference {error:.0e}"
            print(f"{size} float{bits} {kind} {task}: {figures}{'' if good else ': FAILED'}", flush=True)
    raise SystemExit(failed)


if __name__ == "__main__":
    main()
