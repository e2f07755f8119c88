"""One Measurement Set, as the reader sees it."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from pathlib import Path
from weakref import WeakSet

import numpy as np

from torchkf._support.errors import InputError
from torchkf.visibilities.measurement_set.header import CORRELATION_CODES, Header
from torchkf.visibilities.measurement_set.plain import plain_file, read_plain
from torchkf.visibilities.measurement_set.tables import Table, TableRows, open_table, table_errors
from torchkf.visibilities.rows.file import Centre, RowKeys, VisibilityFile, Window

_REQUIRED = ("TIME", "INTERVAL", "ANTENNA1", "ANTENNA2", "FIELD_ID", "DATA_DESC_ID", "UVW", "FLAG", "WEIGHT")
_COUNTED_VALUES = 1 << 24
_FEWEST_PLAIN = 1 << 18  # values that are worth reading without casacore

# All columns of visibilities share FLAG and WEIGHT_SPECTRUM. So that correcting one leaves the others as they read,
# NAME_UNSOLVED holds the flags that were raised for the sake of NAME, and NAME_WEIGHT_SPECTRUM the weights of NAME.
UNSOLVED, OWN_WEIGHTS = "_UNSOLVED", "_WEIGHT_SPECTRUM"
# Keywords: how many flags were set when FLAG was last written here, and a note that a writer keeps with its column.
FLAG_COUNT, MARK = "TORCHKF_FLAG_COUNT", "TORCHKF_MARK"

_OPEN: "WeakSet[SetFile]" = WeakSet()


class SetFile(VisibilityFile):
    """A Measurement Set from which ``data_columns`` are read, with the flags and weights of the first of them."""

    format = "ms"

    def __init__(self, path: Path, data_columns: Sequence[str]) -> None:
        self.path, self.column = path, data_columns[0]
        self._place = path.resolve()
        self._table: Table | None = None
        try:
            with self.errors():
                self.row_count = self.table.nrows()
                self._check_columns(data_columns)
                header = self.header
                self._set_stations(*header.stations())
                self.telescope = header.telescope()
                self._field_names, self._descriptions = header.field_names(), header.descriptions()
        except BaseException:
            self.close()
            raise

    @property
    def table(self) -> Table:
        if self._table is None:
            self._table = open_table(self.path)
            _OPEN.add(self)
        return self._table

    @property
    def header(self) -> Header:
        return Header(self.path, self.table)

    @cached_property
    def columns(self) -> set[str]:
        return set(self.table.colnames())

    @property
    def visibility_columns(self) -> list[str]:
        return [name for name in sorted(self.columns) if "complex" in self.table.coldatatype(name)]

    @cached_property
    def turned_feeds(self) -> bool:  # type: ignore[override]
        with self.errors():
            return self.header.turned_feeds()

    @cached_property
    def raised(self) -> list[str]:
        """The columns of flags that were raised here; none once anyone else has changed FLAG, since all then count."""
        names = [name for name in sorted(self.columns) if name.endswith(UNSOLVED)]
        recorded = self.table.getcolkeywords("FLAG").get(FLAG_COUNT) if names else None
        return names if recorded is not None and recorded == str(self._count_flags()) else []

    @cached_property
    def _plain(self) -> dict[tuple[str, type, tuple[int, ...]], Path | None]:
        return {}

    def cells(self, rows: TableRows, column: str, dtype: type, shape: tuple[int, ...]) -> np.ndarray:
        """`TableRows.get`, straight from the column's file where that is quicker."""
        if rows.first is not None and rows.count * math.prod(shape) >= _FEWEST_PLAIN:
            if (key := (column, dtype, shape)) not in self._plain:
                self._plain[key] = plain_file(self.table, *key)
            if (file := self._plain[key]) is not None:
                values: np.ndarray = np.empty((rows.count, *shape), dtype)
                if read_plain(self.table, column, file, rows.first, values):
                    return values
        return rows.get(column, dtype, shape)

    def _count_flags(self) -> int:
        descriptions, count = self.table.getcol("DATA_DESC_ID"), 0
        for key in np.unique(descriptions):
            numbers = np.flatnonzero(descriptions == key)
            shape = self.table.getcell("FLAG", int(numbers[0])).shape
            for part in np.array_split(
                numbers, min(len(numbers), 1 + len(numbers) * np.prod(shape) // _COUNTED_VALUES)
            ):
                count += int(np.count_nonzero(TableRows(self.table, part).get("FLAG", np.bool_, shape)))
        return count

    def mark(self, column: str) -> str | None:
        """The note that was kept with a column, if there is one."""
        with self.errors():
            return self.table.getcolkeywords(column).get(MARK) if column in self.columns else None

    def errors(self) -> AbstractContextManager[None]:
        return table_errors(self.path)

    def close(self) -> None:
        if self._table is not None:
            self._table.close()
            self._table = None
            _OPEN.discard(self)
        for name in ("columns", "raised", "_plain"):
            self.__dict__.pop(name, None)

    def close_everywhere(self) -> None:
        """Close every reader of this set in the process. casacore shares their table, and so its list of columns."""
        for file in list(_OPEN):
            if file._place == self._place:
                file.close()

    def _check_columns(self, data_columns: Sequence[str]) -> None:
        if missing := [name for name in _REQUIRED if name not in self.columns]:
            raise InputError(f"{self.path}: not a Measurement Set: it has no {missing[0]} column")
        for name in data_columns:
            if name not in self.visibility_columns:
                choices = ", ".join(self.visibility_columns) or "none"
                raise InputError(f"{self.path}: no column of visibilities is called {name!r}; it has {choices}")
            if self.row_count and not any(self.table.iscelldefined(name, row) for row in (0, self.row_count - 1)):
                raise InputError(f"{self.path}: column {name} is declared but empty")

    def keys(self, numbers: np.ndarray) -> RowKeys:
        rows = TableRows(self.table, numbers)
        names = ("FIELD_ID", "DATA_DESC_ID", "ANTENNA1", "ANTENNA2", "SCAN_NUMBER", "FEED1", "FEED2")
        field, description, one, two, scan, feed1, feed2 = (
            rows.get(name, np.int32) if name in self.columns else np.zeros(rows.count, np.int32) for name in names
        )
        return RowKeys(rows.get("TIME", np.float64), field, description, one, two, scan, (feed1, feed2))

    def antennas(self, numbers: np.ndarray) -> np.ndarray:
        rows = TableRows(self.table, numbers)
        return np.stack([rows.get(f"ANTENNA{end}", np.int32) for end in "12"])

    def intervals(self, numbers: np.ndarray) -> np.ndarray:
        return np.array([self.table.getcell("INTERVAL", row) for row in numbers.tolist()])

    def field_name(self, number: int) -> str:
        return self._field_names[self._row(self._field_names, "FIELD_ID", number)]

    def centre(self, number: int) -> Centre:
        return self.header.centre(number)

    def window_numbers(self, description: int) -> list[int]:
        return [self._descriptions[self._row(self._descriptions, "DATA_DESC_ID", description)][0]]

    def window(self, description: int, number: int) -> Window:
        names = {code: name for name, code in CORRELATION_CODES.items()}
        return self._checked_window(number, *self.header.window(*self._descriptions[description]), names)

    def _row(self, rows: Sequence, label: str, number: int) -> int:
        return number if 0 <= number < len(rows) else self.header.row(len(rows), label, number)

    def block(self, numbers: np.ndarray, window: Window) -> "SetBlock":
        return SetBlock(self, numbers, window.shape)


class SetBlock:
    """Some rows of a Measurement Set, whose cells have this ``shape``. See `Block`."""

    def __init__(self, file: SetFile, numbers: np.ndarray, shape: tuple[int, ...]) -> None:
        self._file, self.rows, self.shape = file, TableRows(file.table, numbers), shape

    def values(self, column: str) -> np.ndarray:
        return self._file.cells(self.rows, column, np.complex64, self.shape)

    def uvw(self) -> np.ndarray:
        return self.rows.get("UVW", np.float64, (3,))

    def marks(self, column: str) -> np.ndarray:
        """A column of flags, as stored."""
        return self.rows.get(column, np.bool_, self.shape)

    def others_flags(self) -> np.ndarray:
        """FLAG, without what was raised here for any column."""
        flag = self.marks("FLAG")
        for name in self._file.raised:
            flag &= ~self.marks(name)
        return flag

    def flags(self) -> np.ndarray:
        flag = self.others_flags()
        if (own := self._file.column + UNSOLVED) in self._file.columns:
            flag |= self.marks(own)
        if "FLAG_ROW" in self._file.columns:
            flag[np.flatnonzero(self.rows.get("FLAG_ROW", np.bool_))] = True
        return flag

    def weights(self, column: str | None = None) -> np.ndarray:
        """Of a column of visibilities: its own if it has any, else WEIGHT_SPECTRUM, 1 / SIGMA_SPECTRUM^2 or WEIGHT."""
        names = ((self._file.column if column is None else column) + OWN_WEIGHTS, "WEIGHT_SPECTRUM", "SIGMA_SPECTRUM")
        return self._first_filled([name for name in names if name in self._file.columns])

    def _first_filled(self, names: Sequence[str]) -> np.ndarray:
        if not names:
            return np.repeat(self.rows.get("WEIGHT", np.float32, self.shape[1:])[:, None], self.shape[0], axis=1)
        try:
            return _as_weights(names[0], self._file.cells(self.rows, names[0], np.float32, self.shape))
        except RuntimeError:
            pass  # Empty cells end here. A damaged file fails again below.
        weight = self._first_filled(names[1:])
        spectra, places = self.rows.get_filled(names[0], np.float32, self.shape)
        weight[places] = _as_weights(names[0], spectra)
        return weight


def _as_weights(column: str, values: np.ndarray) -> np.ndarray:
    if column != "SIGMA_SPECTRUM":
        return values
    # CASA stores a sigma of -1 or 0 for a weight of 0.
    with np.errstate(all="ignore"):
        return np.where(values <= 0, np.float32(0), values**-2)
