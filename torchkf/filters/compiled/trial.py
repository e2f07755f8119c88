"""Tries the CUDA kernels on a GPU before they are trusted there.

The trial runs in a child process, since a faulty kernel would leave this one's CUDA context unusable.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import warnings
from typing import NamedTuple

import torch

from torchkf.filters.compiled.eligibility import LARGEST_ON_A_DEVICE, Declined
from torchkf.filters.explain import paths_taken
from torchkf.kernels.codegen.cache import cached, identity
from torchkf.kernels.cuda import GpuError, driver, ptx
from torchkf.kernels.kalman.adjoint import filter_adjoint

COMMAND = [sys.executable, "-c", "from torchkf.filters.compiled.trial import main; main()"]
MOST_SECONDS = 600
CHECKS = (
    *(("linear", task, dtype) for task in ("smoother", "gradient") for dtype in (torch.float32, torch.float64)),
    ("sqrt", "smoother", torch.float64),
    ("extended", "smoother", torch.float32),
    ("extended", "gradient", torch.float64),
)
TIMED_SIZES = 4, LARGEST_ON_A_DEVICE


class Finding(NamedTuple):
    """What went wrong, if anything, and the most states for which a kernel beat the plain path."""

    fault: str | None
    largest: int = 0


_findings: dict[torch.device, Finding] = {}


def check_gpu(device: torch.device, size: int) -> None:
    """Raise `Declined` unless the kernels have passed on this kind of GPU, and gain time at this size."""
    if device not in _findings:
        if torch.cuda.is_current_stream_capturing():
            raise Declined("the kernels cannot be tried while a graph is captured: make the same call once before")
        try:
            finding = _finding(device)
        except GpuError as error:
            finding = Finding(str(error))
        _findings[device] = finding
        if finding.fault:
            distrust(device, finding.fault)
    fault, largest = _findings[device]
    if fault or size > largest:
        raise Declined(fault or f"on this GPU the kernels beat the plain path only up to {largest} states")


def distrust(device: torch.device, fault: str) -> None:
    """Keep to the plain path on this device from now on."""
    _findings[device] = Finding(fault)
    warnings.warn(f"the fused kernels are not used on {device}, so filters run slower: {fault}", RuntimeWarning, 2)


def _finding(device: torch.device) -> Finding:
    if torch.version.hip or torch.cuda.get_device_capability(device) < ptx.OLDEST:
        raise GpuError("they need an NVIDIA GPU of compute capability {}.{} or later".format(*ptx.OLDEST))
    key = f"trial {driver.description(device)} {torch.__version__} {len(ptx.libdevice())}"

    def attempt() -> bytes:
        """A child that gives no answer, perhaps for want of memory, is tried again by the next process."""
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        try:
            done = subprocess.run([*COMMAND, str(device)], capture_output=True, timeout=MOST_SECONDS, env=environment)
        except (OSError, subprocess.TimeoutExpired) as error:
            raise GpuError(f"their trial did not finish ({type(error).__name__})") from error
        if done.returncode or not done.stdout.strip():
            last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise GpuError(f"their trial ended with status {done.returncode}: {last}")
        return done.stdout.strip().rpartition(b"\n")[2]

    sources = identity(filter_adjoint)
    return Finding(*json.loads(cached(f"{key} {sources}", attempt) if sources else attempt()))


def _tried(device: torch.device) -> Finding:
    from torchkf.filters.compiled.problems import Problem, difference, seconds

    _findings[device], largest = Finding(None, LARGEST_ON_A_DEVICE), 0
    checks = [Problem(kind, task, 3, 45, 8, dtype) for kind, task, dtype in CHECKS]
    timed = [Problem("linear", "filter", size, 256, 32, torch.float64) for size in TIMED_SIZES]
    for problem in checks + timed:
        fused, plain = (problem.prepared(device, compiled=compiled) for compiled in (True, False))
        with paths_taken() as paths:
            error = difference(fused(), plain())
        if not paths[0].startswith("compiled"):
            return Finding(f"the {problem.kind} {problem.task} went {paths[0]}")
        if not error <= problem.tolerance:
            return Finding(f"the {problem.kind} {problem.task} differs from the plain one by {error:.1e}")
        if problem in timed and seconds(fused, device, 3) < seconds(plain, device, 2):
            largest = problem.states
    return Finding(None, largest)


def main() -> None:
    warnings.filterwarnings("error", "the fused kernels")
    print(json.dumps(_tried(torch.device(sys.argv[-1]))))
