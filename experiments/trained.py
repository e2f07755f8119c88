"""Training runs that the learning experiments share."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import mean
from typing import Any

from torchkf.filters import Filter
from torchkf.learn import fit


def train(config: str, folder: Path, seed: int, overrides: Mapping[str, Any] | None = None) -> tuple[Filter, float]:
    """The filter of a preset, and its CPU seconds of training. A finished run is only loaded."""
    clock, start = folder / "cpu_seconds.txt", time.process_time()
    changes = {"seed": seed, "data.seed": seed, **(overrides or {})}
    trained = fit(config, output=folder, overrides=changes, resume=clock.exists(), overwrite=True, quiet=True)
    if not clock.exists():
        clock.write_text(f"{time.process_time() - start:.1f}\n")
    return trained.filter.requires_grad_(False), float(clock.read_text())


def over_seeds(values: Sequence[float], digits: int = 2) -> str:
    """The mean, and the range if there is one."""
    low, high = (f"{each:.{digits}f}" for each in (min(values), max(values)))
    return low if low == high else f"{mean(values):.{digits}f} ({low} to {high})"
