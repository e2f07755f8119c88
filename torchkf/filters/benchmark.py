"""Checks and times every path of the filters on the user's own machine."""

from __future__ import annotations

import os
import platform
from collections.abc import Iterator
from importlib.metadata import version

import torch

from torchkf._support.devices import resolve_device
from torchkf._support.errors import NumericalError
from torchkf._support.memory import check_memory
from torchkf.filters.compiled.problems import Problem, difference, seconds
from torchkf.filters.explain import paths_taken
from torchkf.models.checks import check_count

_PASSES = "filter", "smoother", "gradient"
CASES = {
    "linear": (*_PASSES, "steps"),
    "scan": _PASSES,
    "sqrt": _PASSES,
    "gated": ("filter", "steps"),
    "extended": (*_PASSES, "steps"),
    "unscented": _PASSES,
}


def benchmark(
    device: str = "cpu", states: int = 4, batch: int = 256, steps: int = 50, dtype: str = "float64"
) -> Iterator[str]:
    """The lines of a Markdown report. Each path is held to plain torch on the CPU, and timed beside it on the device.

    Raises:
        NumericalError: After the last line, if a path gave another answer.
    """
    sizes = check_count("states", states, 1), check_count("batch", batch, 1), check_count("steps", steps, 2)
    check_memory(400 * batch * steps * (states + 2) ** 2, "this benchmark", "use a smaller --batch or fewer --steps")
    where, cpu = resolve_device(device), torch.device("cpu")
    name = (
        torch.cuda.get_device_name(where) if where.type == "cuda" else f"{platform.machine()}, {os.cpu_count()} cores"
    )
    yield f"{', '.join(f'{each} {version(each)}' for each in ('torchkf', 'torch', 'llvmlite'))}, {platform.system()}"
    yield f"{where} ({name}), {torch.get_num_threads()} threads; {batch} x {steps} steps, {states} states, {dtype}"
    yield ""
    yield "| filter | task | path | ms | plain torch, ms | times as fast | difference | check |"
    yield "| --- " * 8 + "|"
    reasons: dict[str, None] = {}
    failed = []
    for kind, task in ((kind, task) for kind, tasks in CASES.items() for task in tasks):
        problem = Problem("linear" if kind == "scan" else kind, task, *sizes, getattr(torch, dtype))
        fast = problem.prepared(where, **({"parallel": True} if kind == "scan" else {}))
        plain, right = problem.prepared(where, compiled=False), problem.prepared(cpu, compiled=False)()
        with paths_taken() as paths:
            results = [fast()] + ([] if where == cpu else [plain()])
        error = max(difference([each.cpu() for each in result], right) for result in results)
        path, _, why = (paths or ["single steps"])[0].partition(": ")
        if path == "plain":
            reasons[why] = None
        if not error <= problem.tolerance:
            failed.append(f"{kind} {task}")
        ours, theirs = 1e3 * seconds(fast, where, 3), 1e3 * seconds(plain, where, 1)
        verdict = "ok" if error <= problem.tolerance else "FAILED"
        times = f"{ours:.2f} | {theirs:.1f} | {theirs / ours:.1f}"
        yield f"| {kind} | {task} | {path} | {times} | {error:.0e} | {verdict} |"
    yield from (f"\nA plain path was taken because {why}" for why in reasons)
    if failed:
        raise NumericalError(f"these differ from plain torch on the CPU: {', '.join(failed)}; please report the table")
