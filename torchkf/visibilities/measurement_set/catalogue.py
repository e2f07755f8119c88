"""Several Measurement Sets and spectral windows, joined on one set of stations, baselines, times and channels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from torchkf._support.errors import InputError
from torchkf.visibilities.data import HANDS, Observation
from torchkf.visibilities.measurement_set.header import Header, Window
from torchkf.visibilities.measurement_set.index import group_times, integration_time, row_numbers, scan_rows
from torchkf.visibilities.measurement_set.tables import Rows, Table, open_table, table_errors

_REQUIRED = ("TIME", "INTERVAL", "ANTENNA1", "ANTENNA2", "FIELD_ID", "DATA_DESC_ID", "UVW", "FLAG", "WEIGHT")
_SAME_CENTRE_RAD = 1e-8


class File:
    """One Measurement Set, indexed for the chosen field. Its table is opened on demand."""

    def __init__(self, path: Path, data_columns: Sequence[str], field: int | str | None) -> None:
        self.path = path
        self._table: Table | None = None
        try:
            with table_errors(path):
                self._check_columns(data_columns)
                self._index(field)
        except BaseException:
            self.close()
            raise

    @property
    def table(self) -> Table:
        if self._table is None:
            self._table = open_table(self.path)
        return self._table

    def close(self) -> None:
        if self._table is not None:
            self._table.close()
            self._table = None

    def _check_columns(self, data_columns: Sequence[str]) -> None:
        self.columns = set(self.table.colnames())
        if missing := [name for name in _REQUIRED if name not in self.columns]:
            raise InputError(f"{self.path}: not a Measurement Set: it has no {missing[0]} column")
        self.visibility_columns = [name for name in sorted(self.columns) if "complex" in self.table.coldatatype(name)]
        for name in data_columns:
            if name not in self.visibility_columns:
                choices = ", ".join(self.visibility_columns) or "none"
                raise InputError(f"{self.path}: no column of visibilities is called {name!r}; it has {choices}")
            if self.table.nrows() and not any(
                self.table.iscelldefined(name, row) for row in (0, self.table.nrows() - 1)
            ):
                raise InputError(f"{self.path}: column {name} is declared but empty")

    def _index(self, field: int | str | None) -> None:
        header = Header(self.path, self.table)
        self.names, self.positions = header.stations()
        self.telescope = header.telescope()
        scan = scan_rows(self.path, self.table, len(self.names))
        number, self.centre = header.choose_field(list(scan.pairs), field)
        chosen = scan.runs["field"] == number
        self.runs, self.other_runs = scan.runs[chosen], scan.runs[~chosen]
        self.pairs = np.stack(np.divmod(scan.pairs[number], len(self.names)))
        self.cycle = scan.cycle
        self.windows = {key: header.window(key) for key in np.unique(self.runs["description"]).tolist()}
        self.interval = integration_time(self.table, self.runs)


@dataclass(frozen=True, eq=False)
class Placement:
    """Where some rows belong: ``slot`` is step * baselines + baseline, or negative for an autocorrelation."""

    numbers: np.ndarray
    rows: Rows
    slot: np.ndarray
    reversed: np.ndarray


@dataclass(frozen=True, eq=False)
class Band:
    """One spectral window of one file. Its runs are sorted by step."""

    file: File
    window: Window
    runs: np.ndarray
    steps: np.ndarray
    station: np.ndarray


class Catalogue:
    """The joint axes of some files, and the way from their rows onto those axes."""

    def __init__(self, files: Sequence[File]) -> None:
        _check_same_field(files)
        self.files = files
        self._positions: dict[str, np.ndarray] = {}
        for file in files:
            for name, position in zip(file.names, file.positions, strict=True):
                self._positions.setdefault(name, position)
        index = {name: number for number, name in enumerate(self._positions)}
        stations = [np.array([index[name] for name in file.names], np.int32) for file in files]
        self._find_baselines(stations)
        self.interval = min(file.interval for file in files)
        stamps = np.unique(np.concatenate([np.unique(file.runs["time"]) for file in files]))
        edges, self.times = group_times(stamps, self.interval)
        self.bands = [
            _band(file, description, edges, station)
            for file, station in zip(files, stations, strict=True)
            for description in file.windows
        ]
        self.bands.sort(key=lambda band: band.window.frequencies.min())
        self.correlations = _common_correlations(self.bands)
        self.frequencies, first = np.unique(
            np.concatenate([b.window.frequencies for b in self.bands]), return_index=True
        )
        self._widths = np.concatenate([band.window.widths for band in self.bands])[first]

    def _find_baselines(self, stations: Sequence[np.ndarray]) -> None:
        count = len(self._positions)
        used = np.zeros((count, count), bool)
        for file, station in zip(self.files, stations, strict=True):
            used[station[file.pairs[0]], station[file.pairs[1]]] = True
        self.antenna1, self.antenna2 = np.nonzero(np.triu(used | used.T, 1))
        if not len(self.antenna1):
            raise InputError(f"{self.files[0].path}: holds only autocorrelations")
        self._baseline = np.full((count, count), -1, np.int32)
        self._baseline[self.antenna1, self.antenna2] = np.arange(len(self.antenna1))
        self._baseline[self.antenna2, self.antenna1] = np.arange(len(self.antenna1))

    def share(self, rank: int, ranks: int) -> np.ndarray:
        """The frequencies of one of ``ranks`` readers: whole sub-bands if there are enough, else channels."""
        if not 0 <= rank < ranks:
            raise InputError(f"part must be (rank, ranks) with 0 <= rank < ranks, not {(rank, ranks)}")
        if ranks > len(self.frequencies):
            raise InputError(f"{ranks} processes cannot share {len(self.frequencies)} channels; start fewer")
        # A channel that two sub-bands have in common goes with the first, so that it is read once.
        owner = np.empty(len(self.frequencies), int)
        for number, band in reversed(list(enumerate(self.bands))):
            owner[np.searchsorted(self.frequencies, band.window.frequencies)] = number
        if len(np.unique(owner)) < ranks:
            return np.array_split(self.frequencies, ranks)[rank]
        return self.frequencies[np.isin(owner, np.array_split(np.unique(owner), ranks)[rank])]

    def observation(self, frequencies: np.ndarray, correlations: tuple[str, ...]) -> Observation:
        spacing = float(np.median(np.diff(self.times))) if len(self.times) > 1 else 1.0
        return Observation(
            stations=tuple(self._positions),
            positions=torch.from_numpy(np.stack(list(self._positions.values()))),
            antenna1=torch.from_numpy(self.antenna1.copy()),
            antenna2=torch.from_numpy(self.antenna2.copy()),
            phase_centre=self.files[0].centre,
            frequencies=torch.from_numpy(frequencies.copy()),
            correlations=correlations,
            times=torch.from_numpy(self.times.copy()),
            interval=self.interval or spacing,
            channel_widths=torch.from_numpy(self._widths[np.searchsorted(self.frequencies, frequencies)]),
            telescope=self.files[0].telescope,
        )

    def place(self, band: Band, start: int, stop: int, table: Table | None = None) -> Placement | None:
        """The band's rows of steps ``start`` to ``stop``, with slots counted from ``start``; None if it has none."""
        low, high = np.searchsorted(band.steps, [start, stop])
        if low == high:
            return None
        order = low + np.argsort(band.runs["first"][low:high])
        numbers = row_numbers(band.runs[order])
        rows = Rows(band.file.table if table is None else table, numbers)
        cycle = band.file.cycle
        one, two = band.station.take([rows.get(f"ANTENNA{end}", np.int32) for end in "12"] if cycle is None else cycle)
        baseline, turned = self._baseline.take(one * len(self._baseline) + two), one > two
        if cycle is not None:
            place = numbers % cycle.shape[1]
            baseline, turned = baseline.take(place), turned.take(place)
        offset = np.repeat((band.steps[order] - start) * len(self.antenna1), band.runs["count"][order])
        return Placement(numbers, rows, np.where(baseline < 0, -1, offset + baseline), turned)


