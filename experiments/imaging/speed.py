"""Time and peak memory of ``torchkf image`` on 48-antenna sequences, each run as a process of its own."""

import json
import os
import sys
from dataclasses import dataclass

from experiments.common import data_folder, markdown_table, results_folder, settings


@dataclass
class Settings:
    """``runs`` are the time in a CS501 file's name, followed by further options of the command."""

    runs: list[str]
    data: str | None = None


def main() -> None:
    config, folder, rows = settings(Settings, __file__), results_folder(__file__), []
    for run in config.runs:
        stamp, *options = run.split()
        path = next((data_folder(config.data) / "lofar_cs501").glob(f"*_{stamp}_*"))
        command = [sys.executable, "-m", "torchkf", "image", str(path), "-o", str(folder), "--overwrite", "--quiet"]
        command += ["--station", "CS501", "--antenna-set", "LBA_OUTER", *options]
        process = os.posix_spawn(sys.executable, command, os.environ)
        _, status, usage = os.wait4(process, 0)
        if status:
            raise SystemExit(f"{run} failed")
        (facts,) = json.loads((folder / "summary.json").read_text())["stretches"]
        size = [facts["frequency_hz"] / 1e6, facts["background_pixels"], facts["background_states"]]
        seconds = [facts["seconds_per_step"], facts["cpu_seconds_per_step"], usage.ru_utime + usage.ru_stime]
        rows.append([run, *size, *seconds, usage.ru_maxrss * 1024 / 1e9])
    print(
        markdown_table(["run", "MHz", "pixels", "states", "s a step", "CPU s a step", "CPU s in all", "peak GB"], rows)
    )


if __name__ == "__main__":
    main()
