"""`--solve auto` beside CASA on simulated raw data with the faults of real telescopes: the residual on withheld data.

`casa` is as for `experiments.calibration.casa`. CASA's results are kept until their folder is removed.
"""

import json
import os
import re
import subprocess
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from casacore.tables import table

from experiments.calibration.casa import CHAIN, fresh, offline
from experiments.calibration.observatory import Observatory
from experiments.calibration.score import score, withhold
from experiments.common import markdown_table, results_folder, settings
from torchkf.radio import apply, calibrate


@dataclass
class Settings:
    """Each case has the arguments of an `Observatory`, and its place in the list as its seed."""

    casa: str = "python"
    only: list[str] = field(default_factory=list)
    cases: dict[str, dict] = field(default_factory=dict)


def references(path: Path) -> str:
    """The three antennas with the most data."""
    with table(str(path), ack=False) as main, main.query("ANTENNA1 != ANTENNA2") as rows:
        usable = (~rows.getcol("FLAG")).sum((1, 2))
        counts = np.bincount(np.r_[rows.getcol("ANTENNA1"), rows.getcol("ANTENNA2")], np.r_[usable, usable])
    return ",".join(map(str, np.argsort(-counts, kind="stable")[:3]))


def by_casa(folder: Path, observatory: Observatory, python: str) -> float | None:
    """Its best residual, or None if it gives no solution."""
    if not (kept := folder / "casa.json").exists():
        faint, raw = observatory.snr <= 0.5, folder / "raw.ms"
        variants = ["small", *["small-faint"] * faint, *["small-binned"] * (faint or observatory.steps == 1)]
        variants = variants if observatory.channels > 1 else ["small-undelayed"]
        jobs = [
            word
            for name in variants
            for word in ("held.ms", references(folder / "held.ms"), name, fresh(raw, f"{name}.ms"))
        ]
        environment = os.environ | offline(python, folder)
        failed = subprocess.run([python, CHAIN, *jobs], cwd=folder, env=environment, capture_output=True).returncode
        scores = {name: score(raw, folder / f"{name}.ms", withheld=True)[0] for name in variants if not failed}
        kept.write_text(json.dumps(scores))
    return min(json.loads(kept.read_text()).values(), default=None)


def main() -> None:
    config, rows = settings(Settings, __file__), []
    warnings.simplefilter("ignore", UserWarning)
    for seed, (name, options) in enumerate(config.cases.items()):
        if config.only and name not in config.only:
            continue
        folder, observatory = (
            results_folder(__file__).resolve() / re.sub(r"\W+", "_", name),
            Observatory(seed=seed, **options),
        )
        if not (raw := folder / "raw.ms").exists():
            folder.mkdir(exist_ok=True)
            observatory.write(raw)
            withhold(fresh(raw, "held.ms"))
        result, work = calibrate(folder / "held.ms", solve="auto", quiet=True), fresh(raw, "work.ms")
        apply(work, result.solutions, corrected_column="CORRECTED_DATA", quiet=True)
        ours, theirs = score(raw, work, withheld=True)[0], by_casa(folder, observatory, config.casa)
        cells = (
            ["no solution", f"{ours:.4g}", ""]
            if theirs is None
            else [f"{theirs:.4g}", f"{ours:.4g}", f"{ours / theirs:.3f}"]
        )
        rows.append(
            [name, *cells, ", ".join(result.summary["solved"]), "; ".join(result.summary["advice"]) or "locked"]
        )
    print(markdown_table(["case", "CASA", "torchkf", "ratio", "solved", "verdict"], rows))


if __name__ == "__main__":
    main()