def _band(file: File, description: int, edges: np.ndarray, station: np.ndarray) -> Band:
    runs = file.runs[file.runs["description"] == description]
    runs = runs[np.argsort(runs["time"], kind="stable")]
    return Band(file, file.windows[description], runs, np.searchsorted(edges, runs["time"], "right") - 1, station)


def _check_same_field(files: Sequence[File]) -> None:
    ra, dec = files[0].centre
    for file in files[1:]:
        offset = math.hypot(math.remainder(file.centre[0] - ra, math.tau) * math.cos(dec), file.centre[1] - dec)
        if offset > _SAME_CENTRE_RAD:
            raise InputError(
                f"{file.path}: its phase centre is {math.degrees(offset):.3g} deg from that of {files[0].path}"
            )


def _common_correlations(bands: Sequence[Band]) -> tuple[str, ...]:
    """Every correlation that some band has, in the order XX, XY, YX, YY."""
    names = {name for band in bands for name in band.window.correlations}
    if len({HANDS[name] for name in names}) < len(names) or len({name[0] in "RL" for name in names}) > 1:
        files = ", ".join(sorted({str(band.file.path) for band in bands})[:3])
        raise InputError(f"{files}: the sub-bands mix kinds of feed ({', '.join(sorted(names))})")
    return tuple(sorted(names, key=HANDS.__getitem__))
