"""The thin layer over casacore tables. No query is ever built, so a name from a file cannot become code."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchkf._support.errors import InputError
from torchkf._support.extras import require

Table = Any
_DESCRIPTORS_PER_TABLE = 16
_TILE_BYTES = 1 << 18
_SPARE_BYTES = 4 << 20


def casacore_tables() -> Any:
    """The module ``casacore.tables``."""
    require("astro", "casacore")
    from casacore import tables

    return tables


def literal_name(path: Path) -> str:
    """The absolute path, provided that casacore will take it as it stands."""
    name = str(path.resolve())
    if "::" in name or os.path.expandvars(name) != name:
        raise InputError(f"{path}: casacore gives '::' and '$NAME' in a path a meaning of their own; rename it")
    return name


@contextmanager
def table_errors(path: Path, problem: str = "truncated or corrupt Measurement Set") -> Iterator[None]:
    """Turn casacore's exceptions into one line that names the file."""
    try:
        yield
    except (RuntimeError, MemoryError, UnicodeDecodeError, OSError) as error:
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())
        # A system error, such as a full disk, comes last in a long message.
        cause = cause.rpartition(": ")[2] if "write error" in cause else cause[:240]
        raise InputError(f"{path}: {problem} ({cause})") from error


def open_table(path: Path, *, writable: bool = False) -> Table:
    """Open a table. Reading takes no lock, so it needs no write permission. A writer words its own errors."""
    if not path.exists():
        raise InputError(f"{path}: no such Measurement Set")
    if not (path / "table.dat").is_file():
        hint = "; unpack the archive first" if {".tar", ".tgz", ".zip"} & set(path.suffixes) else ""
        raise InputError(f"{path}: not a Measurement Set, which is a folder with a table.dat in it{hint}")
    locking = "permanent" if writable else "usernoread"
    with nullcontext() if writable else table_errors(path):
        return casacore_tables().table(literal_name(path), readonly=not writable, lockoptions=locking, ack=False)


def check_room(folder: Path) -> None:
    """Raise `OSError` unless the disk, and any quota, can take a table's small files and what it has cached.

    casacore writes those from destructors, where a full disk aborts the process.
    """
    if hasattr(os, "posix_fallocate"):
        with tempfile.TemporaryFile(dir=folder) as probe:
            try:
                os.posix_fallocate(probe.fileno(), 0, _SPARE_BYTES)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise


def finish(table: Table) -> None:
    """Put a writable table on disk, and close it."""
    check_room(Path(table.name()))
    table.close()


def abandon(table: Table) -> None:
    """Have a scratch table deleted, unwritten, once nothing refers to it.

    Closing it would first write out every row of its columns, which takes long, and on a full disk aborts the process.
    """
    with suppress(RuntimeError):
        casacore_tables().table(table.name(), readonly=False, lockoptions="permanent", ack=False, _delete=True)


def allow_open_tables(count: int) -> None:
    """Raise the process's soft limit on open files, which hundreds of sub-bands exceed."""
    import resource

    needed = 256 + count * _DESCRIPTORS_PER_TABLE
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return
    if hard != resource.RLIM_INFINITY and hard < needed:
        raise InputError(
            f"{count} Measurement Sets need up to {needed} open files and {hard} are allowed; see ulimit -n"
        )
    resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


def tiled_column(name: str, value_type: str, shape: tuple[int, ...], *, fixed: bool = True) -> tuple[dict, dict]:
    """Description and storage manager of an array column in files of its own; ``shape`` is one row's."""
    tables = casacore_tables()
    size = {"shape": list(shape)} if fixed else {"ndim": len(shape)}
    description = tables.maketabdesc(tables.makearrcoldesc(name, 0, valuetype=value_type, **size))
    tile = np.array([*reversed(shape), max(1, _TILE_BYTES // (8 * int(np.prod(shape))))], dtype=np.int32)
    kind = "TiledColumnStMan" if fixed else "TiledShapeStMan"
    return description, {"TYPE": kind, "NAME": f"Tiled{name}", "SPEC": {"DEFAULTTILESHAPE": tile}}


class TableRows:
    """Some ascending rows of a table, read and written as one block from ``first`` if they are contiguous."""

    def __init__(self, table: Table, numbers: np.ndarray) -> None:
        self.count = len(numbers)
        contiguous = numbers[-1] - numbers[0] + 1 == self.count
        self._table = table if contiguous else table.selectrows(numbers)
        self.first = int(numbers[0]) if contiguous else None
        self._first = self.first or 0

    def get(self, column: str, dtype: type, shape: tuple[int, ...] = ()) -> np.ndarray:
        """The column as (row, *shape)."""
        if self._table.coldatatype(column) == _VALUE_TYPES[dtype]:
            values: np.ndarray = np.empty((self.count, *shape), dtype)
            self._table.getcolnp(column, values, self._first, self.count)
            return values
        values = np.asarray(self._table.getcol(column, self._first, self.count))
        if values.shape[1:] != shape or values.dtype.kind not in "biufc":
            raise RuntimeError(f"column {column} holds {values.dtype} cells of shape {values.shape[1:]}, not {shape}")
        return values.astype(dtype)

    def get_filled(self, column: str, dtype: type, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The cells that hold something, and their places among the rows. Slow, unless a sample is all empty."""
        rows = range(self._first, self._first + self.count)
        if not any(self._table.iscelldefined(column, row) for row in (*rows[:: self.count // 64 + 1], rows[-1])):
            rows = range(0)
        cells = {
            row - self._first: self._table.getcell(column, row)
            for row in rows
            if self._table.iscelldefined(column, row)
        }
        cells = {place: cell for place, cell in cells.items() if cell.size}
        if any(cell.shape != shape for cell in cells.values()):
            raise RuntimeError(f"column {column} has cells of another shape than {shape}")
        return np.array(list(cells.values()), dtype).reshape(-1, *shape), np.array(list(cells), int)

    def put(self, column: str, values: np.ndarray) -> None:
        """Store (row, ...) values."""
        self._table.putcol(column, values, self._first, self.count)


_VALUE_TYPES = {
    np.complex64: "complex",
    np.float32: "float",
    np.float64: "double",
    np.int32: "int",
    np.bool_: "boolean",
}
