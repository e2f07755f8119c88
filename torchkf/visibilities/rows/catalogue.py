"""Several files and spectral windows, joined on one set of stations, baselines, fields, times and channels."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchkf._support.errors import InputError
from torchkf.visibilities.data import HANDS, Field, Observation
from torchkf.visibilities.rows.file import VisibilityFile, Window
from torchkf.visibilities.rows.index import FileIndex, row_numbers
from torchkf.visibilities.rows.steps import Strand, cadence, group_times
from torchkf.visibilities.selection import Choice, Selection

_SAME_CENTRE_RAD = 1e-8
_SAME_STATION_METRES = 1000.0


@dataclass(frozen=True, eq=False)
class Band:
    """One spectral window of one file: its selected ``channels``, and its selected runs in the order of their steps."""

    index: FileIndex
    window: Window
    channels: np.ndarray
    runs: np.ndarray
    steps: np.ndarray
    station: np.ndarray

    @property
    def file(self) -> VisibilityFile:
        return self.index.file

    @property
    def frequencies(self) -> np.ndarray:
        return self.window.frequencies[self.channels]


@dataclass(frozen=True, eq=False)
class Placement:
    """Where some ascending rows belong.

    Attributes:
        stations: (2, row) among all files' stations.
        steps: (row,) the step of each.
        slot: (row,) (step - start) * baselines + baseline; negative for an autocorrelation or a baseline left out.
        turn: (row,) the position angle of the v axis, or None where it is north.
    """

    numbers: np.ndarray
    stations: np.ndarray
    steps: np.ndarray
    slot: np.ndarray
    turn: np.ndarray | None

    @property
    def reversed(self) -> np.ndarray:
        return self.stations[0] > self.stations[1]


class DataCatalogue:
    """The joint axes of the selected part of some files, and the way from their rows onto those axes."""

    def __init__(self, files: Sequence[VisibilityFile], field: Choice, selection: Selection, directions: bool) -> None:
        self.selection = selection
        self.indexes = _selected(files, field, selection, directions)
        self._join_fields(several=field is not None and _names_several(self.indexes[0].field_terms(field)))
        self._join_stations()
        self._find_bands()
        self.correlations = _common_correlations(self.bands)
        self.frequencies, first = np.unique(np.concatenate([band.frequencies for band in self.bands]), True)
        self._widths = np.concatenate([band.window.widths[band.channels] for band in self.bands])[first]
        # A channel that two sub-bands have in common goes with the first, so that it is read once.
        owners = np.repeat(np.arange(len(self.bands)), [len(band.channels) for band in self.bands])[first]
        self._windows = np.unique(owners, return_inverse=True)[1]

    def _join_fields(self, *, several: bool) -> None:
        """Files number their fields as they like, so those of different files are matched by position."""
        self.fields: list[Field] = []
        self._field_places: dict[FileIndex, dict[int, int]] = {}
        for index in self.indexes:
            places = self._field_places[index] = {}
            for number, field in index.fields.items():
                offsets = [_separation(field, other) for other in self.fields]
                same = [n for n, off in enumerate(offsets) if off <= _SAME_CENTRE_RAD and n not in places.values()]
                if self.fields and not same and not several:
                    raise InputError(
                        f"{index.file.path}: its phase centre is {math.degrees(offsets[0]):.3g} deg from that of "
                        f"{self.indexes[0].file.path}; to read them as separate fields, pass --field all"
                    )
                places[number] = same[0] if same else len(self.fields)
                self.fields += [] if same else [field]

    def _join_stations(self) -> None:
        self.stations: list[str] = []
        positions: list[np.ndarray] = []
        places: dict[str, int] = {}
        observed: dict[int, VisibilityFile] = {}
        self._stations, pairs = {}, []
        for index in self.indexes:
            file = index.file
            for name, position in zip(file.names, file.positions, strict=True):
                if places.setdefault(name.strip(), len(positions)) == len(positions):
                    self.stations.append(name)
                    positions.append(position)
            station = self._stations[index] = np.array([places[name.strip()] for name in file.names], np.int32)
            ends = np.stack(np.divmod(np.concatenate([index.pairs[field] for field in index.fields]), len(station)))
            pairs.append(station[ends])
            for row in np.unique(ends).tolist():
                if observed.setdefault(place := int(station[row]), file) is file:
                    positions[place] = file.positions[row]
                elif (apart := math.dist(positions[place], file.positions[row])) > _SAME_STATION_METRES:
                    raise InputError(
                        f"{file.path}: puts station {file.names[row]!r} {apart:,.0f} m from where "
                        f"{observed[place].path} has it; stations are matched by name, so rename one"
                    )
        self.positions = np.stack(positions)
        self._find_baselines(pairs)

    def _find_baselines(self, pairs: Sequence[np.ndarray]) -> None:
        count = len(self.stations)
        used = np.zeros((count, count), bool)
        for one, two in pairs:
            used[one, two] = used[two, one] = True
        if not np.triu(used, 1).any():
            raise InputError(f"{self.indexes[0].file.path}: holds only autocorrelations")
        self.wanted_pairs = self.selection.baselines(self.stations)
        self.antenna1, self.antenna2 = np.nonzero(np.triu(used & self.wanted_pairs, 1))
        if not len(self.antenna1):
            raise InputError(f"{self.indexes[0].file.path}: has no baseline that matches {self.selection}")
        self._baseline = np.full((count, count), -1, np.int32)
        self._baseline[self.antenna1, self.antenna2] = np.arange(len(self.antenna1))
        self._baseline[self.antenna2, self.antenna1] = np.arange(len(self.antenna1))

    def _find_bands(self) -> None:
        strands: list[Strand] = []
        bands: list[tuple[int, Window, np.ndarray]] = []
        groups: dict[tuple, int] = {}
        for index in self.indexes:
            for key, windows in index.windows.items():
                kept = [(w, np.flatnonzero(self.selection.channels(w.number, w.frequencies))) for w in windows]
                if kept := [(window, channels) for window, channels in kept if len(channels)]:
                    bands += [(len(strands), *each) for each in kept]
                    runs = index.runs[index.chosen & (index.runs["description"] == key)]
                    group = groups.setdefault((windows[0].frequencies.min(), windows[0].correlations), len(groups))
                    strands.append(
                        Strand(index, runs[runs["time"].argsort(kind="stable")], self._stations[index], group)
                    )
        if not bands:
            window = next(iter(self.indexes[0].windows.values()))[0]
            mhz = window.frequencies / 1e6
            raise InputError(
                f"{self.indexes[0].file.path}: has no channel that matches {self.selection}; window {window.number} "
                f"has 0~{len(mhz) - 1}, at {mhz.min():g}~{mhz.max():g}MHz"
            )
        placed = self._find_steps(strands)
        self.bands = [Band(strands[n].index, *rest, *placed[n], strands[n].station) for n, *rest in bands]  # type: ignore[arg-type,call-arg]
        self.bands.sort(key=lambda band: band.frequencies.min())

    def _find_steps(self, strands: Sequence[Strand]) -> list[tuple[np.ndarray, np.ndarray]]:
        """Set the steps' times, fields and scans. Returns each strand's runs in step order, and their steps."""
        owners = [_lookup(self._field_places[strand.index], strand.runs["field"]) for strand in strands]
        steps = [np.empty(len(strand.runs), np.int64) for strand in strands]
        parts = {
            field: [
                replace(s, runs=s.runs[own == field]) for s, own in zip(strands, owners, strict=True) if field in own
            ]
            for field in range(len(self.fields))
        }
        parts = {field: part for field, part in parts.items() if part}
        spacing = min(filter(None, (cadence(max(p, key=lambda s: len(s.runs))) for p in parts.values())), default=0.0)
        self.interval = self._integration_time(spacing)
        times, fields = np.empty(0), np.empty(0, int)
        for field, part in parts.items():
            edges, middles = group_times(part, self.interval, spacing)
            for strand, own, step in zip(strands, owners, steps, strict=True):
                step[own == field] = len(times) + np.searchsorted(edges, strand.runs["time"][own == field], "right") - 1
            times, fields = np.append(times, middles), np.append(fields, np.full(len(middles), field))
        order = times.argsort(kind="stable")
        self.times, self.step_fields, self.step_scans = times[order], fields[order], np.zeros(len(times), int)
        rank, placed = order.argsort(), []
        for strand, step in zip(strands, steps, strict=True):
            self.step_scans[rank[step]] = strand.runs["scan"]
            by_step = rank[step].argsort(kind="stable")
            placed.append((strand.runs[by_step], rank[step][by_step]))
        return placed

    def _integration_time(self, spacing: float) -> float:
        stated = {}
        for index in self.indexes:
            with index.file.errors():
                stated[index.file] = index.interval()
        file = min(stated, key=stated.__getitem__)
        if stated[file] > 1.9 * spacing > 0:
            warnings.warn(
                f"{file.path}: its integration time (INTERVAL) is {stated[file]:g} s, but a baseline's rows are "
                f"{spacing:.4g} s apart; the time stamps are trusted",
                stacklevel=2,
            )
            return spacing
        return stated[file]

    def files_of(self, field: int) -> list[tuple[FileIndex, int]]:
        """The files that hold this one of ``fields``, each with its own number for it."""
        places = self._field_places
        return [(index, number) for index in self.indexes for number, place in places[index].items() if place == field]

    def share(self, rank: int, ranks: int) -> np.ndarray:
        """The frequencies of one of ``ranks`` readers: whole sub-bands if there are enough, else channels."""
        if not 0 <= rank < ranks:
            raise InputError(f"part must be (rank, ranks) with 0 <= rank < ranks, not {(rank, ranks)}")
        if ranks > len(self.frequencies):
            raise InputError(f"{ranks} processes cannot share {len(self.frequencies)} channels; start fewer")
        if (count := self._windows.max() + 1) < ranks:
            return np.array_split(self.frequencies, ranks)[rank]
        return self.frequencies[np.isin(self._windows, np.array_split(np.arange(count), ranks)[rank])]

    def observation(self, frequencies: np.ndarray, correlations: tuple[str, ...]) -> Observation:
        spacing = float(np.median(np.diff(self.times))) if len(self.times) > 1 else 1.0
        channels = np.searchsorted(self.frequencies, frequencies)
        return Observation(
            stations=tuple(self.stations),
            positions=torch.from_numpy(self.positions.copy()),
            antenna1=torch.from_numpy(self.antenna1.copy()),
            antenna2=torch.from_numpy(self.antenna2.copy()),
            phase_centre=self.fields[0].phase_centre,
            frequencies=torch.from_numpy(frequencies.copy()),
            correlations=correlations,
            times=torch.from_numpy(self.times.copy()),
            interval=self.interval or spacing,
            channel_widths=torch.from_numpy(self._widths[channels]),
            telescope=self.indexes[0].file.telescope,
            windows=torch.from_numpy(self._windows[channels]) if self._windows.any() else None,
            fields=tuple(self.fields),
        )

    def place(self, band: Band, start: int, stop: int) -> Placement | None:
        """The band's rows of steps ``start`` to ``stop``, with slots counted from ``start``; None if it has none."""
        low, high = np.searchsorted(band.steps, [start, stop])
        if low == high:
            return None
        order = low + np.argsort(band.runs["first"][low:high])
        runs = band.runs[order]
        numbers = row_numbers(runs)
        stations = band.station.take(band.index.antennas(numbers))
        baseline = self._baseline.take(stations[0] * len(self._baseline) + stations[1])
        steps = np.repeat(band.steps[order], runs["count"])
        slot = np.where(baseline < 0, -1, (steps - start) * len(self.antenna1) + baseline)
        turned = any(band.index.turns.values())
        turn = np.repeat(_lookup(band.index.turns, runs["field"]), runs["count"]) if turned else None
        return Placement(numbers, stations, steps, slot, turn)


