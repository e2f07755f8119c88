"""Time and memory of ``torchkf calibrate``, from Measurement Set to H5parm, start-up included."""

import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from experiments.calibration.runs import Cost, calibrate_arguments, clock_error, simulated, timed
from experiments.common import markdown_table, results_folder, settings
from torchkf.radio import Scenario


@dataclass
class Settings:
    """A case holds fields of `Scenario`, whose defaults are the paper's size, and may name a ``filter``."""

    threads: int
    runs: int
    cases: dict[str, dict[str, Any]]
    only: list[str] | None = None


def run(arguments: list[object], folder: Path, threads: int) -> tuple[Cost, float]:
    """The cost of the process, and its seconds after start-up."""
    cost = timed([sys.executable, *arguments], threads)
    summary = json.loads((folder / "ours.json").read_text())
    if not summary["locked"]:
        raise RuntimeError(f"the run in {folder} did not lock")
    return cost, summary["seconds"]


def main() -> None:
    options, rows = settings(Settings, __file__), []
    for name in options.only or options.cases:
        fields = dict(options.cases[name])
        kind = fields.pop("filter", "extended")
        scenario = Scenario(**fields).completed()
        folder = results_folder(__file__) / "_".join(f"{value}" for value in fields.values())
        files = simulated(folder, scenario)
        arguments = calibrate_arguments(files, ",".join(scenario.effect_names), "--filter", kind)
        runs = sorted(run(arguments, folder, options.threads) for _ in range(options.runs))
        cost, seconds = runs[len(runs) // 2]
        observed = scenario.steps * (scenario.interval or 0)
        step = 1e3 * seconds / scenario.steps
        rows.append(
            [
                name,
                scenario.steps,
                cost.wall,
                f"{runs[0][0].wall:.1f} to {runs[-1][0].wall:.1f}",
                cost.cpu,
                step,
                observed / cost.wall,
                cost.memory / 1e9,
                1e12 * clock_error(folder),
            ]
        )
    header = [
        "case",
        "steps",
        "median seconds",
        "range",
        "CPU seconds",
        "ms a step after start-up",
        "real-time factor",
        "peak GB",
        "clock error, ps",
    ]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
