"""Times the filters beside dynamax, torch-kf, simdkalman and statsmodels, after checking that all agree.

Needs the ``peers`` extra. On a GPU: ``--device cuda``, with a CUDA build of jax.
"""

import json
import os
import statistics
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from experiments.common import markdown_table, results_folder, settings

TOLERANCES = {"float64": 1e-6, "float32": 1e-2}
"""dynamax adds 1e-9 to every matrix that it inverts, and a float32 gradient summed over a batch keeps few digits."""


@dataclass
class Settings:
    """
    Args:
        rows: the linear problems.
        lorenz: batch and steps of the non-linear problem, or nothing to leave it out.
        dtypes: float64, float32 or both.
        tasks: any of filter, smoother and gradient.
        peers: those to run.
        threads: for every library.
        device: cpu or cuda.
        plain: also time our plain torch path on the CPU, which is slow on long sequences.
        budget: seconds of repeats for each entry.
        within: if given, run only the peers that were within this factor of the fastest in the last run on one thread.
    """

    rows: list[dict[str, Any]] = field(default_factory=list)
    lorenz: list[int] = field(default_factory=list)
    dtypes: list[str] = field(default_factory=lambda: ["float64", "float32"])
    tasks: list[str] = field(default_factory=lambda: ["filter", "smoother", "gradient"])
    peers: list[str] = field(default_factory=lambda: ["dynamax", "torch-kf", "simdkalman", "statsmodels"])
    threads: int = 1
    device: str = "cpu"
    plain: bool = False
    budget: float = 0.3
    within: float | None = None


def limit_threads(threads: int) -> None:
    """Before any library starts its pool. XLA sizes its own by NPROC."""
    for name in "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS":
        os.environ[name] = str(threads)
    # With only two threads in its pool, XLA can deadlock in dynamax's gradient.
    os.environ.setdefault("NPROC", str(1 if threads == 1 else 4 * threads))


def results_file(chosen: Settings, dtype: str, task: str, threads: int) -> Path:
    return results_folder(__file__) / f"{task}_{dtype}_{chosen.device}_{threads}.json"


def contenders(chosen: Settings, dtype: str, task: str, problem: str) -> list[str]:
    if chosen.within is None:
        return chosen.peers
    records = json.loads(results_file(chosen, dtype, task, 1).read_text())
    timings = next(record["timings"] for record in records if record["problem"] == problem)
    seconds = {name: timings[name]["seconds"] for name in chosen.peers if name in timings}
    return [name for name in seconds if seconds[name] <= chosen.within * min(seconds.values())]


def contests(chosen: Settings, dtype: str, task: str) -> Iterator[tuple[str, bool, float, dict[str, Any]]]:
    """Each problem's label, whether it is linear, its budget, and its entries, ours first."""
    from experiments.benchmarks import linear_entries as linear
    from experiments.benchmarks import lorenz_entries as lorenz
    from experiments.benchmarks.problems import Row, linear_problem

    device, ours = chosen.device, {"torchkf": {}} | ({"plain": {"compiled": False}} if chosen.plain else {})
    for row in (Row(**row) for row in chosen.rows):
        problem = linear_problem(row, dtype)
        ways = ours | ({"scan": {"parallel": True}} if device != "cpu" else {})
        entries = {name: linear.torchkf_entry(problem, task, device, **options) for name, options in ways.items()}
        names = [name for name in contenders(chosen, dtype, task, str(row)) if name not in row.without]
        peers = {name: linear.PEERS[name](problem, task, device) for name in names}
        entries |= {name: entry for name, entry in peers.items() if entry is not None}
        yield str(row), True, chosen.budget * row.repeats, entries
    for kind in ("extended", "unscented") if chosen.lorenz else ():
        problem = lorenz.lorenz_problem(Row(*chosen.lorenz, 3, 2), dtype)
        entries = {name: lorenz.torchkf_entry(problem, kind, task, device, **options) for name, options in ours.items()}
        label = f"Lorenz {chosen.lorenz[0]}, {chosen.lorenz[1]}; {kind}"
        yield label, False, chosen.budget, entries | {"dynamax": lorenz.dynamax_entry(problem, kind, task, device)}


def measure(chosen: Settings, dtype: str, task: str) -> Iterator[dict[str, Any]]:
    from experiments.benchmarks.problems import race

    # On one thread the processor time is the wall time of an idle machine, whatever else this one is doing.
    clock = time.process_time if chosen.threads == 1 and chosen.device == "cpu" else time.perf_counter
    for label, linear, budget, entries in contests(chosen, dtype, task):
        timings = race(entries, TOLERANCES[dtype], budget, clock)
        ours = min(timings[name].seconds for name in ("torchkf", "scan") if name in timings)
        peer = min(timing.seconds for name, timing in timings.items() if name not in ("torchkf", "scan", "plain"))
        record = {"problem": label, "linear": linear, "dtype": dtype, "task": task, "ratio": peer / ours}
        yield record | {"timings": {name: timing._asdict() for name, timing in timings.items()}}


def report(records: list[dict[str, Any]]) -> str:
    names = list(dict.fromkeys(name for record in records for name in record["timings"]))

    def line(record: dict[str, Any]) -> list[Any]:
        timings = record["timings"]
        times = [1e3 * timings[name]["seconds"] if name in timings else "-" for name in names]
        first = " / ".join(f"{timings[name]['first']:.1f}" for name in ("torchkf", "dynamax") if name in timings)
        return [record["problem"], *times, record["ratio"], first]

    table = markdown_table(["problem", *names, "ratio", "first call, s"], map(line, records))
    ratios = [record["ratio"] for record in records if record["linear"]]
    summary = (
        f"Linear rows: least {min(ratios):.1f}, geometric mean {statistics.geometric_mean(ratios):.1f}"
        if ratios
        else ""
    )
    return f"{records[0]['task']}, {records[0]['dtype']}, ms\n\n{table}\n\n{summary}\n"


def main() -> None:
    chosen = settings(Settings, __file__)
    limit_threads(chosen.threads)
    with tempfile.TemporaryDirectory() as os.environ["TORCHKF_CACHE_DIR"]:  # so that first calls show the compile time
        for dtype in chosen.dtypes:
            for task in chosen.tasks:
                records = list(measure(chosen, dtype, task))
                results_file(chosen, dtype, task, chosen.threads).write_text(json.dumps(records, indent=1))
                print(report(records), flush=True)


if __name__ == "__main__":
    main()
