"""The same calibration alone and under torchrun on this machine: the difference, and the traffic."""

import json
import sys
from dataclasses import dataclass

from experiments.calibration.runs import calibrate_arguments, simulated, timed
from experiments.common import markdown_table, results_folder, settings
from torchkf.radio import Scenario
from torchkf.radio.io import read_h5parm
from torchkf.radio.solver.evidence.sums import Tally


@dataclass
class Settings:
    """The band is split over ``files`` Measurement Sets."""

    steps: int
    files: int
    ranks: list[int]
    port: int


def tracking_bytes(stations: int) -> int:
    """One all-reduce while tracking clock and TEC: a triangle of the Gram matrix, and the table of stations."""
    size = 3 * stations + 2
    return 8 * (size * (size + 1) // 2 + stations * len(Tally))


def main() -> None:
    options, folder, rows = settings(Settings, __file__), results_folder(__file__), []
    files = simulated(folder, Scenario(effects="clock,tec", steps=options.steps, jumps=1), options.files)
    arguments = calibrate_arguments(files, "clock,tec")
    timed([sys.executable, *arguments], 1)
    alone = read_h5parm(folder / "ours.h5")
    for ranks in options.ranks:
        launcher = [
            "-m",
            "torch.distributed.run",
            f"--nproc-per-node={ranks}",
            "--master-addr=127.0.0.1",
            f"--master-port={options.port}",
        ]
        timed([sys.executable, *launcher, *arguments], 1, GLOO_SOCKET_IFNAME="lo")
        shared, summary = read_h5parm(folder / "ours.h5"), json.loads((folder / "ours.json").read_text())
        clock, tec = ((shared[name].values - alone[name].values).abs() for name in ("clock", "tec"))
        worst = float((clock / alone["clock"].sigmas).nan_to_num(0.0).max())
        traffic = [summary["all_reduces"] / options.steps, summary["bytes_reduced"] / options.steps / 1e3]
        rows.append([ranks, float(clock.max()), float(tec.max()), worst, *traffic])
    header = [
        "ranks",
        "largest clock difference, s",
        "largest TEC difference, TECU",
        "in sigmas",
        "all-reduces a step",
        "kB a step",
    ]
    print(markdown_table(header, rows), "\n\nModel, not measured:")
    sizes = ((55, 30), (55, 244), (512, 244))
    model = [[a, bands, tracking_bytes(a) / 1e6, a * (a - 1) / 2 * bands * 4 * 12 / 1e6] for a, bands in sizes]
    print(markdown_table(["stations", "sub-bands", "MB an all-reduce", "MB of data and weights a step"], model))


if __name__ == "__main__":
    main()
