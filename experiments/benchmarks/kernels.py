"""The compiled kernels beside our own plain torch path, on one sequence, over the sizes that the kernels take."""

import time
from dataclasses import dataclass, field
from typing import Any

import torch

from experiments.benchmarks.linear_entries import torchkf_entry
from experiments.benchmarks.problems import Row, linear_problem, race
from experiments.common import markdown_table, results_folder, settings


@dataclass
class Settings:
    """
    Args:
        cases: each has a form, states and observations.
        steps: of the sequence. It is short, so these are the kernels that serve any size.
        long_steps: of a float32 run in the square-root form, which only the kernel takes.
    """

    cases: list[dict[str, Any]] = field(default_factory=list)
    steps: int = 100
    long_steps: int = 1_000_000


def compare(form: str, states: int, observations: int, steps: int) -> list[Any]:
    problem, cells = linear_problem(Row(1, steps, states, observations), "float64"), []
    for task in ["filter", "smoother"] + ["gradient"] * (form == "standard"):
        entries = {str(on): torchkf_entry(problem, task, "cpu", form=form, compiled=on) for on in (True, False)}
        kernel, plain = (
            1e6 * timing.seconds / steps for timing in race(entries, 1e-9, 0.1, time.process_time).values()
        )
        cells.append(f"{kernel:.0f} / {plain:.0f}")
    return [form, f"{states}, {observations}", *cells, "-"][:5]


def long_run(steps: int) -> float:
    problem = linear_problem(Row(1, 1000, 4, 2), "float32")
    entry = torchkf_entry(problem._replace(y=problem.y.repeat(steps // 1000, 1)), "filter", "cpu", form="sqrt")
    return race({"kernel": entry}, 0.0, 0.5, time.process_time)["kernel"].seconds


def main() -> None:
    chosen = settings(Settings, __file__)
    torch.set_num_threads(1)
    rows = [compare(**case, steps=chosen.steps) for case in chosen.cases]
    table = markdown_table(["form", "states, observations", "filter", "smoother", "gradient"], rows)
    long = f"{chosen.long_steps} steps: {long_run(chosen.long_steps):.2f} s"
    text = f"Microseconds a step, kernel / plain\n\n{table}\n\n{long}"
    (results_folder(__file__) / "table.md").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
