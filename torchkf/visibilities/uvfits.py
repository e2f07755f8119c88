"""UVFITS files (Greisen 2016, AIPS Memo 117). astropy reads the headers and tables, and the rows are streamed."""

import gzip
import math
import os
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchkf._support.errors import InputError
from torchkf._support.extras import require
from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.visibilities.rows.file import (
    AIPS_CORRELATIONS,
    Centre,
    NewRows,
    RowKeys,
    RowWriter,
    VisibilityFile,
    Window,
    angles_differ,
    consecutive,
    only_data,
)
from torchkf.visibilities.rows.frames import equinox_frame

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_ORDER = ("IF", "FREQ", "STOKES", "COMPLEX")
_ALT_AZ_MOUNTS = (0, 4, 5)
_MJD_ZERO = 2400000.5
_BLOCK_BYTES, _MOST_BYTES = 16 << 20, 128 << 20


class UvfitsFile(VisibilityFile):
    """A UVFITS file, gzipped or not. A description is a frequency set-up, and each of its IFs is a window."""

    format = "uvfits"

    def __init__(self, path: Path, data_columns: Sequence[str]) -> None:
        require("astro", "astropy")
        from astropy.io import fits

        only_data(path, data_columns)
        self.path = path
        self._stream: IO[bytes] | None = None
        self._unpacked: IO[bytes] | None = None
        self._latest: tuple[np.ndarray, np.ndarray] | None = None
        with (
            self.errors(),
            warnings.catch_warnings(action="ignore"),
            fits.open(self._plain_path(), memmap=False) as hdus,
        ):
            self._read_layout(hdus[0].header, hdus.fileinfo(0)["datLoc"])
            tables: dict[str, list[Any]] = {}
            for hdu in hdus[1:]:
                tables.setdefault(hdu.name.removeprefix("AIPS "), []).append(hdu)
            self._read_stations(tables.get("AN", []))
            self._read_fields(tables.get("SU", []))
            self._read_setups(tables.get("FQ", []))
            self._scan_starts = self._read_scans(tables.get("NX", []))
            flagged = any(hdu.header["NAXIS2"] for hdu in tables.get("FG", []))
        if flagged:
            warnings.warn(
                f"{path}: its AIPS FG table of flags is not applied; only the weights flag data", stacklevel=2
            )

    @contextmanager
    def errors(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (OSError, EOFError, zlib.error, KeyError, ValueError, TypeError, IndexError, AttributeError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"{self.path}: truncated or corrupt UVFITS file ({cause})") from error

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()
        self._stream = self._latest = None

    def _plain_path(self) -> Path:
        """A gzipped file is unpacked once, since its rows are read in any order. It goes when this object does."""
        if self._unpacked is None:
            with self.path.open("rb") as raw:
                if raw.peek(2)[:2] != b"\x1f\x8b":
                    return self.path
                self._unpacked = tempfile.NamedTemporaryFile(suffix=".uvfits")  # noqa: SIM115
                shutil.copyfileobj(gzip.GzipFile(fileobj=raw), self._unpacked)
                self._unpacked.flush()
        return Path(self._unpacked.name)

    def _read_layout(self, header: Any, start: int) -> None:
        self._header, self._start, self.row_count = header, start, header["GCOUNT"]
        self._axes = {header[f"CTYPE{n}"].split("-")[0].strip(): n for n in range(header["NAXIS"], 1, -1)}
        if "BAND" in self._axes:
            self._axes = {"IF" if name == "BAND" else name: n for name, n in self._axes.items()}
        sizes = {name: header[f"NAXIS{n}"] for name, n in self._axes.items()}
        others = math.prod(size for name, size in sizes.items() if name not in _ORDER)
        if not set(_ORDER[1:]) <= set(sizes) or others != 1 or sizes["COMPLEX"] not in (2, 3):
            raise InputError(f"{self.path}: its axes {sizes} are not those of visibilities")
        self._sizes = {name: size for name, size in ({"IF": 1} | sizes).items() if name in _ORDER}
        self._stored = [name for name in sizes if name in _ORDER] + ([] if "IF" in sizes else ["IF"])
        kind, values = _TYPES[header["BITPIX"]], math.prod(sizes.values())
        self._record = np.dtype([("parameters", kind, (header["PCOUNT"],)), ("data", kind, (values,))])
        self.row_values = values // sizes["COMPLEX"]
        if self._plain_path().stat().st_size < start + self.row_count * self._record.itemsize:
            raise InputError(f"{self.path}: truncated UVFITS file: it ends before its {self.row_count} rows do")
        self._parameters: dict[str, list[int]] = {}
        for n in range(1, header["PCOUNT"] + 1):
            self._parameters.setdefault(header[f"PTYPE{n}"].strip(" _").split("-")[0], []).append(n)
        antennas = "ANTENNA2" if "ANTENNA1" in self._parameters else "BASELINE"
        if missing := [name for name in ("UU", "VV", "WW", "DATE", antennas) if name not in self._parameters]:
            raise InputError(f"{self.path}: its rows have no {missing[0]} parameter")
        self.telescope = str(header.get("TELESCOP", "")).strip()

    def _read_stations(self, tables: Sequence[Any]) -> None:
        """There is a table for each subarray. A name that an earlier one has is the same station."""
        if not tables:
            raise InputError(f"{self.path}: has no AIPS AN table of antennas; it may be truncated")
        names: list[str] = []
        positions, self.turned_feeds = [], False
        self._places = np.full((max(table.ver for table in tables) + 1, 2049), -1, np.int32)
        for table in tables:
            rows, earlier = table.data, {name: place for place, name in enumerate(names) if name}
            centre = np.array([table.header.get(f"ARRAY{axis}", 0.0) for axis in "XYZ"], np.float64)
            # Positions relative to an array's centre have their x axis in its meridian.
            cos, sin = (f(math.atan2(centre[1], centre[0])) for f in (math.cos, math.sin))
            itrf = centre + rows["STABXYZ"] @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
            for name, number, position in zip(rows["ANNAME"], rows["NOSTA"], itrf, strict=True):
                self._places[table.ver, number] = earlier.get(name.strip(), len(names))
                if name.strip() not in earlier:
                    names.append(name.strip())
                    positions.append(position)
            self.turned_feeds |= "MNTSTA" in rows.names and bool(np.isin(rows["MNTSTA"], _ALT_AZ_MOUNTS).any())
            self.turned_feeds |= "POLAA" in rows.names and angles_differ(np.radians(np.ravel(rows["POLAA"])))
        self._set_stations(names, np.reshape(positions, (-1, 3)))

    def _read_fields(self, tables: Sequence[Any]) -> None:
        header = self._header
        if tables and "SOURCE" in self._parameters:
            columns = (tables[0].data[name].tolist() for name in ("ID. NO.", "SOURCE", "RAEPO", "DECEPO", "EPOCH"))
            sources = {number - 1: rest for number, *rest in zip(*columns, strict=True)}
        else:
            ra, dec = (header[f"CRVAL{self._axes[x]}" if x in self._axes else f"OBS{x}"] for x in ("RA", "DEC"))
            if self._parameters.pop("SOURCE", None) and (header.get("OBJECT") == "MULTI" or ra == dec == 0):
                raise InputError(f"{self.path}: has no AIPS SU table of its sources; it may be truncated")
            sources = {0: [str(header.get("OBJECT", "")), ra, dec, header.get("EQUINOX", header.get("EPOCH", 2000.0))]}
        self._fields = {}
        for number, (name, ra, dec, epoch) in sources.items():
            year = float(str(epoch).lstrip("BJ"))
            frame = "APP" if year < 0 else equinox_frame(year if year > 0 else 2000.0)
            self._fields[number] = name.strip(), Centre((math.radians(ra), math.radians(dec)), frame, frame)

    def _read_setups(self, tables: Sequence[Any]) -> None:
        """For each set-up, the IFs' offsets from the reference frequency and their channels' signed widths."""
        step = float(self._header[f"CDELT{self._axes['FREQ']}"])
        if not tables and self._sizes["IF"] > 1:
            raise InputError(f"{self.path}: has several IFs and no AIPS FQ table of their frequencies")
        self._setups = {0: (np.zeros(1), np.array([step]))} if not tables else {}
        for row in tables[0].data if tables else ():
            widths = np.ravel(row["CH WIDTH"]).astype(np.float64)
            if step < 0 and "SIDEBAND" in row.array.names:
                widths = np.where(np.ravel(row["SIDEBAND"]) < 0, -np.abs(widths), widths)
            # The table has the width in single precision, and the header in double.
            widths = np.where(np.isclose(np.abs(widths), abs(step), rtol=1e-6), np.copysign(step, widths), widths)
            self._setups[int(row["FRQSEL"]) - 1] = np.ravel(row["IF FREQ"]).astype(np.float64), widths

    def _read_scans(self, tables: Sequence[Any]) -> np.ndarray | None:
        """The first row of each scan, if the file has an index that fits it."""
        if not tables or "START VIS" not in tables[0].data.names:
            return None
        rows = tables[0].data
        starts = np.array(rows["START VIS"], np.int64) - 1
        fits = len(starts) and starts[0] == 0 and (np.diff(starts) > 0).all() and rows["END VIS"][-1] == self.row_count
        return starts if fits else None

    def records(self, numbers: np.ndarray) -> np.ndarray:
        """These rows as stored, not to be changed. The latest are kept, since each IF asks for them again."""
        if self._latest is None or not np.array_equal(self._latest[0], numbers):
            self._stream = self._stream or self._plain_path().open("rb")
            self._latest = numbers, self.load(self._stream, numbers)
        return self._latest[1]

    def load(self, stream: IO[bytes], numbers: np.ndarray) -> np.ndarray:
        """These rows of the file, or of a copy of it."""
        records = np.empty(len(numbers), self._record)
        for part, first in consecutive(numbers):
            stream.seek(self._start + first * self._record.itemsize)
            if stream.readinto(records[part].view(np.uint8)) < records[part].nbytes:  # type: ignore[attr-defined]
                raise EOFError("it ends too soon")
        return records

    def store(self, stream: IO[bytes], numbers: np.ndarray, records: np.ndarray) -> None:
        """The reverse of `load`."""
        for part, first in consecutive(numbers):
            stream.seek(self._start + first * self._record.itemsize)
            stream.write(records[part].tobytes())

    def cells(self, records: np.ndarray, window: Window | None = None) -> np.ndarray:
        """A view (row, channel, correlation, part) of a window's numbers, or of all with the IF after the row."""
        data = records["data"].reshape(len(records), *(self._sizes[name] for name in self._stored))
        data = data.transpose(0, *(1 + self._stored.index(name) for name in _ORDER))
        return data if window is None else data[:, window.number % self._sizes["IF"]]

    def parameter(self, records: np.ndarray, name: str, *, less: float = 0.0, default: float = 1.0) -> np.ndarray:
        """A random parameter, which may be stored as the sum of two."""
        if name not in self._parameters:
            return np.full(len(records), default)
        places = self._parameters[name]
        total = np.full(len(records), sum(self._header.get(f"PZERO{n}", 0.0) for n in places) - less)
        for n in places:
            total += records["parameters"][:, n - 1].astype(np.float64) * self._header.get(f"PSCAL{n}", 1.0)
        return total

    def keys(self, numbers: np.ndarray) -> RowKeys:
        records = self.records(numbers)

        def whole(name: str) -> np.ndarray:
            return np.nan_to_num(self.parameter(records, name)).clip(0, 1 << 30).round().astype(np.int32)

        if "ANTENNA1" in self._parameters:
            one, two, subarray = whole("ANTENNA1"), whole("ANTENNA2"), whole("SUBARRAY")
        else:
            code = whole("BASELINE")
            subarray = 1 + np.nan_to_num(100 * (self.parameter(records, "BASELINE") - code)).clip(0, 99).round()
            one, two = np.where(code > 65536, np.divmod(code - 65536, 2048), np.divmod(code, 256))
        table = np.minimum(subarray.astype(int), len(self._places) - 1).clip(1)
        one, two = (self._places[table, end.clip(0, self._places.shape[1] - 1)] for end in (one, two))
        scan = None if self._scan_starts is None else np.searchsorted(self._scan_starts, numbers, "right")
        time = self.parameter(records, "DATE", less=_MJD_ZERO) * 86400
        return RowKeys(time, whole("SOURCE") - 1, whole("FREQSEL").clip(1) - 1, one, two, scan)

    def antennas(self, numbers: np.ndarray) -> np.ndarray:
        size = max(1, _MOST_BYTES // self._record.itemsize)
        parts = (self.keys(numbers[first : first + size]) for first in range(0, len(numbers), size))
        return np.concatenate([np.stack([keys.antenna1, keys.antenna2]) for keys in parts], 1)

    def intervals(self, numbers: np.ndarray) -> np.ndarray:
        return self.parameter(self.records(numbers), "INTTIM", default=0.0)

    def field_name(self, number: int) -> str:
        if number not in self._fields:
            raise InputError(f"{self.path}: source {number + 1} is used, but is not in its AIPS SU table")
        return self._fields[number][0]

    def centre(self, number: int) -> Centre:
        return self._fields[number][1]

    def window_numbers(self, description: int) -> list[int]:
        return list(range(description * self._sizes["IF"], (description + 1) * self._sizes["IF"]))

    def window(self, description: int, number: int) -> Window:
        if description not in self._setups:
            raise InputError(
                f"{self.path}: frequency set-up {description + 1} is used, but is not in its AIPS FQ table"
            )
        offset, width = (values[number % self._sizes["IF"]] for values in self._setups[description])
        frequencies = self._along("FREQ", width) + offset
        codes = self._along("STOKES", self._header[f"CDELT{self._axes['STOKES']}"]).round().astype(int).tolist()
        return self._checked_window(number, frequencies, np.full_like(frequencies, width), codes, AIPS_CORRELATIONS)

    def _along(self, axis: str, step: float) -> np.ndarray:
        n = self._axes[axis]
        places = np.arange(1.0, self._sizes[axis] + 1) - self._header.get(f"CRPIX{n}", 1.0)
        return self._header[f"CRVAL{n}"] + places * step

    def block(self, numbers: np.ndarray, window: Window) -> "_Groups":
        scale, zero = self._header.get("BSCALE", 1.0), self._header.get("BZERO", 0.0)
        records = self.records(numbers)
        cells = self.cells(records, window).astype(np.float32, order="C")
        uvw = np.stack([self.parameter(records, name) for name in ("UU", "VV", "WW")], -1) * SPEED_OF_LIGHT
        return _Groups(cells if (scale, zero) == (1, 0) else cells * np.float32(scale) + np.float32(zero), uvw)

    @contextmanager
    def copying(self, draft: Path, *, whole: bool) -> Iterator[RowWriter]:
        """Make a copy whose data are the rows that are put. Unless those are the ``whole``, the rest is flagged."""
        header = self._header
        scaled = (header.get("BSCALE", 1.0), header.get("BZERO", 0.0)) != (1, 0)
        if header["BITPIX"] > 0 or scaled or self._sizes["COMPLEX"] < 3:
            raise InputError(f"{self.path}: holds scaled integers or no weights, so a copy could not take new values")
        plain = draft.with_name(draft.name + ".plain") if draft.suffix == ".gz" else draft
        shutil.copyfile(self._plain_path(), plain)
        with plain.open("r+b") as stream:
            _drop_checksums(stream, self._start)
            size = max(1, _BLOCK_BYTES // self._record.itemsize)
            for first in () if whole else range(0, self.row_count, size):
                numbers = np.arange(first, min(first + size, self.row_count))
                records = self.load(stream, numbers)
                weights = self.cells(records)[..., 2]
                weights[...] = -np.abs(weights)
                self.store(stream, numbers, records)
            writer = _GroupWriter(self, stream)
            yield writer
            writer.flush()
        if plain != draft:
            with plain.open("rb") as source, gzip.open(draft, "wb", compresslevel=1) as packed:
                shutil.copyfileobj(source, packed)
            os.unlink(plain)


class _Groups:
    """See `Block`. A weight that is not positive is a flag."""

    def __init__(self, cells: np.ndarray, uvw: np.ndarray) -> None:
        self._cells, self._uvw = cells, uvw
        self._weight = cells[..., 2] if cells.shape[-1] > 2 else np.ones(cells.shape[:-1], np.float32)

    def values(self, column: str) -> np.ndarray:
        return self._cells[..., :2].copy().view(np.complex64)[..., 0]

    def weights(self) -> np.ndarray:
        return np.abs(self._weight)

    def flags(self) -> np.ndarray:
        return self._weight <= 0

    def uvw(self) -> np.ndarray:
        return self._uvw.copy()


class _GroupWriter:
    """Holds some rows until all their IFs have come."""

    def __init__(self, file: UvfitsFile, stream: IO[bytes]) -> None:
        self._file, self._stream = file, stream
        self._numbers = self._records = np.zeros(0, int)

    def put(self, rows: NewRows) -> None:
        assert rows.weight is not None
        assert rows.unusable is not None
        if not np.array_equal(rows.numbers, self._numbers):
            self.flush()
            self._numbers, self._records = rows.numbers, self._file.load(self._stream, rows.numbers)
        (values,), cells = rows.values.values(), self._file.cells(self._records, rows.window)
        for part, new in enumerate((values.real, values.imag, np.where(rows.unusable, -rows.weight, rows.weight))):
            np.copyto(cells[..., part], new, where=rows.chosen)

    def flush(self) -> None:
        if len(self._numbers):
            self._file.store(self._stream, self._numbers, self._records)


def _drop_checksums(stream: IO[bytes], header_bytes: int) -> None:
    """Blank the primary header's checksums, which new data would make wrong."""
    header = stream.read(header_bytes)
    for place in range(0, header_bytes, 80):
        if header[place : place + 8] in (b"CHECKSUM", b"DATASUM "):
            stream.seek(place)
            stream.write(b" " * 80)
