"""Where each time step's rows lie, found by one pass over a Measurement Set's scalar columns."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchkf._support.errors import InputError
from torchkf.visibilities.measurement_set.tables import Rows, Table

_BLOCK_ROWS = 1 << 20
# Time stamps closer than this share of the integration time belong to one step.
_SAME_STEP = 0.25

RUN = np.dtype([("first", "i8"), ("count", "i4"), ("field", "i4"), ("description", "i4"), ("time", "f8")])


@dataclass(frozen=True, eq=False)
class RowScan:
    """Runs of consecutive rows of one time, field and window; a sorted file has one a step and window.

    ``pairs[field]`` holds ANTENNA1 * stations + ANTENNA2 of every pair that occurs. ``cycle`` (2, row) holds the
    antennas of the first run if all rows repeat them, as they mostly do; those columns need then not be read again.
    """

    runs: np.ndarray
    pairs: dict[int, np.ndarray]
    cycle: np.ndarray | None


def scan_rows(path: Path, table: Table, stations: int) -> RowScan:
    """Index a main table, a block of rows at a time."""
    if table.nrows() == 0:
        raise InputError(f"{path}: the Measurement Set has no rows")
    runs = []
    pairs: dict[int, np.ndarray] = {}
    for first in range(0, table.nrows(), _BLOCK_ROWS):
        rows = Rows(table, np.arange(first, min(first + _BLOCK_ROWS, table.nrows())))
        time = rows.get("TIME", np.float64)
        field, description, one, two = (
            rows.get(name, np.int32) for name in ("FIELD_ID", "DATA_DESC_ID", "ANTENNA1", "ANTENNA2")
        )
        if min(one.min(), two.min()) < 0 or max(one.max(), two.max()) >= stations:
            raise InputError(f"{path}: rows name antennas that are not among the {stations} of the ANTENNA table")
        changes = (time[1:] != time[:-1]) | (field[1:] != field[:-1]) | (description[1:] != description[:-1])
        starts = np.append(0, np.flatnonzero(changes) + 1)
        if not np.isfinite(time[starts]).all():
            raise InputError(f"{path}: row {first + np.argmin(np.isfinite(time))} has no finite TIME")
        block = np.empty(len(starts), RUN)
        block["first"], block["count"] = first + starts, np.diff(starts, append=rows.count)
        block["field"], block["description"], block["time"] = field[starts], description[starts], time[starts]
        runs.append(block)
        pair = one * stations + two
        if first == 0:
            cycle: np.ndarray | None = pair[: block["count"][0]].copy()
        if cycle is not None and not np.array_equal(pair, np.resize(np.roll(cycle, -first), len(pair))):
            cycle = None
        for number in np.unique(block["field"]).tolist():
            seen = np.zeros(stations**2, bool)
            seen[pair[field == number]] = seen[pairs.get(number, [])] = True
            pairs[number] = np.flatnonzero(seen)
    antennas = None if cycle is None else np.stack(np.divmod(cycle, stations))
    return RowScan(np.concatenate(runs), dict(sorted(pairs.items())), antennas)


def integration_time(table: Table, runs: np.ndarray) -> float:
    """The shortest positive INTERVAL in a sample of the runs, or 0 if there is none."""
    sample = runs["first"][:: len(runs) // 64 + 1]
    intervals = np.array([table.getcell("INTERVAL", int(row)) for row in sample])
    usable = intervals[np.isfinite(intervals) & (intervals > 0)]
    return float(usable.min()) if len(usable) else 0.0


def group_times(stamps: np.ndarray, interval: float) -> tuple[np.ndarray, np.ndarray]:
    """The first stamp and the mid-point of each step, from ascending distinct time stamps."""
    tolerance = max(_SAME_STEP * interval, 1e-5)
    starts = [0]
    while (following := int(np.searchsorted(stamps, stamps[starts[-1]] + tolerance, "right"))) < len(stamps):
        starts.append(following)
    first, last = stamps[starts], stamps[np.append(starts[1:], 0).astype(int) - 1]
    return first, (first + last) / 2


def row_numbers(runs: np.ndarray) -> np.ndarray:
    """Every row of these runs, in their order."""
    counts = runs["count"].astype(np.int64)
    ends = np.cumsum(counts)
    return np.arange(ends[-1]) + np.repeat(runs["first"] - ends + counts, counts)