def _selected(
    files: Sequence[VisibilityFile], field: Choice, selection: Selection, directions: bool
) -> list[FileIndex]:
    """The indexes of the files that have selected rows."""
    indexes, matched = [], set()
    for file in files:
        with file.errors():
            indexes.append(FileIndex(file))
    first = min(index.runs["time"].min() for index in indexes)
    for index in indexes:
        with index.file.errors():
            matched |= index.select(field, selection, first, directions=directions)
    if missing := [word for word in indexes[0].field_terms(field) if word not in matched]:
        raise indexes[0].field_error(f"has no data of field {missing[0]!r}")
    if not any(index.fields for index in indexes):
        asked = f"{'' if field is None else f'--field {field} '}{selection}"
        raise InputError(f"{files[0].path}: has no data that match {asked}; {indexes[0].describe()}")
    return [index for index in indexes if index.fields]


def _names_several(words: Sequence[str]) -> bool:
    return len(words) > 1 or words[0] == "all" or "~" in words[0]


def _lookup(mapping: dict[int, int] | dict[int, float], keys: np.ndarray) -> np.ndarray:
    distinct, place = np.unique(keys, return_inverse=True)
    return np.array([mapping[key] for key in distinct.tolist()])[place]


def _separation(one: Field, two: Field) -> float:
    (ra, dec), (other_ra, other_dec) = one.phase_centre, two.phase_centre
    return math.hypot(math.remainder(other_ra - ra, math.tau) * math.cos(dec), other_dec - dec)


def _common_correlations(bands: Sequence[Band]) -> tuple[str, ...]:
    """Every correlation that some band has, in the order XX, XY, YX, YY."""
    names = {name for band in bands for name in band.window.correlations}
    if len({HANDS[name] for name in names}) < len(names) or len({name[0] in "RL" for name in names}) > 1:
        files = ", ".join(sorted({str(band.file.path) for band in bands})[:3])
        raise InputError(f"{files}: the sub-bands mix kinds of feed ({', '.join(sorted(names))}); choose by --window")
    return tuple(sorted(names, key=HANDS.__getitem__))
