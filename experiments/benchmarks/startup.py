"""What a new process pays: the command's help, the import, and a first filter call with and without cached code."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass

from experiments.common import markdown_table, results_folder, settings

HELP = """
import contextlib, io, runpy, sys, time
sys.argv = ["torchkf", "--help"]
with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
    runpy.run_module("torchkf", run_name="__main__")
assert "torch" not in sys.modules
print([time.process_time()])
"""
LIBRARY = """
import sys, time
marks = [time.process_time()]
import torch
marks.append(time.process_time())
from torchkf import Gaussian, KalmanFilter, StateSpaceModel
marks.append(time.process_time())
assert not {"llvmlite", "numba"} & set(sys.modules)
for n in 4, 7:
    KalmanFilter(StateSpaceModel(0.9, 1.0, 0.1, 0.5))(torch.ones(100, n), Gaussian(torch.zeros(n), torch.eye(n)))
    marks.append(time.process_time())
print([after - before for before, after in zip(marks, marks[1:])])
"""


@dataclass
class Settings:
    """
    Args:
        repeats: processes of each kind.
    """

    repeats: int = 3


def seconds(program: str, cache: str) -> list[float]:
    environment = os.environ | {"TORCHKF_CACHE_DIR": cache, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output([sys.executable, "-c", program], env=environment))


def one_round() -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = seconds(LIBRARY, cache), seconds(LIBRARY, cache)
        return [*seconds(HELP, cache), warm[0], warm[1], cold[2], warm[2], warm[3]]


def main() -> None:
    rounds = [one_round() for _ in range(settings(Settings, __file__).repeats)]
    medians = [statistics.median(column) for column in zip(*rounds, strict=True)]
    labels = [
        "`torchkf --help`, which does not import torch",
        "`import torch`",
        f"then importing the filters ({medians[2] / medians[1]:.0%} more)",
        "the first filter call on a machine, which compiles",
        "the first in a later process",
        "the next, with another number of states",
    ]
    table = markdown_table(["", "processor seconds"], zip(labels, medians, strict=True))
    (results_folder(__file__) / "table.md").write_text(table)
    print(table)


if __name__ == "__main__":
    main()
