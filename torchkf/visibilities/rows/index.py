"""Where each time stamp's rows lie, found by one pass over a file's keys, and which of them are selected."""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchkf._support.errors import InputError
from torchkf.visibilities.data import Field
from torchkf.visibilities.rows.file import VisibilityFile, Window
from torchkf.visibilities.rows.frames import is_fixed, to_j2000
from torchkf.visibilities.selection import Choice, Selection, terms

_BLOCK_ROWS = 1 << 20
_BLOCK_VALUES = 1 << 21
# Where a file does not number its scans, a pause this long starts a new one, as it does in CASA.
_SCAN_GAP_SECONDS = 300.0
# The share by which a channel is moved when another window of its file has the very same frequency.
_APART = 1e-13

_KEYS = ("field", "description", "scan", "feed1", "feed2")
RUN = np.dtype([("first", "i8"), ("count", "i4"), ("time", "f8"), *((name, "i4") for name in _KEYS)])


class FileIndex:
    """A file's runs of consecutive rows with the same keys; a sorted file has one for each step and description.

    Attributes:
        runs: all of them.
        chosen: (run,) which are selected.
        pairs: for each field, antenna1 * stations + antenna2 of every pair that occurs.
        cycle: (2, row) the antennas of the first run if all rows repeat them, as they mostly do.
        fields: the selected ones, by number.
        turns: for those, the position angle in J2000 of the stored v axis.
        windows: the selected ones of each description.
    """

    def __init__(self, file: VisibilityFile) -> None:
        if file.row_count == 0:
            raise InputError(f"{file.path}: has no rows")
        self.file = file
        self.pairs: dict[int, np.ndarray] = {}
        self._cycle: np.ndarray | None = None
        size = min(_BLOCK_ROWS, max(1, _BLOCK_VALUES // file.row_values)) if file.row_values else _BLOCK_ROWS
        starts = range(0, file.row_count, size)
        self.runs = np.concatenate([self._scan(np.arange(n, min(n + size, file.row_count))) for n in starts])
        self.cycle = None if self._cycle is None else np.stack(np.divmod(self._cycle, len(file.names)))
        if not self._numbered:
            self._number_scans()

    def _scan(self, numbers: np.ndarray) -> np.ndarray:
        keys, stations, first = self.file.keys(numbers), len(self.file.names), int(numbers[0])
        one, two, time = keys.antenna1, keys.antenna2, keys.time
        if min(one.min(), two.min()) < 0 or max(one.max(), two.max()) >= stations:
            raise InputError(f"{self.file.path}: rows name antennas that are not among the {stations} that it lists")
        if not np.isfinite(time).all():
            raise InputError(f"{self.file.path}: row {first + np.argmin(np.isfinite(time))} has no finite TIME")
        self._numbered = keys.scan is not None
        feeds = keys.feeds or (None, None)
        given = zip(("time", *_KEYS), (time, keys.field, keys.description, keys.scan, *feeds), strict=True)
        columns = {name: values for name, values in given if values is not None}
        changes = np.logical_or.reduce([values[1:] != values[:-1] for values in columns.values()])
        starts = np.append(0, np.flatnonzero(changes) + 1)
        runs = np.zeros(len(starts), RUN)
        runs["first"], runs["count"] = first + starts, np.diff(starts, append=len(numbers))
        for name, values in columns.items():
            runs[name] = values[starts]
        pair = one * stations + two
        if first == 0:
            self._cycle = pair[: runs["count"][0]].copy()
        if self._cycle is not None and not np.array_equal(pair, np.resize(np.roll(self._cycle, -first), len(pair))):
            self._cycle = None
        for number in np.unique(runs["field"]).tolist():
            seen = np.zeros(stations**2, bool)
            seen[pair[keys.field == number]] = seen[self.pairs.get(number, [])] = True
            self.pairs[number] = np.flatnonzero(seen)
        return runs

    def _number_scans(self) -> None:
        order = np.lexsort([self.runs["field"], self.runs["time"]])
        new = (np.diff(self.runs["time"][order]) > _SCAN_GAP_SECONDS) | (np.diff(self.runs["field"][order]) != 0)
        self.runs["scan"][order] = np.cumsum(np.append(True, new))

    def antennas(self, numbers: np.ndarray) -> np.ndarray:
        """(2, row) indices into the file's stations."""
        if self.cycle is None:
            return self.file.antennas(numbers)
        return self.cycle.take(numbers % self.cycle.shape[1], 1)

    def interval(self) -> float:
        """The shortest positive integration time that a sample of the selected runs states, or 0 if none does."""
        firsts = self.runs["first"][self.chosen]
        intervals = self.file.intervals(firsts[:: len(firsts) // 64 + 1])
        usable = intervals[np.isfinite(intervals) & (intervals > 0)]
        return float(usable.min()) if len(usable) else 0.0

    def select(self, field: Choice, selection: Selection, first: float, *, directions: bool) -> set[str]:
        """Choose runs, fields and windows, in data that begin at ``first``. Returns the field terms that matched."""
        runs = self.runs
        self.chosen = selection.numbers("scan", runs["scan"]) & selection.times(runs["time"], first)
        self.chosen &= selection.numbers("feed", runs["feed1"]) & selection.numbers("feed", runs["feed2"])
        numbers = {key: self.file.window_numbers(key) for key in np.unique(runs["description"]).tolist()}
        wanted = {
            key: [number for number in held if selection.numbers("window", np.array(number))]
            for key, held in numbers.items()
        }
        self.chosen &= np.isin(runs["description"], [key for key in wanted if wanted[key]])
        fields, matched = self._match_fields(field)
        self.chosen &= np.isin(runs["field"], fields)
        used = np.unique(runs["description"][self.chosen]).tolist()
        self.windows = self._windows(numbers, {key: wanted[key] for key in used})
        self._check_feeds()
        self.fields: dict[int, Field] = {}
        self.turns: dict[int, float] = {}
        for number in fields:
            if (runs["field"][self.chosen] == number).any():
                self._add_field(number, directions)
        return matched

    def _match_fields(self, wanted: Choice) -> tuple[list[int], set[str]]:
        names = {number: self.file.field_name(number) for number in sorted(self.pairs)}
        if wanted is None:
            present = np.unique(self.runs["field"][self.chosen]).tolist()
            if len(present) > 1:
                raise self.field_error("holds several fields")
            return present, set()
        found: dict[int, None] = {}
        matched = set()
        for word in self.field_terms(wanted):
            matches = [number for number, name in names.items() if name == word]
            matches = matches or [number for number, name in names.items() if name.strip() == word]
            if len(matches) > 1:
                raise self.field_error(f"holds several fields called {word!r}")
            if not matches and (span := re.fullmatch(r"(\d+)(?:~(\d+))?", word)):
                matches = [number for number in names if int(span[1]) <= number <= int(span[2] or span[1])]
            if matches := matches or (list(names) if word == "all" else []):
                matched.add(word)
                found |= dict.fromkeys(matches)
        if not found:
            raise self.field_error(f"has no data of field {wanted!r}")
        return list(found), matched

    def field_terms(self, wanted: Choice) -> list[str]:
        """The names, numbers and ranges asked for. A name that has a comma in it stays whole."""
        names = [self.file.field_name(number) for number in self.pairs]
        parts = wanted if isinstance(wanted, list | tuple) else [wanted]
        return [word for part in parts for word in ([part] if part in names else terms(part))]

    def field_error(self, problem: str) -> InputError:
        """An error that lists the fields."""
        listing = ", ".join(f"{number} ({self.file.field_name(number)!r})" for number in sorted(self.pairs)[:50])
        return InputError(f"{self.file.path}: {problem}; choose with --field (field=): {listing}")

    def _add_field(self, number: int, directions: bool) -> None:
        centre, name, path = self.file.centre(number), self.file.field_name(number), self.file.path
        if not np.isfinite(centre.angles).all() or abs(centre.angles[1]) > math.pi / 2 + 1e-9:
            raise InputError(f"{path}: the phase centre {list(centre.angles)} is not a direction")
        if is_fixed(centre.frame):
            direction, self.turns[number] = to_j2000(centre)
        elif directions:
            raise InputError(
                f"{path}: the phase centre of field {name!r} is in the frame {centre.frame}, which moves among the "
                "stars; phase the data to a fixed J2000 direction first"
            )
        else:
            direction, self.turns[number] = centre.angles, 0.0
        if centre.moves and directions:
            warnings.warn(
                f"{path}: the phase centre of field {name!r} moves (it has a rate or an ephemeris), and one position "
                "stands for all times; only a model of a source that moves with it is right",
                stacklevel=2,
            )
        self.fields[number] = Field(number, name, direction)

    def _windows(self, numbers: dict[int, list[int]], wanted: dict[int, list[int]]) -> dict[int, list[Window]]:
        """Windows have gains of their own, so two that share a frequency must not fall on one channel."""
        windows: dict[int, list[Window]] = {key: [] for key in wanted}
        moved: dict[int, np.ndarray] = {}
        taken: set[float] = set()
        for number, key in sorted((number, key) for key, held in numbers.items() for number in held):
            needed = number in wanted.get(key, ())
            try:
                window = self.file.window(key, number)
            except InputError:
                if needed:
                    raise
                continue
            if number not in moved:
                moved[number] = window.frequencies.copy()
                while (shared := np.array([each in taken for each in moved[number].tolist()])).any():
                    moved[number][shared] *= 1 + _APART
                taken.update(moved[number].tolist())
            if needed:
                windows[key].append(replace(window, frequencies=moved[number]))
        return windows

    def _check_feeds(self) -> None:
        """Antennas may number their feeds differently, but none may use two in one window."""
        for key in self.windows:
            runs = self.runs[self.chosen & (self.runs["description"] == key)]
            feeds = np.union1d(runs["feed1"], runs["feed2"])
            if len(feeds) == 1:
                continue
            used = np.zeros((len(self.file.names), len(feeds)), bool)
            for part in in_blocks(runs, _BLOCK_ROWS):
                for ends, name in zip(self.antennas(row_numbers(part)), ("feed1", "feed2"), strict=True):
                    used[ends, np.repeat(np.searchsorted(feeds, part[name]), part["count"])] = True
            if used.sum(1).max() > 1:
                listing = ", ".join(map(str, feeds[:50]))
                raise InputError(f"{self.file.path}: holds several feeds; choose one with --feed (feed=): {listing}")

    def describe(self) -> str:
        """What there is to select from."""
        windows = {n for key in np.unique(self.runs["description"]).tolist() for n in self.file.window_numbers(key)}
        span = np.datetime64("1858-11-17") + np.sort(self.runs["time"])[[0, -1]].round().astype("timedelta64[s]")
        scans = np.unique(self.runs[["field", "scan"]])
        listing = "; ".join(
            f"field {field} has scans {_ranges(scans['scan'][scans['field'] == field])}"
            for field in sorted(self.pairs)[:8]
        )
        return f"{listing}; the windows are {_ranges(np.array(sorted(windows)))}; the times are {span[0]}~{span[1]}"


def _ranges(numbers: np.ndarray) -> str:
    parts = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return ",".join(str(part[0]) if len(part) == 1 else f"{part[0]}~{part[-1]}" for part in parts[:12])


def in_blocks(runs: np.ndarray, rows: int) -> Iterator[np.ndarray]:
    """These runs in order, about so many rows at a time."""
    if len(runs):
        block = (np.cumsum(runs["count"], dtype=np.int64) - 1) // max(rows, 1)
        yield from np.split(runs, np.flatnonzero(np.diff(block)) + 1)


def row_numbers(runs: np.ndarray) -> np.ndarray:
    """Every row of these runs, in their order."""
    counts = runs["count"].astype(np.int64)
    ends = np.cumsum(counts)
    return np.arange(ends[-1]) + np.repeat(runs["first"] - ends + counts, counts)
