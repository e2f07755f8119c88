"""`--solve auto` beside CASA's chain of tasks on observed raw data: the residual, on withheld data too, and the time.

`casa` is the Python of an environment that has casatasks, casadata and six. It is kept offline.
"""

import json
import shutil
import statistics
import subprocess
import sys
import tarfile
from contextlib import chdir
from dataclasses import dataclass, field
from pathlib import Path

from casacore.tables import table

from experiments.calibration.runs import Cost, timed
from experiments.calibration.score import score, withhold
from experiments.common import ROOT, data_folder, markdown_table, results_folder, settings
from torchkf.radio import apply

CHAIN = ROOT / "experiments" / "calibration" / "casa_chain.py"


@dataclass
class Settings:
    """Each set has an ``archive``, CASA's ``reference`` antenna and ``variants``, and perhaps a ``scan`` to cut out."""

    casa: str = "python"
    data: str | None = None
    repeats: int = 3
    only: list[str] = field(default_factory=list)
    sets: dict[str, dict] = field(default_factory=dict)


def unpacked(archive: Path, scan: int | None, folder: Path) -> Path:
    """The archive's Measurement Set, or one scan of it, as ``raw.ms``."""
    shutil.rmtree(folder, ignore_errors=True)
    with tarfile.open(archive) as packed:
        packed.extractall(folder / "whole", filter="data")
    whole = next(path.parent for path in sorted((folder / "whole").glob("*/table.dat")))
    with table(str(whole), ack=False) as rows:
        (rows if scan is None else rows.query(f"SCAN_NUMBER == {scan}")).copy(str(folder / "raw.ms"), deep=True).close()
    return folder / "raw.ms"


def offline(python: str, folder: Path) -> dict[str, str]:
    """The environment in which CASA takes its tables from casadata, and asks the network for nothing."""
    ask = "import casadata, os; print(os.path.join(os.path.dirname(casadata.__file__), '__data__'))"
    tables = subprocess.run([python, "-c", ask], capture_output=True, text=True, check=True).stdout.strip()
    switches = ("measures_auto_update", "data_auto_update", "telemetry_enabled", "crashreporter_enabled")
    config = folder / "casasiteconfig.py"
    config.write_text("".join(f"{name} = False\n" for name in switches) + f"measurespath = {tables!r}\n")
    return {"CASASITECONFIG": str(config), "HOME": str(folder)}


def fresh(raw: Path, name: str) -> Path:
    """A copy beside it."""
    shutil.rmtree(raw.with_name(name), ignore_errors=True)
    return Path(shutil.copytree(raw, raw.with_name(name)))


def compare(raw: Path, options: dict, config: Settings, environment: dict[str, str]) -> list[object]:
    """A row of the table. CASA gets its best variant for each residual. Its first is timed, in turn with ours."""

    def casa(data: Path, variant: str, *target: Path) -> Cost:
        return timed([config.casa, CHAIN, data, options["reference"], variant, *target], 1, **environment)

    def ours(data: Path, *more: str) -> Cost:
        command = ["-m", "torchkf", "calibrate", data, "--solve", "auto", "-o", "s.h5", "--overwrite", "--quiet"]
        return timed([sys.executable, *command, *more], 1, PYTHONPATH=str(ROOT))

    # The runs on withheld data come first, and so fill both programs' caches.
    (first, *others), held, work = options["variants"], [], raw.with_name("work.ms")
    for variant in options["variants"]:
        withhold(fresh(raw, "held.ms"))
        casa(raw.with_name("held.ms"), variant, fresh(raw, work.name))
        held.append(score(raw, work, withheld=True)[0])
    ours(raw.with_name("held.ms"))
    apply(fresh(raw, work.name), "s.h5", corrected_column="CORRECTED_DATA", overwrite=True, quiet=True)
    our_held, costs = score(raw, work, withheld=True)[0], []
    outputs = "--corrected-column", "CORRECTED_DATA", "--summary", "s.json"
    for _ in range(config.repeats):
        costs.append((casa(fresh(raw, f"{first}.ms"), first), ours(fresh(raw, work.name), *outputs)))
    for variant in others:
        casa(fresh(raw, f"{variant}.ms"), variant)
    whole = [score(raw, raw.with_name(f"{variant}.ms"))[0] for variant in options["variants"]]
    summary = json.loads(Path("s.json").read_text())
    residuals = [f"{value:.4g}" for value in (min(whole), score(raw, work)[0], min(held), our_held)]
    times = []
    for kind in ("cpu", "wall"):
        pair = [statistics.median(getattr(cost, kind) for cost in each) for each in zip(*costs, strict=True)]
        times.append(f"{pair[0]:.1f}, {pair[1]:.1f} ({pair[1] / pair[0]:.2f})")
    verdict = "locked" if summary["locked"] else "; ".join(summary["advice"])
    return [*residuals, f"{our_held / min(held):.3f}", *times, ", ".join(summary["solved"]), verdict]


def main() -> None:
    config = settings(Settings, __file__)
    data, folder, rows = data_folder(config.data).resolve(), results_folder(__file__).resolve(), []
    environment = offline(config.casa, folder)
    for number, (name, options) in enumerate(config.sets.items()):
        if not config.only or name in config.only:
            raw = unpacked(data / options["archive"], options.get("scan"), folder / str(number))
            with chdir(raw.parent):
                rows.append([name, *compare(raw, options, config, environment)])
            print(rows[-1], file=sys.stderr)
    header = ["set", "CASA", "torchkf", "CASA, withheld", "torchkf, withheld", "ratio", "CPU s", "wall s"]
    print(markdown_table([*header, "solved", "verdict"], rows))


if __name__ == "__main__":
    main()
