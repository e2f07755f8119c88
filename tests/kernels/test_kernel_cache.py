"""Compiling once, and running in any process."""

import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tests.kernels.reference import kernel, problem
from torchkf import kernels
from torchkf.kernels.codegen import kernel as kernel_module
from torchkf.kernels.codegen.cache import cached, identity
from torchkf.kernels.kalman import plan
from torchkf.kernels.kalman.adjoint import filter_adjoint
from torchkf.kernels.kalman.forward import LinearFilter


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHKF_CACHE_DIR", str(tmp_path / "chosen"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    return tmp_path / "chosen" / "kernels"


def test_a_key_is_built_once(folder):
    assert [cached("a", lambda: b"first"), cached("a", None), cached("b", lambda: b"other")] == [
        b"first",
        b"first",
        b"other",
    ]
    assert len(list(folder.iterdir())) == 2


def test_a_damaged_file_is_built_again(folder):
    cached("a", lambda: b"first")
    (file,) = folder.iterdir()
    file.write_bytes(file.read_bytes()[:-1])
    assert [cached("a", lambda: b"second"), cached("a", None)] == [b"second", b"second"]


def test_a_folder_that_others_can_write_to_is_not_read(folder):
    cached("a", lambda: b"planted")
    folder.chmod(0o777)
    assert [cached("a", lambda: b"ours"), cached("a", None)] == [b"ours", b"ours"]


def test_no_folder_can_be_made(folder, tmp_path):
    for name in "chosen", "home", f"torchkf-kernels-{os.getuid()}":
        (tmp_path / name).write_text("a file in the way")
    assert [cached("a", lambda: b"first"), cached("a", lambda: b"second")] == [b"first", b"second"]


def test_a_stored_kernel_is_loaded_without_writing_its_code_again(folder, monkeypatch):
    monkeypatch.setattr(kernels, "IMPORTED_AT", math.inf)
    tensors = problem(3, 2, 40)
    kernel_module.compiled.cache_clear()
    expected = kernel(tensors)
    kernel_module.compiled.cache_clear()
    monkeypatch.setattr(kernel_module.Variant, "space", None)
    torch.testing.assert_close(kernel(tensors), expected, atol=0, rtol=0)


def test_only_what_its_source_fixes_is_known_by_its_source(monkeypatch):
    monkeypatch.setattr(kernels, "IMPORTED_AT", math.inf)
    known = [filter_adjoint, LinearFilter(False, False), LinearFilter(False, True)]
    assert len({identity(recursion) for recursion in known} - {None}) == 3
    for unknown in problem, lambda space: None, LinearFilter(object(), True):
        assert identity(unknown) is None
    monkeypatch.setattr(kernels, "IMPORTED_AT", 0)  # every file has changed since
    assert identity(filter_adjoint) is None


def test_calls_from_several_threads(monkeypatch):
    monkeypatch.setattr(plan, "WORK_FOR_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    problems = [problem(5, 3, 200, (9,), gaps=0.1, seed=seed) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(kernel, problems))
    torch.testing.assert_close(results, [kernel(each) for each in problems], atol=0, rtol=0)


PROCESS = """
import os, sys, torch, torchkf
assert not {"llvmlite", "numba"} & set(sys.modules)
from torchkf.kernels.codegen import kernel, machine
from torchkf.kernels.kalman import plan

plan.WORK_FOR_A_THREAD, torch.get_num_threads = 1, lambda: 2
kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(0.9, 1.0, 0.1, 0.5))
run = lambda: kf(torch.ones(50, 9, 1), torchkf.Gaussian(torch.zeros(1), torch.eye(1))).mean
expected = run()
kernel.compiled.cache_clear()
machine.compile_ir = None
if os.fork() == 0:
    os._exit(not run().equal(expected))
assert os.wait()[1] == 0
"""


@pytest.mark.slow
def test_llvm_is_imported_late_and_a_forked_child_runs_from_the_disk_cache(folder):
    subprocess.run([sys.executable, "-c", PROCESS], check=True, timeout=300)
    assert len(list(folder.iterdir())) == 1
