"""Settings, timing and tables for the experiments."""

import os
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from jsonargparse import ArgumentParser

ROOT = Path(__file__).resolve().parent.parent

T = TypeVar("T")


def _name(script: str) -> str:
    return f"{Path(script).parent.name}/{Path(script).stem}"


def settings(schema: type[T], script: str) -> T:
    """Fill a dataclass from ``configs/<group>/<script>.yaml``, then from ``--config FILE``, then from flags."""
    parser = ArgumentParser(default_config_files=[str(ROOT / "configs" / f"{_name(script)}.yaml")])
    parser.add_argument("--config", action="config")
    parser.add_class_arguments(schema)
    values = parser.instantiate(parser.parse_args())
    return schema(**{key: value for key, value in vars(values).items() if key != "config" and key[0] != "_"})


def data_folder(configured: str | None) -> Path:
    """The folder of reference data, from the configuration or from TORCHKF_TEST_DATA."""
    folder = configured or os.environ.get("TORCHKF_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        raise SystemExit("set TORCHKF_TEST_DATA, or the key 'data', to the folder of reference data")
    return Path(folder)


def results_folder(script: str) -> Path:
    """Make and return ``results/<group>/<script>``."""
    folder = Path("results") / _name(script)
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def time_call(call: Callable[[], object], repeats: int = 5) -> tuple[float, float]:
    """Seconds of the first call, which pays for any compiling, and the median of the next ``repeats``."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return seconds[0], statistics.median(seconds[1:])


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Format a table for the docs, with floats to three significant digits."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.3g}"
