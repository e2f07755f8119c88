"""The variables of one netCDF-3 file of a vgosDB."""

import io
import math
import warnings

import numpy as np
from scipy.io import netcdf_file

from torchkf._support.errors import InputError
from torchkf.vlbi.io.lines import modified_julian_day
from torchkf.vlbi.session import MAX_OBSERVATIONS, standard_name


class _Reader(netcdf_file):
    """scipy stores a file's global attributes on the reader, where one named 'mode' would replace its own."""

    def _read_gatt_array(self) -> None:
        self._read_att_array()


class Variables:
    """Arrays with one row for each observation, scan or station. A ``REPEAT`` attribute stands for equal rows."""

    def __init__(self, content: bytes, origin: str) -> None:
        self.origin = origin
        if not content.startswith((b"CDF\x01", b"CDF\x02")):
            raise InputError(f"{origin}: not a netCDF-3 file")
        try:
            with warnings.catch_warnings(action="ignore"), _Reader(io.BytesIO(content), mmap=False) as file:
                self._arrays = {
                    name.lower(): (np.array(variable.data), variable._attributes.get("REPEAT"))
                    for name, variable in file.variables.items()
                }
        except Exception as error:  # scipy trusts the header, so damage can surface as any error
            raise InputError(f"{origin}: truncated or corrupt netCDF file") from error

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._arrays

    def shape(self, name: str) -> tuple[int, ...]:
        """Of a numeric variable as it is stored."""
        return self._data(name, "iuf").shape

    def numbers(self, name: str, rows: int | None = None, shape: tuple[int, ...] = ()) -> np.ndarray:
        """Float64 values (rows, *shape)."""
        data = self._data(name, "iuf")
        with np.errstate(invalid="ignore"):
            return self._rows(name, data.astype(np.float64), rows, shape)

    def characters(self, name: str, rows: int) -> np.ndarray:
        """One character for each row."""
        data = self._data(name, "S")
        if data.ndim == 2 and data.shape[1] > 1:  # padded with blanks
            data = np.sort(data, axis=1)[:, -1]
        return self._rows(name, data, rows, ())

    def names(self, name: str, rows: int | None = None, shape: tuple[int, ...] = ()) -> np.ndarray:
        """Standardised names (rows, *shape)."""
        data = np.ascontiguousarray(self._data(name, "S"))
        if not 0 < data.shape[-1] <= 64:
            raise InputError(f"{self.origin}: {name} does not hold names")
        distinct, index = np.unique(data.view(f"S{data.shape[-1]}").ravel(), return_inverse=True)
        decoded = np.array([standard_name(word.decode("latin-1").replace("\0", " ")) for word in distinct], dtype=str)
        return self._rows(name, decoded[index], rows, shape)

    def epochs(self) -> tuple[np.ndarray, np.ndarray]:
        """Modified Julian day and UTC seconds of that day, from a TimeUTC file."""
        parts = self.numbers("YMDHM", shape=(5,))
        seconds = self.numbers("Second", len(parts))
        clock = np.column_stack([parts[:, 3:], seconds])
        dates, index = np.unique(parts[:, :3], axis=0, return_inverse=True)
        try:
            days = np.array([modified_julian_day(*map(int, date)) for date in dates], dtype=int)
        except (ValueError, OverflowError) as error:
            raise InputError(f"{self.origin}: holds an impossible date") from error
        if not ((clock >= 0) & (clock < [25, 61, 61])).all():
            raise InputError(f"{self.origin}: holds an impossible time of day")
        return days[index.ravel()], clock @ [3600.0, 60.0, 1.0]

    def _data(self, name: str, kinds: str) -> np.ndarray:
        if name not in self or self._arrays[name.lower()][0].dtype.kind not in kinds:
            raise InputError(f"{self.origin}: has no {'text' if kinds == 'S' else 'numeric'} variable {name}")
        return np.atleast_1d(self._arrays[name.lower()][0])

    def _rows(self, name: str, data: np.ndarray, rows: int | None, shape: tuple[int, ...]) -> np.ndarray:
        repeat, width = self._arrays[name.lower()][1], max(math.prod(shape), 1)
        repeated = isinstance(repeat, np.integer) and data.size == width
        count = int(repeat) if repeated else data.size // width
        if not 0 < count <= MAX_OBSERVATIONS or data.size % width or rows not in (None, count):
            expected = f"1 to {MAX_OBSERVATIONS:,}" if rows is None else f"{rows:,}"
            raise InputError(f"{self.origin}: {name} has {count:,} rows where {expected} are expected")
        return np.broadcast_to(data.reshape(-1, *shape), (count, *shape)).copy()
