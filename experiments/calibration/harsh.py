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
    """Each case has the arguments of an `Observatory`, and its place in the list as its seed.

    With ``seeds``, as [first, beyond the last], the cases are drawn instead: each argument from its list in ``draws``,
    with a dictionary standing for several arguments.
    """

    casa: str = "python"
    only: list[str] = field(default_factory=list)
    cases: dict[str, dict] = field(default_factory=dict)
    seeds: list[int] = field(default_factory=list)
    draws: dict[str, list] = field(default_factory=dict)


def drawn(draws: dict[str, list], seed: int) -> Observatory:
    """A random observatory."""
    rng, options = np.random.default_rng([seed, 1]), {}
    for name, choices in draws.items():
        choice = choices[rng.integers(len(choices))]
        options |= choice if isinstance(choice, dict) else {name: choice}
    if options["faults"] == "flags" and (options["steps"] < 3 or options["channels"] < 15):
        options["faults"] = ""  # they would leave nothing
    return Observatory(seed=seed, **options)


def references(path: Path) -> str:
    """The three antennas with the most data."""
    with table(str(path), ack=False) as main, main.query("ANTENNA1 != ANTENNA2") as rows:
        usable = (~rows.getcol("FLAG")).sum((1, 2))
        counts = np.bincount(np.r_[rows.getcol("ANTENNA1"), rows.getcol("ANTENNA2")], np.r_[usable, usable])
    return ",".join(map(str, np.argsort(-counts, kind="stable")[:3]))


def by_casa(cases: dict[Path, Observatory], python: str) -> None:
    """Leave CASA's residuals in each folder that lacks them. One process does all, since it is slow to start."""
    jobs, targets = [], dict[Path, list[Path]]()
    for folder, observatory in cases.items():
        if not (folder / "casa.json").exists():
            faint, held = observatory.snr <= 0.7, folder / "held.ms"
            binned = (faint or observatory.steps == 1) and observatory.channels >= 8
            variants = ["small", *["small-faint"] * (faint and observatory.steps > 1), *["small-binned"] * binned]
            variants = variants if observatory.channels > 1 else ["small-undelayed"]
            targets[folder] = [fresh(folder / "raw.ms", f"{name}.ms") for name in variants]
            jobs += [word for path in targets[folder] for word in (held, references(held), path.stem, path)]
    if jobs:
        home = next(iter(cases)).parent
        environment = os.environ | offline(python, home)
        subprocess.run([python, CHAIN, *jobs], cwd=home, env=environment, capture_output=True, check=True)
    for folder, paths in targets.items():
        scores = {path.stem: score(folder / "raw.ms", path, withheld=True)[0] for path in paths if _corrected(path)}
        (folder / "casa.json").write_text(json.dumps(scores))


def _corrected(path: Path) -> bool:
    with table(str(path), ack=False) as main:
        return "CORRECTED_DATA" in main.colnames()


def main() -> None:
    config, results, rows = settings(Settings, __file__), results_folder(__file__).resolve(), []
    warnings.simplefilter("ignore", UserWarning)
    cases = {name: Observatory(seed=seed, **options) for seed, (name, options) in enumerate(config.cases.items())}
    if config.seeds:
        cases = {f"seed {seed}": drawn(config.draws, seed) for seed in range(*config.seeds)}
    folders = {name: results / re.sub(r"\W+", "_", name) for name in config.only or cases}
    for name, folder in folders.items():
        if not (raw := folder / "raw.ms").exists():
            folder.mkdir(exist_ok=True)
            cases[name].write(raw)
            withhold(fresh(raw, "held.ms"))
    by_casa({folder: cases[name] for name, folder in folders.items()}, config.casa)
    for name, folder in folders.items():
        raw = folder / "raw.ms"
        result, work = calibrate(folder / "held.ms", solve="auto", quiet=True), fresh(raw, "work.ms")
        apply(work, result.solutions, corrected_column="CORRECTED_DATA", quiet=True)
        ours = score(raw, work, withheld=True)[0]
        theirs = min(json.loads((folder / "casa.json").read_text()).values(), default=None)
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
