"""Several processes on the loopback interface, started as torchrun would start them."""

import json
import os
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch

from tests.radio.solver.cases import Case
from torchkf._support.errors import InputError
from torchkf.radio import Clock, Scenario, calibrate, simulate
from torchkf.radio.io import read_h5parm
from torchkf.radio.solver.inputs import check_ranks_agree, describe
from torchkf.radio.solver.problem import CalibrationProblem
from torchkf.radio.solver.ranks import joined

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")


def launch(ranks, *arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        job = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1]), "WORLD_SIZE": str(ranks)}
    job |= {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "torchkf", "calibrate", *map(str, arguments), "--quiet"]
    return [
        subprocess.Popen(command, env=os.environ | job | {"RANK": str(n)}, stderr=subprocess.PIPE, text=True)
        for n in range(ranks)
    ]


def finish(processes):
    try:
        return [(process.communicate(timeout=300)[1], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_a_killed_job_resumes_to_the_one_process_result(tmp_path):
    faults = {"jumps": 1, "gaps": 1, "interference": 0.01}
    simulate(
        Scenario(stations=8, channels=12, steps=100, effects="clock,screen", **faults),
        output=tmp_path,
        files=3,
        quiet=True,
    )
    files, sky, saved = sorted(tmp_path.glob("*.ms")), tmp_path / "sky.skymodel", tmp_path / "state/tracker.npz"
    arguments = [
        *files,
        "--sky",
        sky,
        "--solve",
        "clock,screen",
        "-o",
        tmp_path / "out.h5",
        "--state",
        saved.parent,
        "--resume",
    ]

    first = launch(2, *arguments)
    deadline = time.monotonic() + 300
    while not saved.exists() and first[1].poll() is None and time.monotonic() < deadline:
        time.sleep(0.002)
    first[1].kill()
    message, status = finish(first)[0]
    assert status == 2
    assert message.splitlines()[-1].startswith("torchkf: error: rank 0: another process of this job has stopped")
    assert not (tmp_path / "out.h5").exists()

    assert [status for _, status in finish(launch(2, *arguments, "--summary", tmp_path / "run.json"))] == [0, 0]
    alone, summary = calibrate(files, sky, "clock,screen", quiet=True), json.loads((tmp_path / "run.json").read_text())
    assert (summary["ranks"], summary["locked"], summary["jumps"]) == (2, True, alone.summary["jumps"])
    for name, table in read_h5parm(tmp_path / "out.h5").tables.items():
        expected = alone.solutions[name]
        assert ((table.values - expected.values).abs() <= 0.01 * expected.sigmas)[expected.valid].all()
        assert torch.equal(table.weights.float(), expected.weights)


def test_ranks_with_different_skies_name_the_difference():
    case = Case(steps=1, stations=4, sources=2)
    moved = replace(case.sky, ra=case.sky.ra + torch.tensor([0, 7e-5]))
    problems = [CalibrationProblem(case.observation, sky, [Clock()]) for sky in (case.sky, moved)]
    barrier, shared = threading.Barrier(2, timeout=60), [None, None]

    def check(rank):
        def add(terms):
            shared[rank] = terms
            barrier.wait()
            total = sum(shared)
            barrier.wait()
            return total

        problems[rank].ranks.size, problems[rank].ranks.add = 2, add
        with pytest.raises(InputError, match="ranks differ in the sky model's right ascension"):
            check_ranks_agree(problems[rank], describe(problems[rank], {}))

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(check, range(2)))


def test_a_world_size_without_a_rank_is_explained(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.delenv("RANK", raising=False)
    with pytest.raises(InputError, match="WORLD_SIZE is set but RANK is not"), joined(torch.device("cpu")):
        pass
